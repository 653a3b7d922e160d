//! Demotion: packing records from RAM into long writes to the first lower tier that has room.
//!
//! A record stays in RAM, and is read there, until its copy has been acknowledged. Every write
//! starts on a fresh page, so no page of a lower tier is written twice.

use super::buffers::Buffer;
use super::lane::{TieredLane, Transfer};
use super::location::{Location, Place};
use super::ram::SEGMENT_BYTES;
use super::{RAM, fit};
use crate::{ErrorKind, Op, PAGE_BYTES, Result, SLAB_SLOTS, SlabId, Slot};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Poll;

const SLAB_PAGES: usize = SLAB_SLOTS as usize;

/// A pinned segment in RAM whose records are to go down.
pub(super) struct Source {
    pub segment: u32,
    /// The first tier that may take them.
    tier: usize,
    /// How many of its members have been dealt with.
    cursor: usize,
}

impl Source {
    pub fn new(segment: u32, tier: usize) -> Self {
        Self { segment, tier, cursor: 0 }
    }
}

/// A write in flight. It has a pin on its sources and on its target.
pub(super) struct Batch {
    tier: usize,
    target: u32,
    sources: Vec<u32>,
    moves: Vec<(Slot, Place, Place)>,
    pages: usize,
}

/// A pinned segment of a lower tier, to which a lane appends.
#[derive(Clone, Copy)]
struct Target {
    segment: u32,
    used_pages: usize,
    /// The count of forks when it was opened.
    forks: u64,
}

#[derive(Default)]
pub(super) struct Demotion {
    /// For each tier.
    targets: [Option<Target>; 3],
    /// The tier and pinned segment for which a slab has been asked.
    allocating: Option<(usize, u32)>,
    pages_in_flight: usize,
    /// Whether the outbox goes even if it is less than a whole batch.
    pub is_flushing: bool,
}

impl Demotion {
    /// Whether it waits for a lower tier.
    pub fn is_waiting(&self) -> bool {
        self.pages_in_flight > 0 || self.is_allocating()
    }

    pub fn is_allocating(&self) -> bool {
        self.allocating.is_some()
    }
}

impl TieredLane {
    fn batch_segments(&self) -> usize {
        self.shared.batch_pages() * PAGE_BYTES / SEGMENT_BYTES
    }

    /// Whether RAM is over its share, and this lane could do something about it now.
    pub(super) fn may_shrink(&self) -> bool {
        let shared = &*self.shared;
        shared.excess_bytes() > 0
            && !self.demotion.is_flushing
            && shared.logs[RAM + 1..].iter().any(|log| log.may_have_room(shared.now()))
    }

    /// Puts a batch of the oldest segments in the outbox.
    pub(super) fn choose_oldest(&mut self) {
        let (log, share) = (&self.shared.logs[RAM], &self.shared.share);
        for _ in 0..self.batch_segments() {
            let Some(segment) = log.claim(|it| Some(it.used_at.load(Relaxed))) else { return };
            share.oldest.fetch_max(log.segment(segment).used_at.load(Relaxed), Relaxed);
            self.appender.outbox.push_back(Source::new(segment, RAM + 1));
            self.demotion.is_flushing = true;
        }
    }

    pub(super) fn has_batch(&self) -> bool {
        self.appender.outbox.len()
            >= if self.demotion.is_flushing { 1 } else { self.batch_segments() }
    }

    /// Sends the outbox down, as far as the buffers go.
    pub(super) fn send_batches(&mut self) -> Result<()> {
        self.await_slab()?;
        while self.has_batch() && !self.demotion.is_allocating() {
            let Some((tier, target)) = self.find_target()? else { continue };
            // The other half of the buffers is for reads.
            let most_pages = self.buffers.long_pages(&self.shared) / 2;
            let pages =
                self.shared.batch_pages().min(most_pages).min(SLAB_PAGES - target.used_pages);
            if self.demotion.pages_in_flight + pages > most_pages {
                break;
            }
            let Some(buffer) = self.buffers.take(&self.shared, pages)? else { break };
            self.send_batch(tier, target, buffer);
        }
        self.demotion.is_flushing &= !self.appender.outbox.is_empty();
        Ok(())
    }

    /// Where the first source can go. Otherwise it asks for a slab, or leaves that source in RAM.
    fn find_target(&mut self) -> Result<Option<(usize, Target)>> {
        let forks = self.shared.forks.load(SeqCst);
        for tier in self.appender.outbox[0].tier..self.shared.logs.len() {
            match self.demotion.targets[tier] {
                Some(it) if it.used_pages < SLAB_PAGES && it.forks == forks => {
                    return Ok(Some((tier, it)));
                }
                _ => self.close_target(tier),
            }
            let log = &self.shared.logs[tier];
            if log.may_have_room(self.shared.now())
                && let Some(segment) = log.take_vacant()
            {
                log.pin(segment);
                self.demotion.allocating = Some((tier, segment));
                return self.await_slab().map(|()| None);
            }
        }
        let source = self.appender.outbox.pop_front();
        source.inspect(|source| self.shared.logs[RAM].unpin(source.segment));
        Ok(None)
    }

