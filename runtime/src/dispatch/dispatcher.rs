//! Which thread drives which handler.
//!
//! Waking a thread on another CPU costs several times the fault itself. So handlers run on the CPUs of
//! the threads that fault, one on each. They run in `SCHED_IDLE`, which makes the kernel treat those CPUs
//! as free and wake each faulter right there. A thread is woken only after every lock has been dropped.
//!
//! That class starves on a busy CPU, so the control thread watches, and does without it for a while when
//! a fault has waited. An ordinary user's thread can never leave the class, and could hold up the exit of
//! the process. So there only spare threads enter it, and they end once the machine is busy.

use super::load::{FaultLoad, Locator, machine_is_busy};
use super::pinned::{Doorbell, PinnedHandler, Post};
use super::supply::Events;
use crate::host::placement::Placement;
use crate::paging::Paging;
use crate::{lock, planning};
use farmem_pager::{FaultHandler, Lanes, Linux};
use farmem_sys::futex;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Instant;

/// The threads that may enter `SCHED_IDLE` for good.
const SPARE_THREADS: usize = 2;
/// What a thread that only sleeps takes, mostly for its stack.
const THREAD_BYTES: usize = 16 << 10;

/// What the posts were chosen by.
pub struct Roster {
    pub load: FaultLoad,
    pub counted_at: Instant,
    /// Until then no thread enters `SCHED_IDLE`.
    pub idle_class_at: Instant,
    locator: Locator,
}

/// What the pager's threads share.
pub struct FaultDispatcher {
    pub paging: &'static Paging,
    pub events: &'static Events,
    pub placement: &'static Placement,
    pub kernel: Linux,
    pub pinned: Box<[PinnedHandler]>,
    pub control_doorbell: Doorbell,
    /// Whoever changes a post holds this, unless it takes a thread off duty.
    pub roster: Mutex<Roster>,
    /// How many handlers have a pinned thread; a futex. With none, the control thread drives the first.
    pub posted: AtomicU32,
    /// Whether a handler without a thread may have work in hand. The first's driver finishes that.
    pub has_orphans: AtomicBool,
    /// Whether the control thread is taking the duty back, which no other may undo.
    pub relieving: AtomicBool,
    /// How many handlers have been made, and how many could be used.
    pub made: AtomicUsize,
    pub wanted: AtomicUsize,
}

impl FaultDispatcher {
    pub fn new(
        paging: &'static Paging,
        events: &'static Events,
        placement: &'static Placement,
        kernel: Linux,
    ) -> Self {
        let (now, locator) = (Instant::now(), Locator::default());
        let threads =
            match placement.cpus.count() > 1 && !paging.pager.config.settings.disabled.companion {
                true if placement.can_leave_idle_class() => paging.handlers.len().max(2),
                true => paging.handlers.len() + SPARE_THREADS,
                false => 0,
            };
        paging.pager.charge(crate::fit(threads * THREAD_BYTES));
        let (control_doorbell, posted, has_orphans, relieving, made, wanted) = Default::default();
        Self {
            paging,
            events,
            placement,
            kernel,
            pinned: std::iter::repeat_with(PinnedHandler::default).take(threads).collect(),
            control_doorbell,
            roster: Mutex::new(Roster {
                load: FaultLoad::Sparse,
                counted_at: now,
                idle_class_at: now,
                locator,
            }),
            posted,
            has_orphans,
            relieving,
            made,
            wanted,
        }
    }

    /// Makes the next handler.
    pub fn add_handler(&self, lanes: Lanes) -> farmem_sys::Result<()> {
        let (Paging { pager, hints, threads, handlers, .. }, rank) =
            (self.paging, self.made.load(SeqCst));
        let handler =
            FaultHandler::new(rank, lanes, &self.kernel, hints, threads, planning::planner(pager))?;
        *lock(&handlers[rank].handler) = Some(handler);
        self.made.store(rank + 1, SeqCst);
        Ok(())
    }

    pub fn posted(&self) -> usize {
        self.posted.load(SeqCst) as usize
    }

    /// Wakes the thread that drives the first handler.
    pub fn wake_first_handler(&self) {
        let driver = self.pinned.iter().find(|it| it.post().is_some_and(|post| post.rank == 0));
        driver.map_or(&self.control_doorbell, |it| &it.doorbell).ring();
    }

