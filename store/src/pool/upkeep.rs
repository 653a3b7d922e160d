//! The steward's work: keeping every slab on enough good servers.
//!
//! After each change it sweeps the slabs, discards the copies that are gone or not needed, and
//! queues the slabs that lack one. Those with the fewest copies go first: each gets an empty copy,
//! which is then filled. A slab that no server can take from a draining one is marked *stranded*,
//! and its pages are moved by whoever uses the pool.

#![forbid(unsafe_code)]

use super::Pool;
use super::channel::{Event, Owner};
use super::fills::{Fills, Need};
use super::place::Search;
use super::server::Server;
use super::slab::{Copies, Copy, MAX_COPIES, Slab, State};
use super::watch::Watch;
use super::wires::Wires;
use crate::SlabId;
use crate::link::Verb;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// The most slabs that one `poll` looks at.
const SWEEP_SLABS: usize = 256;
/// How soon to look again at something that another lane is about to do.
const GLANCE: Duration = Duration::from_millis(1);

pub(super) struct Upkeep {
    watch: Watch,
    seen_changes: u64,
    /// The slabs that the current sweep has yet to look at.
    sweep: std::ops::Range<u32>,
    /// When to sweep again for slabs that found no room.
    retry_at: Option<Duration>,
    /// The servers that have had no room since the last sweep began.
    full: Vec<usize>,
    /// The slabs that lack a copy, for which some server may have room.
    needy: BTreeSet<Need>,
    /// The slab, with its serial number, for which a server is being asked.
    placing: Option<(SlabId, u64, Search)>,
    fills: Fills,
    /// The copies that were made since the user was last told.
    rebuilt: u32,
    warned_short: bool,
}

impl Upkeep {
    pub fn new(pool: &Pool, wires: &mut Wires) -> Self {
        wires.channels.iter_mut().for_each(|channel| channel.is_steward = true);
        Self {
            watch: Watch::new(pool),
            seen_changes: 0,
            sweep: 0..pool.slabs.end(),
            retry_at: None,
            full: Vec::new(),
            needy: BTreeSet::new(),
            placing: None,
            fills: Fills::default(),
            rebuilt: 0,
            // A forked child leaves it to its parent to say what was wrong at the fork.
            warned_short: pool.slabs.end() > 0,
        }
    }

    pub fn poll(&mut self, pool: &Pool, wires: &mut Wires) {
        self.watch.poll(pool, wires);
        if pool.is_short.load(SeqCst) {
            self.retry_later(pool, wires);
        }
        let changes = pool.changes().load(SeqCst);
        let is_due =
            changes != self.seen_changes || self.retry_at.is_some_and(|at| wires.now >= at);
        if is_due && self.sweep.is_empty() {
            pool.is_short.store(false, SeqCst);
            (self.seen_changes, self.retry_at, self.sweep) = (changes, None, 0..pool.slabs.end());
            self.full.clear();
        }
        while let Some((id, is_filled)) = self.fills.ended.pop() {
            if is_filled {
                self.rebuilt += 1;
                pool.copied_slabs.fetch_add(1, SeqCst);
                self.tend(pool, wires, id, None);
            } else {
                self.retry_later(pool, wires);
            }
        }
        for _ in 0..SWEEP_SLABS {
            let Some(id) = self.sweep.next() else { break };
            self.tend(pool, wires, SlabId(id), None);
        }
        for _ in 0..SWEEP_SLABS {
            let Some((_, id)) = self.may_place().then(|| self.needy.pop_first()).flatten() else {
                break;
            };
            self.tend(pool, wires, id, Some(Search::past(&self.full)));
        }
        if !self.fills.is_idle() {
            self.fills.poll(pool, wires);
        }
        let is_copying = !self.needy.is_empty() || self.placing.is_some() || !self.fills.is_idle();
        let is_draining = |it: &Server| it.is_leaving() && it.is_up() && it.slabs.load(SeqCst) > 0;
        let is_moving = is_copying || pool.servers.iter().any(is_draining);
        if is_moving != pool.is_moving.load(SeqCst) {
            pool.is_moving.store(is_moving, SeqCst);
        }
        if !is_copying && self.sweep.is_empty() && self.fills.ended.is_empty() {
            let (slabs, is_whole) = (std::mem::take(&mut self.rebuilt), self.retry_at.is_none());
            if slabs > 0 && self.watch.has_warned {
                pool.world.warn(&format!("rebuilt {} MiB of far memory", slabs * 4));
            }
            self.watch.has_warned &= !is_whole;
            self.warned_short &= !is_whole;
        }
    }

    /// How long the lane may sleep, for the steward's part.
    pub fn arm(&self, pool: &Pool) -> Duration {
        let has_work = !self.sweep.is_empty()
            || pool.changes().load(SeqCst) != self.seen_changes
            || self.fills.has_work()
            || self.may_place();
        match () {
            () if has_work => Duration::ZERO,
            () if self.fills.is_blocked() => GLANCE,
            () => pool.timing.heartbeat() / 2,
        }
    }

