//! The control thread: serving faults itself, and watching over the pinned threads while they do.

use super::dispatcher::FaultDispatcher;
use super::handler_loop::HandlerLoop;
use super::load::{FaultLoad, TELLING_FAULTS, machine_is_busy};
use super::pinned::PinnedHandler;
use super::supply::Supply;
use crate::lock;
use farmem_pager::Kernel;
use farmem_pages::{PAGE_BYTES, Page};
use farmem_settings::stats::Counter;
use farmem_sys::{Extent, events, futex, registry, thread};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// Each look wakes another CPU, which tempts the scheduler to move the faulter there.
const WATCH_PERIOD: Duration = Duration::from_millis(10);
/// Looking up every thread's CPU takes a while.
const REVIEW_PERIOD: Duration = Duration::from_millis(4);
/// How often it looks for threads that should end.
const TIDY_PERIOD: Duration = Duration::from_millis(100);
/// After so many periods without a round, the pinned threads are relieved.
const QUIET_PERIODS: u32 = 3;
/// About what `SCHED_IDLE` saves on a fault.
const SAVED_A_ROUND: Duration = Duration::from_micros(20);
const MIN_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// How far a pinned thread had got at the last look.
struct Progress {
    rounds: u64,
    cpu_time: Duration,
    /// For how many looks in a row it has stood still.
    stalls: u32,
}

impl Progress {
    fn of(pinned: &PinnedHandler) -> Self {
        // Only in `SCHED_IDLE` can it starve.
        let cpu_time = if pinned.is_idle_class() {
            thread::cpu_time(pinned.thread.load(Relaxed))
        } else {
            Duration::ZERO
        };
        Self { rounds: pinned.rounds.load(Relaxed), cpu_time, stalls: 0 }
    }

    fn look_again(&mut self, pinned: &PinnedHandler) {
        let before = std::mem::replace(self, Self::of(pinned));
        // One round can be long, as when the store grows.
        if self.rounds == before.rounds && self.cpu_time < before.cpu_time + WATCH_PERIOD / 8 {
            self.stalls = before.stalls.saturating_add(1);
        }
    }
}

struct Control {
    dispatcher: &'static FaultDispatcher,
    work: HandlerLoop,
    /// The supplier's work, if it has no thread of its own.
    supply: Option<Supply>,
    /// The count of faults at the last review, and when that was.
    reviewed: (u64, Instant),
    tidied_at: Instant,
    was_busy: bool,
}

impl FaultDispatcher {
    /// The control thread's life.
    pub fn control(&'static self, has_supplier: bool) -> ! {
        let (now, work) = (Instant::now(), HandlerLoop::new(self, None));
        let supply = (!has_supplier).then(|| Supply::new(self));
        let mut control = Control {
            dispatcher: self,
            work,
            supply,
            reviewed: (0, now),
            tidied_at: now,
            was_busy: false,
        };
        let rounds = || self.pinned.iter().map(|it| it.rounds.load(Relaxed)).sum::<u64>();
        let mut backoff = Duration::ZERO;
        loop {
            let rounds_before = rounds();
            while self.posted() == 0 {
                control.serve();
            }
            let starved = control.watch();
            let relieved_at = Instant::now();
            self.relieve();
            // The rounds that they served earn back the trust that earlier turns lost.
            let served = u32::try_from(rounds() - rounds_before).unwrap_or(u32::MAX);
            backoff = backoff.saturating_sub(SAVED_A_ROUND * served);
            if starved {
                backoff = (backoff * 2 + relieved_at.elapsed() * 8).clamp(MIN_BACKOFF, MAX_BACKOFF);
                lock(&self.roster).idle_class_at = Instant::now() + backoff;
            }
        }
    }

    /// Takes the duty back.
    fn relieve(&self) {
        let release_all = || self.pinned.iter().for_each(|pinned| pinned.release(self.placement));
        self.relieving.store(true, SeqCst);
        self.pinned.iter().for_each(|pinned| pinned.assign(None));
        release_all();
        self.wake_everybody();
        let mut roster = lock(&self.roster);
        roster.load = FaultLoad::Sparse;
        self.assign(Vec::new(), &[], false);
        // One that was preempted just before it took its place may have done so since.
        release_all();
        self.relieving.store(false, SeqCst);
    }

    /// A pinned thread may have been preempted between resolving a fault and waking its thread.
    fn wake_everybody(&self) {
        let everywhere =
            Extent { start: 1 << 16, bytes: Page::LIMIT.address() - PAGE_BYTES - (1 << 16) };
        let _ = self.kernel.wake(everywhere);
    }
}

