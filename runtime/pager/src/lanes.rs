//! One worker's queues onto the store, and which request takes which.

use farmem_policy::tuning::faults::MAX_DEMAND_PAGES;
use farmem_store::{Completion, Lane, LaneKind, Request, Result, Store};
use std::os::fd::RawFd;
use std::time::Duration;

struct Queue {
    lane: Box<dyn Lane>,
    kind: LaneKind,
    in_flight: usize,
}

/// One or two lanes. Opening one waits for the store, so it is done before a worker is made.
pub struct Lanes {
    /// The first takes writes, and whatever has no lane of its own kind.
    queues: Vec<Queue>,
    writes_in_flight: usize,
}

impl Lanes {
    /// Only `lane`, which is of this `kind`.
    pub fn new(lane: Box<dyn Lane>, kind: LaneKind) -> Self {
        Self { queues: vec![Queue { lane, kind, in_flight: 0 }], writes_in_flight: 0 }
    }

    /// Opens a lane of `kind`, and if `both`, tries for one of the other kind too.
    pub fn open(store: &dyn Store, kind: LaneKind, both: bool) -> Result<Self> {
        let mut lanes = Self::new(store.open_lane(kind)?, kind);
        let other = if kind == LaneKind::Bulk { LaneKind::Demand } else { LaneKind::Bulk };
        if both && let Ok(lane) = store.open_lane(other) {
            lanes.add(lane, other);
        }
        Ok(lanes)
    }

    /// Adds a lane of the kind that the first is not.
    pub fn add(&mut self, lane: Box<dyn Lane>, kind: LaneKind) {
        self.queues.push(Queue { lane, kind, in_flight: 0 });
    }

    pub(crate) fn first(&mut self) -> &mut dyn Lane {
        &mut *self.queues[0].lane
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.queues.iter().any(|queue| queue.in_flight > 0)
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.writes_in_flight > 0
    }

    /// The queue for a read of `pages`. A short one that is `awaited` must not wait behind long ones.
    pub(crate) fn route(&self, pages: usize, awaited: bool) -> usize {
        let kind = match pages > MAX_DEMAND_PAGES {
            true => LaneKind::Bulk,
            false if awaited => LaneKind::Demand,
            false => return 0,
        };
        self.queues.iter().position(|queue| queue.kind == kind).unwrap_or(0)
    }

    pub(crate) fn is_idle(&self, queue: usize) -> bool {
        self.queues[queue].in_flight == 0
    }

    /// # Safety
    /// As for [`Lane::submit`].
    pub(crate) unsafe fn submit(&mut self, queue: usize, request: Request) {
        let queue = &mut self.queues[queue];
        queue.in_flight += 1;
        // SAFETY: passed on to the caller.
        unsafe { queue.lane.submit(request) };
    }

    /// Follow with `note_written` at its completion.
    ///
    /// # Safety
    /// As for [`Lane::submit`].
    pub(crate) unsafe fn write(&mut self, request: Request) {
        self.writes_in_flight += 1;
        // SAFETY: passed on to the caller.
        unsafe { self.submit(0, request) };
    }

    pub(crate) fn note_written(&mut self) {
        self.writes_in_flight -= 1;
    }

    /// Sends what is queued and appends what has completed. Idle lanes are left out unless `all`.
    pub(crate) fn poll(&mut self, all: bool, done: &mut Vec<Completion>) -> Result<()> {
        for queue in self.queues.iter_mut().rev().filter(|queue| all || queue.in_flight > 0) {
            let before = done.len();
            queue.lane.poll(done)?;
            queue.in_flight -= done.len() - before;
        }
        Ok(())
    }

    /// Lists what to sleep on, and gives the longest sleep.
    pub(crate) fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        self.queues.iter_mut().map(|queue| queue.lane.arm(watch)).min().unwrap_or(Duration::MAX)
    }
}
