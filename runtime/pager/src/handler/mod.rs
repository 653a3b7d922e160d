//! Serving the faults that trap, one round at a time. Nothing here waits.
//!
//! Several handlers may take faults from one userfaultfd at once. They meet only in page words, and
//! seldom in a shard.

mod evacuate;
mod peek;
mod planner;
mod serve;
mod threads;

pub use planner::{Advice, Planner};
pub use threads::FaultingThreads;

use crate::hints::{self, HintWorkers};
use crate::kernel::{Kernel, Scope};
use crate::lanes::Lanes;
use crate::worker::Worker;
use farmem_pages::fit;
use farmem_policy::readahead::{Plan, ReadAhead};
use farmem_policy::tuning::faults::{IDLE_AFTER, RECENT_TRAP, ROUND_FAULTS, UPKEEP_PERIOD};
use farmem_settings::stats::Counter;
use farmem_store::{Lane, LaneKind, MAX_RUN_PAGES};
use farmem_sys::{Extent, report};
use farmem_uffd::Fault;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The most handlers that one pager can have.
pub const MAX_HANDLERS: usize = hints::FIRST_NUMBER as usize;

/// The longest sleeps: with a deferred fault, while hints miss or pages are to leave, and otherwise.
/// A timer that is due before the next tick has to be programmed, which in a virtual machine costs as
/// much as a fault.
const DEFERRED_SLEEP: Duration = Duration::from_micros(20);
const SHORT_SLEEP: Duration = Duration::from_millis(2);
const LONG_SLEEP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
struct Trap {
    fault: Fault,
    at: Instant,
    /// Whether it has been counted, observed and given its read-ahead.
    noted: bool,
    advice: Advice,
}

/// When things last happened.
struct Activity {
    upkept_at: Instant,
    trapped_at: Instant,
    /// When a hint was last seen to miss, and the count of such misses.
    hinted_at: Option<Instant>,
    hinted_faults: u64,
}

/// Serves trapped faults with a worker of its own.
pub struct FaultHandler {
    worker: Worker,
    /// The first handler also looks after the process as a whole.
    is_first: bool,
    hints: &'static HintWorkers,
    threads: &'static FaultingThreads,
    read_ahead: ReadAhead,
    plan: Plan,
    planner: Box<dyn Planner>,
    observers_reader: Option<peek::Reader>,
    /// Faults on pages that somebody else holds, or that had to wait for room.
    deferred: Vec<Trap>,
    /// This round's faults for the planner to look ahead of, and whether each is on a marker.
    unexplained: Vec<(Fault, bool)>,
    /// Whether the last round kept a drain or a rebuild going.
    is_moving_slabs: bool,
    evacuation: evacuate::Evacuation,
    activity: Activity,
}

impl FaultHandler {
    /// The `rank`th handler, counted from zero, of the pager that `hints` and `threads` belong to.
    pub fn new(
        rank: usize,
        lanes: Lanes,
        kernel: &dyn Kernel,
        hints: &'static HintWorkers,
        threads: &'static FaultingThreads,
        planner: Box<dyn Planner>,
    ) -> farmem_sys::Result<Self> {
        assert!(rank < MAX_HANDLERS);
        let now = kernel.now();
        Ok(Self {
            worker: Worker::new(
                threads.pager,
                fit(rank),
                rank,
                lanes,
                kernel,
                MAX_RUN_PAGES as usize,
            )?,
            is_first: rank == 0,
            hints,
            threads,
            read_ahead: ReadAhead::new(threads.patterns),
            plan: Plan::default(),
            planner,
            observers_reader: None,
            deferred: Vec::new(),
            unexplained: Vec::new(),
            is_moving_slabs: false,
            evacuation: evacuate::Evacuation::default(),
            activity: Activity {
                upkept_at: now,
                trapped_at: now,
                hinted_at: None,
                hinted_faults: 0,
            },
        })
    }

    /// Gives it a lane for the reads that threads wait for.
    pub fn add_demand_lane(&mut self, lane: Box<dyn Lane>) {
        self.worker.lanes.add(lane, LaneKind::Demand);
    }

    /// Whether a thread waits whose fault this handler has taken.
    pub fn owes(&self) -> bool {
        !self.worker.installs.wakes.is_empty()
            || self.worker.is_awaited()
            || !self.deferred.is_empty()
    }

    /// Whether it has requests in flight.
    pub fn is_busy(&self) -> bool {
        self.worker.lanes.is_busy()
    }

    /// The ranges whose threads are to be woken, once no lock is held.
    pub fn wakes(&mut self) -> &mut Vec<Extent> {
        &mut self.worker.installs.wakes
    }

    /// Whether hints are using up the room, which happens without waking a handler.
    fn hints_are_missing(&self, now: Instant) -> bool {
        self.activity.hinted_at.is_some_and(|at| now - at <= IDLE_AFTER)
    }

