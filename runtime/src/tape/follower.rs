//! Carries out a tape: reads its pages in runs, and evicts what it has let go.

use super::{Session, give_up, is_on, is_steering, session};
use crate::address_space::PAGES;
use farmem_pager::{Advice, FetchRequest, Pager, Picker, Scope, Urgency, VictimPlanner, Worker};
use farmem_pages::regions::Regions;
use farmem_pages::{PAGE_BYTES, Page, Run, State};
use farmem_settings::stats::Counter;
use farmem_sys::report;
use farmem_tape::{Fetch, Memory, Outcome, Player, Presence};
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
        match PAGES.state(page) {
            State::Far { .. } => Presence::Absent,
            State::Untouched if self.regions.find(page).is_some() => Presence::Absent,
            State::Fetching { claim, .. } if self.worker.is_parked(page, claim) => Presence::Parked,
            _ => Presence::Coming,
        }
    }

    fn is_untouched(&self, address: usize) -> bool {
        PAGES.state(Page::of(address)) == State::Untouched
    }
}

pub struct Follower {
    pager: &'static Pager,
    /// What the tape has asked for and the worker has not yet had room to start.
    due: Vec<Fetch>,
    pub is_suspended: bool,
}

impl Follower {
    pub fn new(pager: &'static Pager) -> Self {
        Self { pager, due: Vec::new(), is_suspended: false }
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
        self.is_suspended = player.is_suspended();
        if self.is_suspended {
            report::warn_once!(
                "the tape does not fit this run, and costs more traps than it saves; using read-ahead, \
                 and trying the tape again now and then\n  fix: run without it, or make the order of \
                 pages the same in each run (with OpenMP, by a static schedule) and record it again"
            );
        }
        session.steer();
        for batch in self.due[earlier..].split_inclusive_mut(|fetch| fetch.key) {
            batch.sort_unstable_by_key(|fetch| (fetch.key, fetch.address));
        }
        outcome.map(|outcome| self.tell(outcome)).unwrap_or_else(|error| {
            give_up(error);
            Advice::Usual
        })
    }

    pub fn fault_was_unexplained(&self) {
        session().player.iter_mut().for_each(Player::fault_was_unexplained);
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
            let request =
                FetchRequest { urgency, foreseen_write: write, ..FetchRequest::default() };
            let mut rest = Run::new(Page::of(address), fetches.len());
            while !rest.is_empty() {
                let found = scope.regions.find(rest.first);
                let part = found.map_or(rest.take(1), |(region, _)| rest.within(region));
                rest = rest.skip(part.len());
                if found.is_some_and(|(_, traits)| traits.takes_guesses()) {
                    left.extend(bring(worker, scope, part, request).map(|page| Fetch {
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
    request: FetchRequest,
) -> impl Iterator<Item = Page> + use<> {
    let key = request.urgency == Urgency::Parked;
    // An untouched page is a key just as it is.
    let is_missing = move |page: &Page| match PAGES.state(*page) {
        State::Far { .. } => true,
        state => state == State::Untouched && !key,
    };
    for page in run.pages().filter(|_| !key) {
        worker.unpark(scope, page);
    }
    let missing: Vec<_> = run.pages().filter(is_missing).collect();
    if !missing.is_empty() {
        worker.bring(scope, run, request);
    }
    missing.into_iter().filter(is_missing)
}

/// Picks victims: those that the tape has let go, or else the policy's among those it does not hold.
pub struct Victims;

impl VictimPlanner for Victims {
    fn choose(&self, picker: &mut Picker<'_>) {
        /// Pages to take regardless of holds, after a search that found too few others.
        static UNSPARED: AtomicUsize = AtomicUsize::new(0);

        let mut guard = is_on().then(session);
        let Some(Session { names, player: Some(player), .. }) = guard.as_deref_mut() else {
            return picker.take_by_policy(|_| false);
        };
        while picker.room() > 0
            && let Some(address) = player.next_victim(names)
        {
            picker.take(Page::of(address));
        }
        if !picker.is_empty() {
            return;
        }
        let (owed, resident) = (UNSPARED.load(Relaxed), picker.resident_pages());
        UNSPARED.store(owed.saturating_sub(picker.room()), Relaxed);
        let mut looks = if owed == 0 { resident } else { 0 };
        picker.take_by_policy(|page| {
            let spared = looks > 0 && player.holds(names, page.address());
            looks -= usize::from(spared);
            spared
        });
        if owed == 0 && looks == 0 {
            UNSPARED.store(resident / LOOKS_A_VICTIM, Relaxed);
        }
    }

    fn is_steering(&self) -> bool {
        is_steering()
    }
}
