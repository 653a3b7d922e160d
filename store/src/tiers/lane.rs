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
use super::write::Appender;
use super::{RAM, Shared, fit};
use crate::{Completion, Error, ErrorKind, Lane, LaneKind, Op, PAGE_BYTES, Request, Result};
use crate::{SLAB_SLOTS, SlabId, Slot};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// How often a lane looks for what it no longer needs, and the steward for what a discard freed.
const TIDY_PERIOD: Duration = Duration::from_millis(200);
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
    /// What the lane has added to the shared count of buffers.
    counted_bytes: usize,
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
    is_steward: bool,
    tidied_at: Duration,
    /// Whether a request has come since then.
    was_used: bool,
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
            tidied_at: shared.now(),
            shared,
            lower,
            transfers: Vec::new(),
            vacant_tags: Vec::new(),
            finished: Vec::new(),
            buffers: Buffers::default(),
            scratch: Box::new([0; PAGE_BYTES]),
            packer: None,
            unpacker: Unpacker::default(),
            counted_bytes: 0,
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
            was_used: false,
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

    fn has_background_work(&self) -> bool {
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

    /// Now and then, gives up what the lane has not used since the last time.
    fn tidy(&mut self) {
        let now = self.shared.now();
        if now < self.tidied_at + TIDY_PERIOD {
            return;
        }
        self.tidied_at = now;
        self.close_targets(false);
        self.buffers.shed(&self.shared, false);
        if self.is_steward && self.choose_cold() {
            // There may be more, as soon as this one is done.
            self.tidied_at = Duration::ZERO;
        }
        if !std::mem::take(&mut self.was_used) && !self.has_background_work() {
            self.shed_all();
        }
    }

    fn shed_all(&mut self) {
        self.appender.close_all(&self.shared);
        // The steward finds these, as the oldest in RAM.
        self.appender.outbox.drain(..).for_each(|it| self.shared.logs[RAM].unpin(it.segment));
        self.demotion.is_flushing = false;
        self.shared.share.report(std::mem::take(&mut self.tally));
        self.buffers.shed(&self.shared, true);
        (self.packer, self.unpacker) = Default::default();
        if self.is_steward {
            self.free_empty(true);
        }
    }

    fn count_buffers(&mut self) {
        let packer = self.packer.as_ref().map_or(0, |packer| packer.bytes());
        let bytes = self.buffers.bytes() + packer + self.unpacker.bytes();
        if bytes != self.counted_bytes {
            self.shared.buffer_bytes.fetch_add(bytes.wrapping_sub(self.counted_bytes), Relaxed);
            self.counted_bytes = bytes;
        }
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

    #[cold]
    fn no_room(&self) -> Error {
        let mut refusals = self.shared.logs.iter().filter_map(|log| log.refusal());
        let Some(first) = refusals.next() else {
            let held = self.shared.ram.bytes() >> 20;
            let cause = format!("no room in far memory: compressed pages fill {held} MiB of RAM");
            return Error::new(ErrorKind::Full, cause, "give --spill DIRECTORY, or add a --server");
        };
        refusals.fold(first, |first, next| {
            let more = next.cause.split_once(": ").map_or(&*next.cause, |(_, reasons)| reasons);
            Error { cause: format!("{}; {more}", first.cause), ..first }
        })
    }
}

impl Lane for TieredLane {
    fn allocate(&mut self, slab: SlabId) -> Result<()> {
        let shared = &*self.shared;
        if shared.is_cornered() && shared.logs[RAM].idle_bytes() > shared.share.limit_bytes() {
            return Err(self.no_room());
        }
        shared.locations.add_slab(slab)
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
        self.was_used = true;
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
            () if self.is_steward || self.counted_bytes > 0 => lower.min(TIDY_PERIOD),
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
        self.shared.buffer_bytes.fetch_sub(self.counted_bytes, Relaxed);
        if let Some(has_steward) = self.stewardship.as_ref().filter(|_| self.is_steward) {
            has_steward.store(false, SeqCst);
        }
    }
}