    /// Takes on faults that have been read, for the next round to serve.
    pub fn accept(&mut self, faults: &[Fault], now: Instant) {
        for &fault in faults {
            self.threads.note_fault(fault.thread);
            self.deferred.push(Trap { fault, at: now, noted: false, advice: Advice::Wait });
            self.activity.trapped_at = now;
        }
        self.worker.pager().count(Counter::FaultsUnhinted, faults.len());
    }

    /// Takes up to `most_faults` new faults, and finishes what has arrived. Says whether anything happened.
    pub fn round(&mut self, scope: Scope<'_>, now: Instant, most_faults: usize) -> bool {
        let mut buffer = [Fault::default(); ROUND_FAULTS];
        let faults = match most_faults.min(ROUND_FAULTS) {
            0 => &[],
            most => (scope.kernel.read_faults(&mut buffer[..most]))
                .unwrap_or_else(|errno| report::kernel_refused("read faults", errno)),
        };
        self.accept(faults, now);
        let mut traps = std::mem::take(&mut self.deferred);
        traps.retain_mut(|trap| !self.serve(scope, trap, now));
        self.deferred = traps;
        let mut progressed = self.planner.act(&mut self.worker, scope) | self.worker.poll(scope);
        for (fault, marker) in self.unexplained.drain(..) {
            self.planner.look_ahead(&mut self.worker, scope, fault, marker);
        }
        self.read_ahead.note_arrays(self.worker.installs.arrays.drain(..));
        progressed |= self.is_first && self.worker.follow_sharing(scope);
        let is_moving_slabs = self.is_first && self.worker.pager().is_moving_slabs();
        progressed |= is_moving_slabs && self.move_slabs(scope, now);
        self.is_moving_slabs = is_moving_slabs;
        if now - self.activity.upkept_at > UPKEEP_PERIOD {
            self.upkeep(scope, now);
        }
        progressed |= !faults.is_empty() || !self.worker.installs.wakes.is_empty();
        progressed
    }

    /// Keeps a drain or a rebuild going, however many faults there are.
    #[cold]
    fn move_slabs(&mut self, scope: Scope<'_>, now: Instant) -> bool {
        if !self.is_moving_slabs {
            self.worker.pager().config.observer.supplier_wanted();
        }
        // A fault that waits for room would never get any while these reads take it.
        let may_fetch = self.worker.pager().ledger.slots.has_leaving() && self.deferred.is_empty();
        let has_fetched = may_fetch && self.evacuation.step(&mut self.worker, scope, now);
        self.worker.poll_all(scope) || has_fetched
    }

    /// Uses a moment without faults to evict ahead of need. Says whether it did anything.
    pub fn catch_up(&mut self, scope: Scope<'_>, now: Instant) -> bool {
        let pager = self.worker.pager();
        let hinted_faults = pager.config.status[Counter::FaultsHinted].load(Relaxed);
        if std::mem::replace(&mut self.activity.hinted_faults, hinted_faults) != hinted_faults {
            self.activity.hinted_at = Some(now);
        }
        // With no round trip to hide, a hinting thread evicts more cheaply than another CPU can: it
        // keeps the frames for its next pages, and takes no TLB shootdown.
        let left_to_hints = pager.config.embedded
            && self.hints_are_missing(now)
            && now - self.activity.trapped_at > RECENT_TRAP;
        self.worker.poll_all(scope) || !left_to_hints && self.worker.evict_ahead(scope)
    }

    fn upkeep(&mut self, scope: Scope<'_>, now: Instant) {
        self.activity.upkept_at = now;
        self.worker.expire_markers(scope);
        self.worker.shed(scope.kernel, now - self.activity.trapped_at > IDLE_AFTER);
        if self.is_first {
            self.hints.upkeep(scope, &mut self.worker);
            self.worker.pager().upkeep();
        }
        self.worker.poll_all(scope);
    }

    /// Gives back its room if it has nothing in hand, and says whether it had nothing.
    pub fn rest(&mut self, scope: Scope<'_>) -> bool {
        let is_done = !self.owes() && !self.is_busy();
        if is_done {
            self.worker.shed(scope.kernel, true);
        }
        is_done
    }

    /// Lists what to sleep on, besides the userfaultfd, and gives the longest sleep.
    pub fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>, now: Instant) -> Duration {
        let pager = self.worker.pager();
        let longest = if !self.deferred.is_empty() {
            DEFERRED_SLEEP
        } else if self.hints_are_missing(now)
            || self.is_moving_slabs
            || pager.is_over_limit() && !pager.store_is_full()
        {
            SHORT_SLEEP
        } else {
            LONG_SLEEP.min(pager.config.budget.review_period())
        };
        self.worker.arm(watch).min(longest).min(self.planner.longest_sleep())
    }

    /// Gives up every read in flight, in a forked child.
    pub fn revoke_reads(&self) {
        self.worker.revoke_reads();
    }
}