    pub fn resume(&mut self, pool: &Pool, wires: &mut Wires, event: &Event) {
        if let Owner::Fill(index) = event.owner {
            self.fills.resume(pool, wires, index, event);
        } else if event.command.verb == Verb::Goodbye {
            self.watch.note_goodbye(pool, event.server);
        } else if let Some((id, serial, mut search)) = self.placing.take() {
            if let Some((copy, place)) = search.answer(pool, wires, event, State::Filling) {
                let _layout = pool.lock_layout();
                match pool.slabs.still(id, serial).filter(|_| pool.may_keep(copy)) {
                    Some(slab) => wires.adopt(pool, slab, copy, place),
                    None => wires.release(pool, copy, place),
                }
            }
            if search.full.contains(&event.server) {
                self.full.push(event.server);
            }
            self.tend(pool, wires, id, Some(search));
        }
    }

    fn retry_later(&mut self, pool: &Pool, wires: &Wires) {
        self.retry_at.get_or_insert(wires.now + pool.timing.deadline / 2);
    }

    fn may_place(&self) -> bool {
        self.placing.is_none()
            && self.needy.first().is_some_and(|&need| self.fills.would_start(need))
    }

    /// Brings one slab's copies in line, as far as it can without waiting. If it lacks one, a server
    /// is asked in the course of `search`, and without that the slab is queued.
    fn tend(&mut self, pool: &Pool, wires: &mut Wires, id: SlabId, search: Option<Search>) {
        let layout = pool.lock_layout();
        let Some((slab, serial)) = pool.slabs.held(id) else { return };
        let live = pool.copies(slab);
        if !live.iter().any(Copy::is_complete) {
            pool.lose_slab(slab);
            return;
        }
        let server = |copy: Copy| &pool.servers[copy.server()];
        let sources = live.retain(|copy| copy.is_complete() && server(copy).is_up());
        let staying = live.retain(|copy| server(copy).is_up() && !server(copy).is_leaving());
        let mut wanted = Copies::default();
        let in_state = |state| staying.iter().filter(move |copy| copy.is(state));
        let best = in_state(State::Ready).chain(in_state(State::Filling)).take(pool.replicas);
        best.for_each(|copy| wanted.insert(copy));
        let ready = wanted.retain(Copy::is_complete).count();
        let (need, is_short) = ((sources.count(), id), wanted.count() < pool.replicas);

        let is_asking = search.is_some();
        let search = search.unwrap_or_else(|| Search::past(&self.full));
        let taken = live.retain(|copy| wanted.contains(copy) || copy.is(State::Ready));
        let may_grow = is_short && sources.count() > 0 && live.count() < MAX_COPIES;
        let candidate = may_grow.then(|| search.best(pool, wires, taken)).flatten();
        // A server that lags may well be back in a moment, or turn out to be gone.
        let is_unclear = is_short && pool.servers.iter().any(|it| it.is_up() && it.lag.is_late());
        // A draining server is let go once all copies that can be made have been.
        let is_settled = ready == wanted.count() && candidate.is_none() && !is_unclear;
        let is_leaving = |copy| server(copy).is_leaving();
        for copy in slab.copies().iter().filter(|&copy| !wanted.contains(copy)) {
            let is_spare = ready == pool.replicas || is_settled && ready > 0 && is_leaving(copy);
            if is_spare || !copy.is_complete() || !live.contains(copy) {
                wires.discard(pool, slab, copy);
            }
        }
        let is_stranded = is_settled && ready == 0 && sources.iter().any(is_leaving);
        slab.stranded.store(is_stranded, SeqCst);
        drop(layout);

        if ready < wanted.count() && sources.count() > 0 {
            self.fills.add(need);
        }
        match candidate {
            Some(best) if is_asking => {
                self.placing = Some((id, serial, search.ask(pool, wires, Owner::Steward, best)));
            }
            Some(_) => _ = self.needy.insert(need),
            None if is_short => {
                self.retry_later(pool, wires);
                if !is_unclear && !self.warned_short {
                    self.warn_of_no_room(pool, slab, wanted.count());
                }
            }
            None => {}
        }
    }

    #[cold]
    fn warn_of_no_room(&mut self, pool: &Pool, slab: &Slab, copies: usize) {
        self.warned_short = true;
        let (replicas, mut present) =
            (pool.replicas, pool.servers.iter().filter(|it| !it.is_retired()));
        pool.world.warn(&if slab.stranded.load(SeqCst) {
            "no other server can take the pages, so they move to this machine until one can".into()
        } else if present.any(|server| server.is_leaving()) {
            format!("pages have {copies} of {replicas} copies until a server replaces the draining one")
        } else {
            self.watch.has_warned = true;
            format!(
                "some pages have {copies} of {replicas} copies on servers that are up, and no other \
                 server can take them"
            )
        });
    }
}
