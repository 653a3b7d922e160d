//! Misses that a hint catches, served on the thread that hinted.
//!
//! A hint only predicts: whatever this path leaves undone, the access traps and a handler does. So no
//! step here insists for long, and a page that leaves again is not fetched again.
//!
//! Threads share a few workers. Any hinting thread may drive any of them, so a read is finished by
//! whoever needs it first. A handler cannot, because the lanes are not in its descriptor table: it
//! steals a read by issuing it again on its own lane.

mod miss;

pub use miss::Pending;

use crate::gate::Pass;
use crate::kernel::Scope;
use crate::lanes::Lanes;
use crate::locks::lock;
use crate::pager::Pager;
use crate::worker::Worker;
use farmem_hints::abi::Hint;
use farmem_pages::{MAX_WORKERS, Page, PageTable, Run, State, fit};
use farmem_policy::tuning::budget::HINTED_BATCH_PAGES;
use farmem_settings::stats::Counter;
use farmem_store::LaneKind;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

/// In a claim, the workers of hints are numbered from here, and those of handlers below.
pub(crate) const FIRST_NUMBER: u16 = MAX_WORKERS / 2;

/// The index of the hinting worker that has this number in a claim.
pub(crate) fn index_of(number: u16) -> Option<usize> {
    number.checked_sub(FIRST_NUMBER).map(usize::from)
}

/// The pages that a hint is about.
#[inline]
pub fn pages_of(hint: &Hint) -> Run {
    Run::covering(hint.address, hint.size.max(1))
}

/// Whether an access to `page` will go through without a trap. The policy does not hear of it: the
/// access that fetched a page is no sign that it will be used again.
#[inline]
pub fn is_ready(table: &PageTable, page: Page, write: bool) -> bool {
    match table.state(page) {
        State::Resident { protected, .. } => !(write && protected),
        state => state == State::Foreign,
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Entry {
    /// Set by the first thread to need it. It is empty once the worker has them, or if none opened.
    lanes: OnceLock<Mutex<Option<Lanes>>>,
    worker: Mutex<Option<Box<Worker>>>,
    /// How many threads are blocked on its reads.
    waiting: AtomicU32,
    /// Whether nobody has driven it since a handler last looked.
    neglected: AtomicBool,
    writing: AtomicBool,
}

/// The workers of the threads that hint.
pub struct HintWorkers {
    pager: &'static Pager,
    entries: Box<[Entry]>,
}

/// Counts a thread as blocked on a worker's reads, until it is dropped.
pub struct Waiting<'a>(&'a AtomicU32);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl HintWorkers {
    /// Room for `most` workers, each made when it is first needed.
    pub fn new(pager: &'static Pager, most: usize) -> Self {
        let count = most.clamp(1, FIRST_NUMBER.into());
        Self { pager, entries: std::iter::repeat_with(Entry::default).take(count).collect() }
    }

    /// The index of the worker for the `nth` thread to hint.
    pub fn index_for(&self, nth: usize) -> usize {
        nth % self.entries.len().min(self.pager.most_workers())
    }

    /// Whether [`HintWorkers::open_lanes`] has been called for a worker.
    pub fn has_lanes(&self, index: usize) -> bool {
        self.entries[index].lanes.get().is_some()
    }

    /// Opens a worker's lanes, which waits for the store. Without any, its threads' misses trap.
    #[cold]
    pub fn open_lanes(&self, index: usize, _: &Pass<'_>) {
        let Pager { store, config, .. } = self.pager;
        self.entries[index].lanes.get_or_init(|| {
            // A local server answers long reads on another CPU, if they have a lane of their own.
            let lanes = Lanes::open(&**store, LaneKind::Demand, store.shares_cpus());
            let warn =
                |error: &_| config.observer.warn(&format_args!("some hints are ignored: {error}"));
            Mutex::new(lanes.inspect_err(warn).ok())
        });
    }

    /// The pager as a thread reaches it whose worker is `own`.
    pub fn context<'a>(&'a self, scope: Scope<'a>, own: usize) -> HintContext<'a> {
        HintContext { workers: self, pager: self.pager, scope, own }
    }

    /// Counts the caller as blocked on a worker's reads, which are then not stolen at once.
    pub fn wait_on(&self, index: usize) -> Waiting<'_> {
        self.entries[index].waiting.fetch_add(1, Relaxed);
        Waiting(&self.entries[index].waiting)
    }

    /// Whether a thread is at work on a worker's reads.
    pub(crate) fn is_attended(&self, index: usize) -> bool {
        let entry = &self.entries[index];
        entry.waiting.load(Relaxed) > 0 || entry.worker.try_lock().is_err()
    }

    /// Has `thief` take over the reads that nobody has driven since the last call, and has each worker
    /// give back the room that it does not need. Never blocks.
    pub(crate) fn upkeep(&self, scope: Scope<'_>, thief: &mut Worker) {
        for entry in &self.entries {
            let neglected = entry.neglected.swap(true, Relaxed);
            let stalled = match entry.worker.try_lock().as_deref_mut() {
                Ok(Some(worker)) => {
                    let stalled = if neglected { worker.abandon_reads() } else { Vec::new() };
                    // An idle lane may still hold a slab of a draining server open.
                    if neglected && self.pager.is_moving_slabs() {
                        worker.poll_all(scope);
                    }
                    worker.shed(scope.kernel, neglected);
                    stalled
                }
                _ => continue,
            };
            for (run, request) in stalled {
                self.pager.count(Counter::FaultsStolen, usize::from(!request.needed.is_empty()));
                for (part, _) in scope.regions.within(run) {
                    thief.bring(scope, part, request);
                }
            }
        }
    }

    /// Gives up every read in flight, in a forked child. No thread is inside a worker.
    pub fn revoke_reads(&self) {
        for entry in &self.entries {
            lock(&entry.worker).iter().for_each(|worker| _ = worker.revoke_reads());
        }
    }
}

