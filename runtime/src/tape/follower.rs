//! Carries out a tape: reads its pages in runs, and evicts what it has let go.

use super::{Advice, Session, give_up, is_on, session};
use crate::ledger::{Ledger, Victim};
use crate::pager::Pager;
use crate::pages::word::State;
use crate::pages::{PAGE_BYTES, Page, Run, table};
use crate::process::report;
use crate::space::regions::{Exit, Regions};
use crate::worker::{Scope, Urgency, Want, Worker};
use farmem_settings::stats::Counter;
use farmem_tape::{Fetch, Memory, Outcome, Presence};
use farmem_uffd::Fault;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A search for victims that the tape does not hold may look at this many pages for each it yields.
const LOOKS_A_VICTIM: usize = 16;

struct View<'a> {
    worker: &'a Worker,
    regions: &'a Regions,
}

impl Memory for View<'_> {
    fn presence(&self, address: usize) -> Presence {
        let page = Page::of(address);
        match table::state(page) {
            State::Far { .. } => Presence::Absent,
            State::Untouched if self.regions.find(page).is_some() => Presence::Absent,
            State::Fetching { claim, .. } if self.worker.is_parked(page, claim) => Presence::Parked,
            _ => Presence::Coming,
        }
    }
}

pub struct Follower {
    pager: &'static Pager,
    /// What the tape has asked for and the worker has not yet had room to start.
    due: Vec<Fetch>,
}

impl Follower {
    pub fn new(pager: &'static Pager) -> Self {
        Self { pager, due: Vec::new() }
    }

    pub fn advise(&mut self, worker: &Worker, scope: Scope<'_>, fault: Fault) -> Advice {
        let session = &mut *session();
        let Session { names, threads, player: Some(player), .. } = session else {
            return Advice::Usual;
        };
        let (view, earlier) = (View { worker, regions: scope.regions }, self.due.len());
        let (thread, address) = (threads.of(fault.thread), Page::of(fault.address).address());
        let outcome = threads
            .ended
            .drain(..)
            .try_for_each(|ended| player.thread_ended(ended, names, &view, &mut self.due))
            .and_then(|()| player.fault(thread, address, names, &view, &mut self.due));
        session.steer();
        for batch in self.due[earlier..].split_inclusive_mut(|fetch| fetch.key) {
            batch.sort_unstable_by_key(|fetch| (fetch.key, fetch.address));
        }
        outcome.map(|outcome| self.tell(outcome)).unwrap_or_else(|error| {
            give_up(error);
            Advice::Usual
        })
    }

    fn tell(&self, outcome: Outcome) -> Advice {
        match outcome {
            Outcome::Lost => report::warn_once!(
                "the program has strayed from its tape; using read-ahead until it is back on it\n  \
                 fix: if its page order has changed for good, record it again"
            ),
            Outcome::Found => {
                report::warn_once!(
                    "the program strayed from its tape, and its place was found again"
                );
                self.pager.count(Counter::TapeResyncs, 1);
            }
            Outcome::Untraced => return Advice::Usual,
            Outcome::Followed | Outcome::Strayed => {}
        }
        let on_tape = matches!(outcome, Outcome::Followed | Outcome::Found);
        self.pager.count(if on_tape { Counter::FaultsOnTape } else { Counter::FaultsOffTape }, 1);
        if on_tape { Advice::Exact } else { Advice::Usual }
    }

    /// Starts the reads that are due. Says whether it started any.
    pub fn fetch(&mut self, worker: &mut Worker, scope: Scope<'_>) -> bool {
        let adjacent =
            |a: &Fetch, b: &Fetch| Fetch { address: a.address + PAGE_BYTES, ..*a } == *b && !a.key;
        let mut left = Vec::new();
        for fetches in self.due.chunk_by(adjacent) {
            let Fetch { address, write, key } = fetches[0];
            let urgency = if key { Urgency::Parked } else { Urgency::Ahead };
            let want = Want { urgency, foreseen_write: write, ..Want::default() };
            let mut rest = Run::new(Page::of(address), fetches.len());
            while !rest.is_empty() {
                let found = scope.regions.find(rest.first);
                let part = found.map_or(rest.take(1), |(region, _)| rest.within(region));
                rest = rest.skip(part.len());
                if found.is_some_and(|(_, traits)| traits.takes_guesses()) {
                    left.extend(bring(worker, scope, part, want).map(|page| Fetch {
                        address: page.address(),
                        write,
                        key,
                    }));
                }
            }
        }
        std::mem::replace(&mut self.due, left).len() > self.due.len()
    }
}

/// Brings in `run`, a part of one region, and gives the pages that have to wait.
fn bring(
    worker: &mut Worker,
    scope: Scope<'_>,
    run: Run,
    want: Want,
) -> impl Iterator<Item = Page> + use<> {
    let key = want.urgency == Urgency::Parked;
    // An untouched page is a key just as it is.
    let is_missing = move |page: &Page| match table::state(*page) {
        State::Far { .. } => true,
        state => state == State::Untouched && !key,
    };
    for page in run.pages().filter(|_| !key) {
        worker.unpark(scope, page);
    }
    let missing: Vec<_> = run.pages().filter(is_missing).collect();
    if !missing.is_empty() {
        worker.bring(scope, run, want);
    }
    missing.into_iter().filter(is_missing)
}

/// Picks victims: those that the tape has let go, or else the policy's among those it does not hold.
pub fn choose_victims(
    ledger: &mut Ledger,
    regions: &Regions,
    count: usize,
    victims: &mut Vec<Victim>,
) {
    /// Pages to take regardless of holds, after a search that found too few others.
    static UNSPARED: AtomicUsize = AtomicUsize::new(0);

    let mut guard = is_on().then(session);
    let Some(Session { names, player: Some(player), .. }) = guard.as_deref_mut() else {
        return ledger.choose_victims(regions, count, victims);
    };
    let mut exits = regions.exits();
    while victims.len() < count
        && let Some(page) = player.next_victim(names).map(Page::of)
    {
        if table::is_resident(page)
            && let exit = exits.of(page)
            && exit != Exit::None
        {
            victims.extend(ledger.seize(page, exit));
        }
    }
    if !victims.is_empty() {
        return;
    }
    let owed = UNSPARED.load(Relaxed);
    UNSPARED.store(owed.saturating_sub(count), Relaxed);
    let resident = ledger.resident_pages();
    let mut looks = if owed == 0 { resident } else { 0 };
    ledger.choose_victims_sparing(regions, count, victims, |page| {
        let spared = looks > 0 && player.holds(names, page.address());
        looks -= usize::from(spared);
        spared
    });
    if owed == 0 && looks == 0 {
        UNSPARED.store(resident / LOOKS_A_VICTIM, Relaxed);
    }
}
