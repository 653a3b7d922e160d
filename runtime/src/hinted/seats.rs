//! The workers of the threads that hint.
//!
//! Threads share a few seats, each with a worker and a lane of its own. Any hinting thread may drive
//! any of them, so a read is finished by whoever needs it first. The control thread cannot, because
//! the lanes are not in its descriptor table: it steals a read by issuing it again on its own lane.

use crate::pager::Pager;
use crate::process::report;
use crate::process::threads::Cpus;
use crate::worker::{Scope, Worker};
use crate::{fit, lock, space};
use farmem_settings::stats::Counter;
use farmem_store::LaneKind;
use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

/// Another thread may take this one's completion off the lane, so no sleep is long.
pub(super) const MAX_SLEEP: Duration = Duration::from_millis(1);
const MAX_SEATS: usize = 32;
const BATCH_PAGES: usize = 128;

#[derive(Default)]
enum Occupant {
    #[default]
    Nobody,
    Ready(Box<Worker>),
    /// No lane could be opened, so these threads' misses trap.
    Failed,
}

#[derive(Default)]
#[repr(align(64))]
struct Seat {
    occupant: Mutex<Occupant>,
    /// How many threads are blocked on its reads.
    waiting: AtomicU32,
    /// Whether nobody has driven it since the control thread last looked.
    neglected: AtomicBool,
}

/// Every seat. The worker in seat `n` is worker `n + 1`.
#[derive(Default)]
pub(crate) struct Workers([Seat; MAX_SEATS]);

/// Counts a thread as blocked on a seat's reads, until it is dropped.
pub(super) struct Attending(&'static AtomicU32);

impl Drop for Attending {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Workers {
    /// Whether a thread is at work on the reads of `worker`.
    pub fn is_attended(&self, worker: u8) -> bool {
        let seat = seat_of(worker).map(|seat| &self.0[seat]);
        seat.is_some_and(|seat| seat.waiting.load(Relaxed) > 0 || seat.occupant.try_lock().is_err())
    }

    pub(super) fn attend(&'static self, seat: usize) -> Attending {
        self.0[seat].waiting.fetch_add(1, Relaxed);
        Attending(&self.0[seat].waiting)
    }

    /// Has `thief` take over the reads that nobody has driven since the last call. Never blocks.
    pub fn steal_stalled(&self, pager: &Pager, scope: Scope<'_>, thief: &mut Worker) {
        for seat in self.0.iter().filter(|seat| seat.neglected.swap(true, Relaxed)) {
            let stalled = match seat.occupant.try_lock().as_deref() {
                Ok(Occupant::Ready(worker)) => worker.revoke_reads(),
                _ => continue,
            };
            for (run, want) in stalled {
                pager.count(Counter::FaultsStolen, usize::from(!want.needed.is_empty()));
                for (part, _) in scope.regions.within(run) {
                    thief.bring(scope, part, want);
                }
            }
        }
    }
}

/// The seat of any worker but the control thread's.
pub(super) fn seat_of(worker: u8) -> Option<usize> {
    usize::from(worker).checked_sub(1)
}

pub(super) fn own_seat() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SEAT: Cell<Option<usize>> = const { Cell::new(None) });
    SEAT.get().unwrap_or_else(|| {
        let seats = (2 * Cpus::allowed().count()).clamp(1, MAX_SEATS);
        let seat = THREADS.fetch_add(1, Relaxed) % seats;
        SEAT.set(Some(seat));
        seat
    })
}

/// The pager, as a thread of the program reaches it.
#[derive(Clone, Copy)]
pub(super) struct Visit<'a> {
    pub pager: &'static Pager,
    pub scope: Scope<'a>,
}

/// Runs `work` if the pager has started. The caller is shielded.
pub(super) fn visit<T>(work: impl FnOnce(Visit<'_>) -> T) -> Option<T> {
    let space = space::read();
    let (pager, scope) = space.scope()?;
    let outcome = work(Visit { pager, scope });
    pager.statistics.publish();
    Some(outcome)
}

impl Visit<'_> {
    /// Runs `work` on the worker of a seat, unless it cannot have one.
    pub fn with_worker<T>(self, index: usize, work: impl FnOnce(&mut Worker) -> T) -> Option<T> {
        let seat = &self.pager.hinted.0[index];
        let mut occupant = lock(&seat.occupant);
        if matches!(*occupant, Occupant::Nobody) {
            *occupant = self.open_worker(index).map_or(Occupant::Failed, Occupant::Ready);
        }
        let Occupant::Ready(worker) = &mut *occupant else { return None };
        let outcome = work(worker);
        // Nobody may come back to this lane, and both `fork` and later reads wait for its writes.
        while worker.is_writing() {
            self.await_progress(worker);
        }
        seat.neglected.store(false, Relaxed);
        Some(outcome)
    }

    /// Polls `worker`, and sleeps a little if nothing has completed.
    pub fn await_progress(self, worker: &mut Worker) {
        if !worker.poll(self.scope) {
            let mut watch = Vec::new();
            let timeout = worker.arm(&mut watch).min(MAX_SLEEP);
            farmem_store::host::wait(&watch, timeout);
        }
    }

    #[cold]
    fn open_worker(self, seat: usize) -> Option<Box<Worker>> {
        let lane = self.pager.store.open_lane(LaneKind::Demand);
        let lane =
            lane.inspect_err(|error| report::warn_once!("some hints are ignored: {error}")).ok()?;
        Worker::new(self.pager, fit(seat + 1), lane, self.scope.uffd, BATCH_PAGES)
            .ok()
            .map(Box::new)
    }
}