    /// Looks at who has faulted lately, and posts threads to match. False if that was too little to tell.
    pub fn review(&self, roster: &mut Roster, now: Instant) -> bool {
        let counts: Vec<_> = self.paging.threads.take_counts().collect();
        let span = now - std::mem::replace(&mut roster.counted_at, now);
        let Some(load) = roster.load.next(&counts, span) else { return false };
        roster.load = load;
        self.follow(roster, now);
        true
    }

    /// Posts a thread to each CPU of the load, and to no other.
    pub fn follow(&self, roster: &mut Roster, now: Instant) {
        let (threads, all_cpus) = (roster.load.threads(), self.placement.cpus.count());
        let threads = if self.relieving.load(SeqCst) { &[] } else { threads };
        // A crowd is better served in the normal class, where a round takes several faults at once.
        let is_crowd = threads.len() > all_cpus;
        let places = if is_crowd { Vec::new() } else { roster.locator.locate(threads) };
        let mut cpus: Vec<_> = match threads.len() >= all_cpus {
            true => self.placement.cpus.iter().collect(),
            false => places.iter().map(|&(cpu, _)| cpu).collect(),
        };
        let wanted =
            cpus.len().min(self.paging.handlers.len()).min(self.paging.pager.most_workers());
        if self.wanted.fetch_max(wanted, SeqCst) < wanted {
            self.paging.wakeup.wake_supplier();
        }
        let handlers = wanted.min(self.made.load(SeqCst));
        let is_whole = handlers == cpus.len();
        cpus.truncate(handlers);
        let posts = || self.pinned.iter().filter_map(PinnedHandler::post);
        // Two threads on one CPU would stay there, were it to look free each time that they wake.
        let idle = is_whole && now >= roster.idle_class_at && places.len() == threads.len();
        if posts().count() != cpus.len()
            || posts().any(|it| !cpus.contains(&it.cpu) || it.idle != idle)
        {
            self.staff(cpus, idle);
        }
        for pinned in &self.pinned {
            let place =
                places.iter().find(|(cpu, _)| pinned.post().is_some_and(|it| it.cpu == *cpu));
            pinned.follows.store(place.map_or(0, |&(_, thread)| thread), SeqCst);
        }
    }

    /// Finds threads for `cpus`: in `SCHED_IDLE` if that is wanted and they may enter it.
    fn staff(&self, mut cpus: Vec<usize>, idle: bool) {
        let can_leave = self.placement.can_leave_idle_class();
        let (regular, spare) = self.pinned.split_at(if can_leave {
            0
        } else {
            self.paging.handlers.len().min(self.pinned.len())
        });
        let may_idle = |it: &&PinnedHandler| {
            it.is_available() && (can_leave || it.is_idle_class() || !machine_is_busy())
        };
        let mut threads: Vec<_> = spare.iter().filter(|_| idle).filter(may_idle).collect();
        let idle = idle && threads.len() >= cpus.len();
        if !idle {
            let usable =
                |it: &&PinnedHandler| it.is_available() && (can_leave || !it.is_idle_class());
            threads = regular.iter().chain(spare).filter(usable).collect();
            cpus.truncate(threads.len());
            // One handler in the normal class gains nothing from being pinned.
            cpus.truncate(if cpus.len() > 1 { usize::MAX } else { 0 });
        }
        self.assign(threads, &cpus, idle);
    }

    /// Puts one of `threads` on each of `cpus`, and takes all others off duty.
    pub fn assign(&self, mut threads: Vec<&PinnedHandler>, cpus: &[usize], idle: bool) {
        // Waking a thread that is on the right CPU already costs less than moving one.
        let mut chosen: Vec<_> = cpus
            .iter()
            .map(|&cpu| {
                threads
                    .iter()
                    .position(|it| it.home() == Some(cpu))
                    .map(|index| threads.swap_remove(index))
            })
            .collect();
        threads.sort_by_key(|it| it.home().is_none());
        chosen.iter_mut().filter(|it| it.is_none()).for_each(|it| *it = threads.pop());
        for thread in &self.pinned {
            let rank = chosen.iter().position(|it| it.is_some_and(|it| std::ptr::eq(it, thread)));
            thread.assign(rank.map(|rank| Post { rank, cpu: cpus[rank], idle }));
        }
        let before = self.posted.swap(crate::fit(cpus.len()), SeqCst) as usize;
        if before > cpus.len().max(1) {
            self.has_orphans.store(true, SeqCst);
            self.wake_first_handler();
        }
        if before > 0 && cpus.is_empty() {
            futex::wake(&self.posted);
        }
    }
}