impl Control {
    /// One step on the first handler, and whatever else is due.
    fn serve(&mut self) {
        let dispatcher = self.dispatcher;
        // Slabs move as the first handler runs, which in `SCHED_IDLE` it does only while a thread
        // waits. So meanwhile this thread serves all faults, and gives the other handlers their turns.
        let is_moving_slabs = dispatcher.paging.pager.is_moving_slabs();
        if is_moving_slabs {
            dispatcher.has_orphans.store(true, SeqCst);
        }
        self.work.step(None);
        let (now, (faults_before, reviewed_at)) = (Instant::now(), self.reviewed);
        let faults = dispatcher.paging.pager.config.status[Counter::FaultsUnhinted].load(Relaxed);
        if faults - faults_before >= TELLING_FAULTS.into() && now - reviewed_at > REVIEW_PERIOD {
            self.reviewed = (faults, now);
            if !dispatcher.pinned.is_empty() && self.supply.is_none() && !is_moving_slabs {
                dispatcher.review(&mut lock(&dispatcher.roster), now);
            }
            dispatcher.ask_for_demand_lane();
        }
        if let Some(supply) = &mut self.supply {
            supply.step();
        }
        if now - self.tidied_at > TIDY_PERIOD {
            if faults == faults_before || now - reviewed_at > TIDY_PERIOD {
                registry::exit_if_alone();
            }
            self.tidy(now);
        }
    }

    /// Ends the threads that are off duty and cannot leave `SCHED_IDLE`, if the machine stays busy.
    fn tidy(&mut self, now: Instant) {
        let dispatcher = self.dispatcher;
        self.tidied_at = now;
        let Ok(_roster) = dispatcher.roster.try_lock() else { return };
        let is_stuck =
            |it: &&PinnedHandler| it.is_available() && it.is_idle_class() && it.post().is_none();
        let stuck = || dispatcher.pinned.iter().filter(is_stuck);
        stuck().for_each(|pinned| pinned.release(dispatcher.placement));
        let is_busy = stuck().next().is_some() && machine_is_busy();
        if std::mem::replace(&mut self.was_busy, is_busy) && is_busy {
            stuck().for_each(PinnedHandler::end);
        }
    }

    /// Waits until the control thread should have the duty again. Says whether a pinned thread starved.
    fn watch(&mut self) -> bool {
        let dispatcher = self.dispatcher;
        let handlers = &dispatcher.paging.handlers;
        let mut progress: Vec<_> = dispatcher.pinned.iter().map(Progress::of).collect();
        loop {
            if let posted @ 1.. = dispatcher.posted.load(SeqCst) {
                futex::wait(&dispatcher.posted, posted, Some(WATCH_PERIOD));
            }
            if dispatcher.posted() == 0 {
                return false;
            }
            dispatcher
                .pinned
                .iter()
                .zip(&mut progress)
                .for_each(|(pinned, it)| it.look_again(pinned));
            let quiet_periods = progress.iter().map(|it| it.stalls).min().unwrap_or(0);
            let any_owes = handlers.iter().any(|state| state.owes.load(Relaxed));
            let fault_waits = quiet_periods > 0
                && (any_owes || events::is_readable(dispatcher.kernel.descriptor.as_raw_fd()));
            let holds_others_up = |pinned: &PinnedHandler| {
                let state = pinned.post().map(|post| &handlers[post.rank]);
                pinned.obliged.load(Relaxed)
                    || pinned.inbox.is_full()
                    || state.is_some_and(|it| {
                        fault_waits || it.owes.load(Relaxed) || any_owes && it.is_busy.load(Relaxed)
                    })
            };
            let idlers =
                || dispatcher.pinned.iter().zip(&progress).filter(|(it, _)| it.is_idle_class());
            let starved =
                idlers().any(|(pinned, progress)| progress.stalls > 0 && holds_others_up(pinned));
            if starved
                || quiet_periods >= QUIET_PERIODS
                || dispatcher.paging.pager.is_moving_slabs()
            {
                return starved;
            }
            if idlers().any(|(_, progress)| progress.stalls == 1 && progress.rounds > 0) {
                dispatcher.wake_everybody();
            }
            let now = Instant::now();
            if let Ok(mut roster) = dispatcher.roster.try_lock() {
                dispatcher.review(&mut roster, now);
            }
            dispatcher.ask_for_demand_lane();
            if now - self.tidied_at > TIDY_PERIOD {
                self.tidy(now);
            }
        }
    }
}
