//! A lane onto the tiers, and the order of its work.
//!
//! Only the first lane is certain to be polled when its caller has nothing in flight. So it alone,
//! as the *steward*, starts background work unasked. Any other lane does so only along with writes,
//! and holds back the completion of the last until that work is over.

use super::buffers::{Buffer, Buffers};
use super::compact::Compaction;
use super::demote::{Batch, Demotion};
use super::location::Location;
use super::packer::Packer;
use super::read::{Reads, Wanted};
use super::record::{Page, Unpacker};
use super::share::Tally;
use super::tidy::{TIDY_PERIOD, Tidiness};
use super::write::Appender;
use super::{RAM, Shared, fit};
use crate::{Completion, Lane, LaneKind, Op, PAGE_BYTES, Request, Result};
use crate::{SLAB_SLOTS, SlabId, Slot};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// How soon to ask again for a slab while the servers are silent.
const ALLOCATION_GLANCE: Duration = Duration::from_millis(10);
const IDLE_SLEEP: Duration = Duration::from_secs(3600);

/// What a request to a lower tier is for.
pub(super) enum Transfer {
    Read(Vec<Wanted>),
    Write(Batch),
}

pub(super) struct TieredLane {
    pub(super) shared: Arc<Shared>,
    /// A lane onto each lower tier.
    pub(super) lower: Vec<Box<dyn Lane>>,
    /// The requests on those, by their tags.
    transfers: Vec<Option<(Buffer, Transfer)>>,
    vacant_tags: Vec<usize>,
    finished: Vec<Completion>,
    pub(super) buffers: Buffers,
    pub(super) scratch: Box<Page>,
    pub(super) packer: Option<Box<Packer>>,
    pub(super) unpacker: Unpacker,
    pub(super) tidiness: Tidiness,
    pub(super) reads: Reads,
    /// What is left of each queued write.
    pub(super) writes: VecDeque<Request>,
    pub(super) last_write: Option<Completion>,
    pub(super) done: Vec<Completion>,
    pub(super) appender: Appender,
    pub(super) demotion: Demotion,
    pub(super) compaction: Compaction,
    pub(super) tally: Tally,
    /// Whether this process has a steward. Only a bulk lane has a way to become it.
    stewardship: Option<Arc<AtomicBool>>,
    pub(super) is_steward: bool,
    /// Whether the last `poll` left out the background work, which the next then must not.
    has_yielded: bool,
}

impl TieredLane {
    pub fn new(
        shared: Arc<Shared>,
        lower: Vec<Box<dyn Lane>>,
        has_steward: &Arc<AtomicBool>,
        kind: LaneKind,
    ) -> Box<Self> {
        let mut lane = Box::new(Self {
            tidiness: Tidiness::new(&shared),
            shared,
            lower,
            transfers: Vec::new(),
            vacant_tags: Vec::new(),
            finished: Vec::new(),
            buffers: Buffers::default(),
            scratch: Box::new([0; PAGE_BYTES]),
            packer: None,
            unpacker: Unpacker::default(),
            reads: Reads::default(),
            writes: VecDeque::new(),
            last_write: None,
            done: Vec::new(),
            appender: Appender::default(),
            demotion: Demotion::default(),
            compaction: Compaction::default(),
            tally: Tally::default(),
            stewardship: (kind == LaneKind::Bulk).then(|| has_steward.clone()),
            is_steward: false,
            has_yielded: false,
        });
        lane.offer_stewardship();
        lane
    }

    fn offer_stewardship(&mut self) {
        let takes = |has: &Arc<AtomicBool>| !has.load(SeqCst) && !has.swap(true, SeqCst);
        self.is_steward = self.is_steward || self.stewardship.as_ref().is_some_and(takes);
    }

    /// Queues a request for the first `pages` of `buffer` on a lower tier.
    pub(super) fn transfer(
        &mut self,
        tier: usize,
        op: Op,
        first: Slot,
        pages: usize,
        buffer: Buffer,
        transfer: Transfer,
    ) {
        let tag = self.vacant_tags.pop().unwrap_or_else(|| {
            self.transfers.push(None);
            self.transfers.len() - 1
        });
        let request =
            Request { tag: tag as u64, op, first, pages: fit(pages), buffer: buffer.start };
        self.transfers[tag] = Some((buffer, transfer));
        // SAFETY: the buffer goes back only on completion, and `drop` ends the lower lanes first.
        unsafe { self.lower[tier - 1].submit(request) };
    }