/// The pager, as one hinting thread reaches it under the address space's read lock.
#[derive(Clone, Copy)]
pub struct HintContext<'a> {
    workers: &'a HintWorkers,
    pager: &'static Pager,
    /// The mappings and the kernel.
    pub scope: Scope<'a>,
    /// The index of the thread's own worker.
    pub own: usize,
}

impl HintContext<'_> {
    fn table(self) -> &'static PageTable {
        self.pager.table()
    }

    /// Runs `work` on a worker, unless there can be none.
    pub fn with_worker<T>(self, index: usize, work: impl FnOnce(&mut Worker) -> T) -> Option<T> {
        let entry = &self.workers.entries[index];
        let mut worker = lock(&entry.worker);
        if worker.is_none() {
            let (lanes, number) =
                (lock(entry.lanes.get()?).take()?, FIRST_NUMBER + fit::<u16, _>(index));
            *worker = Worker::new(
                self.pager,
                number,
                index,
                lanes,
                self.scope.kernel,
                HINTED_BATCH_PAGES,
            )
            .ok()
            .map(Box::new);
        }
        let worker = worker.as_mut()?;
        let outcome = work(worker);
        entry.writing.store(worker.lanes.is_writing(), Relaxed);
        entry.neglected.store(false, Relaxed);
        Some(outcome)
    }

    /// If the thread's worker has writes in flight, lists what to sleep on and gives the longest sleep.
    ///
    /// The thread must go on asking until it has none. Nobody else may come back to that lane, and both
    /// `fork` and later reads wait for its writes.
    pub fn finish_writes(self, watch: &mut Vec<(RawFd, i16)>) -> Option<Duration> {
        let finish = |worker: &mut Worker| {
            worker.poll(self.scope);
            worker.lanes.is_writing().then(|| worker.arm(watch))
        };
        self.workers.entries[self.own]
            .writing
            .load(Relaxed)
            .then(|| self.with_worker(self.own, finish))??
    }
}
