//! Writes: each page becomes a record at the end of a segment in RAM.
//!
//! A lane has an open segment for each [`Class`], so that records with one future lie together.

use super::demote::Source;
use super::lane::TieredLane;
use super::location::{Location, Place};
use super::packer::{Packer, Room, repeated_word};
use super::ram::SEGMENT_BYTES;
use super::record::Page;
use super::{Compression, RAM, Shared};
use crate::{Completion, PAGE_BYTES, Request, Result, Slot};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// How much one `poll` stores, so that its caller gets back to faults within 100 µs or so. A page
/// that is only copied counts as one.
const POLL_EFFORT: usize = 256;
const COMPRESSION_EFFORT: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// Stays in RAM until it is among the oldest.
    Fresh,
    /// The same, and has outlived the rest of a segment.
    Survivor,
    /// Goes down as soon as there is enough for a long write.
    Leaving,
    /// The same, and straight to the last tier.
    Cold,
}

const CLASSES: [Class; 4] = [Class::Fresh, Class::Survivor, Class::Leaving, Class::Cold];

/// A lane's segments in RAM, all of which it has pinned.
#[derive(Default)]
pub(super) struct Appender {
    /// For each class, the open segment and how much of it is used.
    open: [Option<(u32, usize)>; CLASSES.len()],
    /// The closed segments whose records are to go down.
    pub outbox: VecDeque<Source>,
}

impl Appender {
    /// Stores and counts a record. The caller gives its place to a slot, or has it forgotten.
    pub fn append(
        &mut self,
        shared: &Shared,
        class: Class,
        slot: Slot,
        record: &[u8],
    ) -> Result<Place> {
        let log = &shared.logs[RAM];
        let (segment, offset) = match self.open[class as usize] {
            Some((segment, used)) if used + record.len() <= SEGMENT_BYTES => (segment, used),
            _ => {
                self.close(shared, class);
                let segment = shared.ram.open(log)?;
                let is_fresh = class == Class::Fresh;
                let used_at = if is_fresh { shared.share.clock.fetch_add(1, Relaxed) } else { 0 };
                log.segment(segment).used_at.store(used_at, Relaxed);
                (segment, 0)
            }
        };
        let place = Place { tier: RAM, segment, offset, bytes: record.len() };
        self.open[class as usize] = Some((segment, offset + record.len()));
        // SAFETY: we opened the segment, and hand out each part of it once.
        unsafe { shared.ram.copy_in(place, record) };
        log.add(segment, slot, record.len());
        Ok(place)
    }

    fn close(&mut self, shared: &Shared, class: Class) {
        let Some((segment, _)) = self.open[class as usize].take() else { return };
        match class {
            Class::Fresh | Class::Survivor => shared.logs[RAM].unpin(segment),
            Class::Leaving => self.outbox.push_back(Source::new(segment, RAM + 1)),
            Class::Cold => self.outbox.push_back(Source::new(segment, shared.logs.len() - 1)),
        }
    }

    pub fn close_all(&mut self, shared: &Shared) {
        CLASSES.into_iter().for_each(|class| self.close(shared, class));
    }
}

impl Shared {
    fn room(&self) -> Room {
        match () {
            () if !self.share.keeps_in_ram => Room::Below,
            () if self.is_cornered() => Room::Last,
            () if !self.share.is_useful() => Room::Below,
            () if self.ram.bytes() > self.share.bytes() / 3 * 2 => Room::Short,
            () => Room::Ample,
        }
    }
}

impl TieredLane {
    /// Whether writes have to wait for this lane's own transfers, so that RAM does not run over.
    pub(super) fn is_congested(&self) -> bool {
        let queued_pages = self.appender.outbox.len() * SEGMENT_BYTES / PAGE_BYTES;
        (self.demotion.is_waiting() || self.has_batch())
            && (queued_pages > self.shared.batch_pages() || self.shared.is_overfull())
    }

    /// Stores some of the queued pages.
    pub(super) fn store_writes(&mut self) {
        let (mut effort, room) = (0, self.shared.room());
        let (began, packed) = (Instant::now(), self.tally.packed);
        while effort < POLL_EFFORT && !self.is_congested() {
            let Some(rest) = self.writes.front_mut() else { break };
            let Request { tag, first, buffer, .. } = *rest;
            (rest.first, rest.buffer) =
                (Slot(first.0.wrapping_add(1)), buffer.wrapping_add(PAGE_BYTES));
            rest.pages -= 1;
            let is_last = rest.pages == 0;
            // SAFETY: the caller of `submit` lends the buffer.
            let stored = self.store_page(first, unsafe { &*buffer.cast() }, room);
            effort += *stored.as_ref().unwrap_or(&1);
            if is_last || stored.is_err() {
                self.writes.pop_front();
                let completion = Completion { tag, result: stored.map(drop) };
                self.done.extend(self.last_write.replace(completion));
            }
        }
        self.tally.note_packing(began.elapsed(), self.tally.packed - packed);
    }

    /// Gives the effort that it took.
    fn store_page(&mut self, slot: Slot, page: &Page, room: Room) -> Result<usize> {
        let shared = &*self.shared;
        let record = if shared.compression == Compression::Off {
            page
        } else {
            let word = repeated_word(page);
            if let Some(location) = word.and_then(Location::of_word) {
                shared.word_pages.fetch_add(1, Relaxed);
                shared.replace(slot, location);
                return Ok(1);
            }
            let packer = self.packer.get_or_insert_with(|| Packer::new(shared.compression));
            match word {
                Some(word) => packer.pack_word(slot, word),
                None => packer.pack(slot, page, room),
            }
        };
        let is_compressed = record.len() < PAGE_BYTES;
        let stays = (is_compressed && shared.share.keeps_in_ram) || self.lower.is_empty();
        let class = if stays { Class::Fresh } else { Class::Leaving };
        let place = self.appender.append(shared, class, slot, record)?;
        shared.replace(slot, Location::Record(place));
        self.tally.writes += 1;
        if is_compressed && stays {
            self.tally.packed += 1;
            self.tally.packed_bytes += place.bytes;
        }
        Ok(if is_compressed { COMPRESSION_EFFORT } else { 1 })
    }
}