    /// Sends what is queued below, and deals with what has completed. Says whether anything has.
    fn poll_lower(&mut self) -> Result<bool> {
        let mut finished = std::mem::take(&mut self.finished);
        let mut outcome = self.lower.iter_mut().try_for_each(|lane| lane.poll(&mut finished));
        let progressed = !finished.is_empty();
        for Completion { tag, result } in finished.drain(..) {
            let Some((mut buffer, transfer)) = self.transfers[fit::<usize, _>(tag)].take() else {
                continue;
            };
            self.vacant_tags.push(fit(tag));
            outcome = outcome.and(match transfer {
                Transfer::Read(records) => self.finish_read(records, &mut buffer, &result),
                Transfer::Write(batch) => self.finish_batch(batch, result),
            });
            self.buffers.give_back(buffer);
        }
        self.finished = finished;
        outcome.map(|()| progressed)
    }

    pub(super) fn has_background_work(&self) -> bool {
        self.demotion.is_waiting() || self.has_batch() || self.compaction.is_under_way()
    }

    fn turn(&mut self) -> Result<()> {
        self.offer_stewardship();
        // Reads go first, and a caller whose read has come is not kept waiting for anything else.
        self.send_reads()?;
        if self.poll_lower()? {
            self.send_reads()?;
        }
        let takes_initiative = self.is_steward || !self.writes.is_empty();
        if !self.done.is_empty() && !std::mem::replace(&mut self.has_yielded, true) {
            return Ok(());
        }
        self.has_yielded = false;
        if !self.writes.is_empty() {
            self.store_writes();
        }
        self.tidy();
        if takes_initiative {
            self.free_empty(false);
            self.choose_sparse()?;
            if self.may_shrink() {
                self.choose_oldest();
            }
        }
        if self.has_background_work() {
            if self.may_read_victim() {
                self.read_victim();
            }
            self.send_batches()?;
            self.send_reads()?;
            self.poll_lower()?;
        }
        Ok(())
    }

    fn has_work_ready(&self) -> bool {
        let is_blocked =
            self.demotion.is_allocating() || self.vacant_tags.len() < self.transfers.len();
        !self.done.is_empty()
            || !self.reads.new.is_empty()
            || (!self.writes.is_empty() && !self.is_congested())
            || (self.last_write.is_some() && !self.has_background_work())
            || (!is_blocked && (self.has_batch() || self.reads.is_waiting()))
            || self.may_read_victim()
            || (self.is_steward && (self.has_waste() || self.may_shrink()))
    }
}

impl Lane for TieredLane {
    fn allocate(&mut self, slab: SlabId) -> Result<()> {
        self.shared.check_room()?;
        self.shared.locations.add_slab(slab)
    }

    fn release(&mut self, slab: SlabId) {
        if self.shared.locations.holds(slab) {
            (0..SLAB_SLOTS)
                .for_each(|at| self.shared.replace(Slot::new(slab, at), Location::Empty));
            self.shared.locations.remove_slab(slab);
            self.free_empty(false);
        }
    }

    unsafe fn submit(&mut self, request: Request) {
        self.tidiness.was_used = true;
        if !request.is_valid() || !self.shared.locations.holds(request.first.slab()) {
            return self
                .done
                .push(Completion { tag: request.tag, result: Err(request.misplaced()) });
        }
        match request.op {
            Op::Read => self.begin_read(request),
            Op::Write => self.writes.push_back(request),
        }
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        self.reads.asked_pages = 0;
        let outcome = self.turn();
        if self.last_write.is_some() && (self.is_steward || !self.has_background_work()) {
            self.done.extend(self.last_write.take());
        }
        if self.tally.is_due() {
            self.shared.share.report(std::mem::take(&mut self.tally));
        }
        self.count_buffers();
        done.append(&mut self.done);
        outcome
    }

    fn takes_round_trip(&self, slot: Slot) -> bool {
        let Location::Record(place) = self.shared.locations.get(slot) else { return false };
        place.tier != RAM
            && self.lower[place.tier - 1].takes_round_trip(Slot::new(SlabId(place.segment), 0))
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        let lower = self.lower.iter_mut().map(|lane| lane.arm(watch)).min().unwrap_or(IDLE_SLEEP);
        match () {
            () if self.has_work_ready() => Duration::ZERO,
            () if self.demotion.is_allocating() => lower.min(ALLOCATION_GLANCE),
            () if self.is_steward || self.tidiness.counted_bytes > 0 => lower.min(TIDY_PERIOD),
            () => lower,
        }
    }
}

impl Drop for TieredLane {
    fn drop(&mut self) {
        self.lower.clear();
        for (_, transfer) in std::mem::take(&mut self.transfers).into_iter().flatten() {
            if let Transfer::Write(batch) = transfer {
                self.end_batch(batch, false);
            }
        }
        self.close_targets(true);
        self.compaction.end(&self.shared);
        self.shed_all();
        self.shared.buffer_bytes.fetch_sub(self.tidiness.counted_bytes, Relaxed);
        if let Some(has_steward) = self.stewardship.as_ref().filter(|_| self.is_steward) {
            has_steward.store(false, SeqCst);
        }
    }
}
