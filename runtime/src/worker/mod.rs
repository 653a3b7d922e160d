//! Moving pages between the program and the store.
//!
//! A worker has its own lanes and buffers, and is driven by one thread at a time: the control
//! thread's by whoever is on duty, and the others by threads that hint. Every operation takes a
//! [`Scope`], which stands for the address space's read lock. None waits for a read.

mod costs;
mod fetch;
mod fingerprint;
mod freeze;
mod install;
mod reclaim;
mod room;
mod staging;

pub use fetch::{Urgency, Want};
pub use reclaim::Reclaimed;

use crate::pager::Pager;
use crate::pages::{Page, Run, word::Claim};
use crate::process::report;
use crate::space::regions::Regions;
use farmem_store::descriptors::Sheltered;
use farmem_store::{Completion, Lane, LaneKind, Request};
use farmem_uffd::{Extent, Uffd, Wake};
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

/// The control thread's worker, in a [`Claim`].
pub const CONTROL: u8 = 0;
/// A worker's buffers hold this many batches.
const STAGING_BATCHES: usize = 8;

/// Proof that the mappings cannot change, and the userfaultfd as the calling thread knows it.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub regions: &'a Regions,
    pub uffd: Uffd<'a>,
}

struct Queue {
    lane: Box<dyn Lane>,
    in_flight: usize,
}

pub struct Worker {
    pager: &'static Pager,
    index: u8,
    most_batch_pages: usize,
    /// The first serves for everything that has no lane of its own.
    queues: Vec<Queue>,
    /// The queue of each demand lane that has been asked for, and which of them is in use.
    demand_queues: Vec<Option<usize>>,
    demand_lane: usize,
    /// A hinting thread's queue for long reads, once it has made one.
    bulk_queue: Option<usize>,
    completions: Vec<Completion>,
    staging: staging::Staging,
    reads: fetch::Reads,
    writes_in_flight: usize,
    scratch: reclaim::Scratch,
    costs: costs::Costs,
    pidfd: Option<Sheltered>,
    /// When the store last said that it was full.
    full_at: Option<Instant>,
    /// Ranges whose waiting threads the control thread has yet to wake.
    pub wakes: Vec<Extent>,
    /// Pages that the control thread has read, and that look like arrays of addresses.
    pub arrays: Vec<Page>,
}

impl Worker {
    pub fn new(
        pager: &'static Pager,
        index: u8,
        lane: Box<dyn Lane>,
        uffd: Uffd<'_>,
        most_batch_pages: usize,
    ) -> farmem_uffd::sys::Result<Self> {
        let most_batch_pages = most_batch_pages.min(pager.batch_pages());
        let pidfd = pager.features.process_madvise.then(farmem_uffd::open_own_pidfd);
        Ok(Self {
            pager,
            index,
            most_batch_pages,
            queues: vec![Queue { lane, in_flight: 0 }],
            demand_queues: Vec::new(),
            demand_lane: 0,
            bulk_queue: None,
            completions: Vec::new(),
            staging: staging::Staging::new(most_batch_pages * STAGING_BATCHES, uffd)?,
            reads: fetch::Reads::default(),
            writes_in_flight: 0,
            scratch: reclaim::Scratch::default(),
            costs: costs::Costs::default(),
            pidfd: pidfd.and_then(|pidfd| Sheltered::new(pidfd.ok()?).ok()),
            full_at: None,
            wakes: Vec::new(),
            arrays: Vec::new(),
        })
    }

    pub fn batch_pages(&self) -> usize {
        self.most_batch_pages.min(self.pager.batch_pages())
    }

    /// Whether any write awaits its acknowledgement.
    pub fn is_writing(&self) -> bool {
        self.writes_in_flight > 0
    }

    /// Sends what is queued and finishes what has completed. Says whether anything did.
    pub fn poll(&mut self, scope: Scope<'_>) -> bool {
        self.poll_where(scope, |queue| queue.in_flight > 0)
    }

    /// Like `poll`, and also gives idle lanes their turn for upkeep.
    pub fn poll_all(&mut self, scope: Scope<'_>) -> bool {
        self.poll_where(scope, |_| true)
    }

    fn poll_where(&mut self, scope: Scope<'_>, wanted: impl Fn(&Queue) -> bool) -> bool {
        let mut completions = std::mem::take(&mut self.completions);
        for queue in self.queues.iter_mut().rev().filter(|queue| wanted(queue)) {
            let before = completions.len();
            queue.lane.poll(&mut completions).unwrap_or_else(|error| report::fatal(error));
            queue.in_flight -= completions.len() - before;
        }
        let progressed = !completions.is_empty();
        for Completion { tag, result } in completions.drain(..) {
            match reclaim::Write::from_tag(tag) {
                Some(write) => self.finish_write(&write, result),
                None => self.finish_read(scope, crate::fit(tag), result),
            }
        }
        self.completions = completions;
        progressed
    }

    /// Lists what to sleep on, and gives the longest sleep.
    pub fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        self.queues.iter_mut().map(|queue| queue.lane.arm(watch)).min().unwrap_or(Duration::MAX)
    }

    /// Picks the demand lane. A local server follows each from CPU to CPU, so each CPU needs its own.
    pub fn use_demand_lane(&mut self, lane: usize) {
        self.demand_lane = lane;
    }

    /// The queue for small requests that somebody waits for.
    fn demand_queue(&mut self) -> usize {
        if self.index != CONTROL || !self.pager.is_remote() {
            return 0;
        }
        self.demand_queues.resize(self.demand_queues.len().max(self.demand_lane + 1), None);
        let known = self.demand_queues[self.demand_lane];
        let queue = known.unwrap_or_else(|| self.open_queue(LaneKind::Demand));
        *self.demand_queues[self.demand_lane].insert(queue)
    }

    /// The queue for long reads, which a local server answers on another CPU.
    fn bulk_queue(&mut self) -> usize {
        if self.index == CONTROL || !self.pager.store.shares_cpus() {
            return 0;
        }
        let queue = self.bulk_queue.unwrap_or_else(|| self.open_queue(LaneKind::Bulk));
        *self.bulk_queue.insert(queue)
    }

    /// Opens another queue, or makes do with the first.
    fn open_queue(&mut self, kind: LaneKind) -> usize {
        self.pager.store.open_lane(kind).map_or(0, |lane| {
            self.queues.push(Queue { lane, in_flight: 0 });
            self.queues.len() - 1
        })
    }

    /// `request` must be for a taken buffer, which is given back only on its completion.
    fn submit(&mut self, queue: usize, request: Request) {
        let queue = &mut self.queues[queue];
        queue.in_flight += 1;
        // SAFETY: staging is never unmapped, and nobody touches a taken buffer meanwhile.
        unsafe { queue.lane.submit(request) };
    }

    fn claim(&self, read: u16) -> Claim {
        Claim { worker: self.index, read }
    }

    /// A woken thread may take the CPU at once, so the control thread wakes it after unlocking.
    fn wake_mode(&self) -> Wake {
        if self.index == CONTROL { Wake::Later } else { Wake::Now }
    }

    /// Has the control thread wake whoever waits in `run`.
    pub fn wake(&mut self, run: Run) {
        if self.index == CONTROL && !run.is_empty() {
            self.wakes.push(run.extent());
        }
    }
}