    fn await_slab(&mut self) -> Result<()> {
        let Some((tier, segment)) = self.demotion.allocating else { return Ok(()) };
        let Poll::Ready(result) = self.lower[tier - 1].poll_allocate(SlabId(segment)) else {
            return Ok(());
        };
        self.demotion.allocating = None;
        let log = &self.shared.logs[tier];
        let Err(error) = result else {
            log.note_room();
            let forks = self.shared.forks.load(SeqCst);
            self.demotion.targets[tier] = Some(Target { segment, used_pages: 0, forks });
            return Ok(());
        };
        log.abandon(segment);
        log.note_full(self.shared.now(), error.clone());
        if error.kind == ErrorKind::Full { Ok(()) } else { Err(error) }
    }

    fn close_target(&mut self, tier: usize) {
        if let Some(target) = self.demotion.targets[tier].take() {
            self.shared.logs[tier].unpin(target.segment);
        }
    }

    /// Lets go of the targets that hold nothing or take no more, or of `all`.
    pub(super) fn close_targets(&mut self, all: bool) {
        let forks = self.shared.forks.load(SeqCst);
        for tier in RAM + 1..self.shared.logs.len() {
            let Some(target) = self.demotion.targets[tier] else { continue };
            let is_empty = self.shared.logs[tier].segment(target.segment).live_bytes() == 0;
            if all || is_empty || target.forks != forks || target.used_pages == SLAB_PAGES {
                self.close_target(tier);
            }
        }
        if let Some((tier, segment)) = self.demotion.allocating.take_if(|_| all) {
            self.shared.logs[tier].unpin(segment);
        }
    }

    fn send_batch(&mut self, tier: usize, target: Target, mut buffer: Buffer) {
        // SAFETY: the buffer has just been taken.
        let batch = self.pack(tier, target, unsafe { buffer.bytes() });
        let pages = batch.pages;
        self.shared.logs[tier].pin(target.segment);
        self.demotion.pages_in_flight += pages;
        self.demotion.targets[tier] =
            Some(Target { used_pages: target.used_pages + pages, ..target });
        if pages == 0 {
            self.buffers.give_back(buffer);
            return self.end_batch(batch, false);
        }
        let first = Slot::new(SlabId(target.segment), fit(target.used_pages));
        self.transfer(tier, Op::Write, first, pages, buffer, Transfer::Write(batch));
    }

    /// Fills `buffer` from the outbox. An uncompressed page is aligned, unless that wastes too much.
    fn pack(&mut self, tier: usize, target: Target, buffer: &mut [u8]) -> Batch {
        let (shared, outbox) = (&*self.shared, &mut self.appender.outbox);
        let (mut sources, mut moves, mut used) = (Vec::new(), Vec::new(), 0_usize);
        let (first_tier, mut gaps) = (outbox[0].tier, 0);
        'full: while let Some(source) = outbox.front_mut().filter(|it| it.tier == first_tier) {
            sources.push(source.segment);
            while let Some(slot) = shared.logs[RAM].segment(source.segment).member(source.cursor) {
                if let Some(from) = shared.place_in(slot, RAM, source.segment) {
                    let gap = used.next_multiple_of(PAGE_BYTES) - used;
                    let aligns = !from.is_compressed() && gaps + gap <= PAGE_BYTES + used / 16;
                    let at = if aligns { used + gap } else { used };
                    if at + from.bytes > buffer.len() {
                        shared.logs[RAM].pin(source.segment);
                        break 'full;
                    }
                    buffer[used..at].fill(0);
                    shared.ram.copy_out(from, &mut buffer[at..]);
                    let (segment, offset) = (target.segment, target.used_pages * PAGE_BYTES + at);
                    shared.logs[tier].add(segment, slot, from.bytes);
                    moves.push((slot, from, Place { tier, segment, offset, ..from }));
                    (gaps, used) = (gaps + at - used, at + from.bytes);
                }
                source.cursor += 1;
            }
            outbox.pop_front();
        }
        buffer[used..used.next_multiple_of(PAGE_BYTES)].fill(0);
        Batch { tier, target: target.segment, sources, moves, pages: used.div_ceil(PAGE_BYTES) }
    }

    /// A tier that runs out of room in the middle of a slab, as some file systems do, is just full.
    pub(super) fn finish_batch(&mut self, batch: Batch, result: Result<()>) -> Result<()> {
        let tier = batch.tier;
        self.end_batch(batch, result.is_ok());
        match result {
            Err(error) if error.kind == ErrorKind::Full => {
                self.shared.logs[tier].note_full(self.shared.now(), error);
                self.close_target(tier);
                Ok(())
            }
            result => result,
        }
    }

    pub(super) fn end_batch(&mut self, batch: Batch, is_stored: bool) {
        let shared = &*self.shared;
        if !is_stored && batch.pages > 0 {
            shared.logs[batch.tier].is_torn.store(true, SeqCst);
        }
        for (slot, from, to) in batch.moves {
            match is_stored {
                true => shared.relocate(slot, from, to),
                false => shared.forget(Location::Record(to)),
            }
        }
        shared.mark_used(batch.tier, batch.target);
        shared.logs[batch.tier].unpin(batch.target);
        batch.sources.into_iter().for_each(|source| shared.logs[RAM].unpin(source));
        self.demotion.pages_in_flight -= batch.pages;
    }
}
