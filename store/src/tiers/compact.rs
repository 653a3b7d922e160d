//! Giving room back: freeing empty segments, and emptying those that are sparse or cold.
//!
//! Records leave a lower tier by way of RAM, from where demotion takes them down again. So
//! compaction needs no free room on the tier that it compacts.

#![forbid(unsafe_code)]

use super::lane::TieredLane;
use super::log::{Log, Segment};
use super::read::{Goal, Wanted};
use super::write::Class;
use super::{RAM, Shared, lock};
use crate::{PAGE_BYTES, Result, SlabId};
use std::sync::atomic::Ordering::Relaxed;

/// A log is compacted until this many twelfths of it are live. Moving a record within RAM costs
/// next to nothing, and moving one below costs a read and a write.
const RAM_TWELFTHS: usize = 10;
const LOWER_TWELFTHS: usize = 6;
const FULL_TWELFTHS: usize = 9;
/// The most segments that one `poll` frees in RAM, and below.
const POLL_RAM_SEGMENTS: usize = 32;
const POLL_SLABS: usize = 4;

#[derive(Default)]
pub(super) struct Compaction {
    /// The pinned segment of a lower tier that is being emptied.
    victim: Option<Victim>,
    reads_in_flight: usize,
}

struct Victim {
    tier: usize,
    segment: u32,
    class: Class,
    /// How many of its members have been dealt with.
    cursor: usize,
}

impl Compaction {
    pub fn is_under_way(&self) -> bool {
        self.victim.is_some()
    }

    pub fn is_reading(&self) -> bool {
        self.reads_in_flight > 0
    }

    pub fn note_read(&mut self) {
        self.reads_in_flight -= 1;
    }

    pub fn end(&mut self, shared: &Shared) {
        self.victim.take().inspect(|victim| shared.logs[victim.tier].unpin(victim.segment));
    }
}

impl Shared {
    fn twelfths(&self, tier: usize) -> usize {
        match tier {
            RAM => RAM_TWELFTHS,
            _ if self.logs[tier].is_full() => FULL_TWELFTHS,
            _ => LOWER_TWELFTHS,
        }
    }

    /// Whether a tier wastes too much. If so, some segment of it is sparse.
    fn is_sparse(&self, tier: usize) -> bool {
        let log = &self.logs[tier];
        log.idle_bytes() / 12 * self.twelfths(tier) > log.live_bytes() + log.segment_bytes
    }

    fn claim_sparse(&self, tier: usize) -> Option<u32> {
        let most_bytes = self.logs[tier].segment_bytes / 12 * self.twelfths(tier);
        self.logs[tier]
            .claim(|it| Some(it.live_bytes() as u64).filter(|&it| it <= most_bytes as u64))
    }

    fn last_log(&self) -> &Log {
        &self.logs[self.logs.len() - 1]
    }

    /// Records that a segment of a lower tier has been read or written.
    pub(super) fn mark_used(&self, tier: usize, segment: u32) {
        let now = self.last_log().reads.load(Relaxed);
        self.logs[tier].segment(segment).used_at.store(now, Relaxed);
    }

    /// A segment of the full servers that has lain unused while the disk was read twice over.
    fn claim_cold(&self) -> Option<u32> {
        let [_, servers, disk] = &self.logs[..] else { return None };
        let cutoff = disk.reads.load(Relaxed).saturating_sub(2 * disk.pages() as u64);
        let rank = |it: &Segment| Some(it.used_at.load(Relaxed)).filter(|&at| at < cutoff);
        (servers.is_full() && !disk.is_full() && disk.pages() > 0).then(|| servers.claim(rank))?
    }

    /// The memory that is kept for the next segments in RAM.
    fn spare_bytes(&self) -> usize {
        (self.share.allowance() / 64).min(2 * self.batch_pages() * PAGE_BYTES)
    }
}

impl TieredLane {
    /// Whether `free_empty` or `choose_sparse` has something to do.
    pub(super) fn has_waste(&self) -> bool {
        let shared = &*self.shared;
        shared.logs.iter().any(Log::has_empty)
            || shared.ram.spare_bytes() > shared.spare_bytes()
            || shared.is_sparse(RAM)
            || self.may_move_stranded()
            || (self.may_begin() && (RAM + 1..shared.logs.len()).any(|it| shared.is_sparse(it)))
    }

    /// Frees some empty segments. An `idle` lane keeps no spare memory.
    pub(super) fn free_empty(&mut self, idle: bool) {
        let shared = &*self.shared;
        let spare_bytes = if idle { 0 } else { shared.spare_bytes() };
        for _ in 0..POLL_RAM_SEGMENTS {
            if !shared.ram.shed_one(&shared.logs[RAM], spare_bytes) {
                break;
            }
        }
        for (log, lane) in shared.logs[RAM + 1..].iter().zip(&mut self.lower) {
            for segment in std::iter::from_fn(|| log.take_empty()).take(POLL_SLABS) {
                lane.release(SlabId(segment));
                log.vacate(segment);
                log.note_release();
            }
        }
    }

    fn may_begin(&self) -> bool {
        !self.compaction.is_under_way() && !self.shared.is_overfull()
    }

    /// RAM takes the records of a draining server even beyond its share, if nothing else can.
    fn may_move_stranded(&self) -> bool {
        self.shared.is_draining.load(Relaxed)
            && (self.may_begin() || !self.compaction.is_under_way() && self.shared.is_cornered())
            && !lock(&self.shared.stranded).is_empty()
    }

    fn choose_stranded(&mut self) {
        let (tier, shared) = (RAM + 1, &*self.shared);
        let Some(segment) = lock(&shared.stranded).pop() else { return };
        let log = &shared.logs[tier];
        if log.pin_if_current(segment, log.segment(segment).generation()) {
            self.compaction.victim =
                Some(Victim { tier, segment, class: Class::Leaving, cursor: 0 });
        }
    }

    /// Compacts a little of RAM, and starts on a segment of a lower tier that is sparse.
    pub(super) fn choose_sparse(&mut self) -> Result<()> {
        for _ in 0..4 {
            let sparse = self.shared.is_sparse(RAM).then(|| self.shared.claim_sparse(RAM));
            let Some(segment) = sparse.flatten() else { break };
            let moved = self.move_survivors(segment);
            self.shared.logs[RAM].unpin(segment);
            moved?;
        }
        if self.is_steward && self.may_move_stranded() {
            self.choose_stranded();
        }
        let shared = &*self.shared;
        if self.may_begin() {
            let mut sparse = (RAM + 1..shared.logs.len()).filter(|&tier| shared.is_sparse(tier));
            self.compaction.victim = sparse.find_map(|tier| {
                let class = if tier == RAM + 1 { Class::Leaving } else { Class::Cold };
                Some(Victim { tier, segment: shared.claim_sparse(tier)?, class, cursor: 0 })
            });
        }
        Ok(())
    }

    /// Starts to move a cold segment from the servers to the disk. Says whether there was one.
    pub(super) fn choose_cold(&mut self) -> bool {
        let cold = self.may_begin().then(|| self.shared.claim_cold()).flatten();
        let Some(segment) = cold else { return false };
        self.compaction.victim =
            Some(Victim { tier: RAM + 1, segment, class: Class::Cold, cursor: 0 });
        true
    }

    fn move_survivors(&mut self, segment: u32) -> Result<()> {
        let (shared, log) = (&*self.shared, &self.shared.logs[RAM]);
        let source = log.segment(segment);
        for slot in (0..).map_while(|position| source.member(position)) {
            let Some(from) = shared.place_in(slot, RAM, segment) else { continue };
            shared.ram.copy_out(from, &mut self.scratch[..]);
            let to =
                self.appender.append(shared, Class::Survivor, slot, &self.scratch[..from.bytes])?;
            // A segment is as young as its youngest records.
            log.segment(to.segment).used_at.fetch_max(source.used_at.load(Relaxed), Relaxed);
            shared.relocate(slot, from, to);
        }
        Ok(())
    }

    pub(super) fn may_read_victim(&self) -> bool {
        self.compaction.is_under_way() && !self.compaction.is_reading() && !self.is_congested()
    }

    /// Asks for the victim's next records, or lets go of it if it has no more.
    pub(super) fn read_victim(&mut self) {
        let (shared, compaction) = (&*self.shared, &mut self.compaction);
        let Some(victim) = &mut compaction.victim else { return };
        let segment = shared.logs[victim.tier].segment(victim.segment);
        let (generation, goal) = (segment.generation(), Goal::Move(victim.class));
        let mut bytes = 0;
        while bytes < shared.batch_pages() * PAGE_BYTES / 2
            && let Some(slot) = segment.member(victim.cursor)
        {
            victim.cursor += 1;
            if let Some(place) = shared.place_in(slot, victim.tier, victim.segment) {
                self.reads.new.push(Wanted { slot, place, generation, goal });
                compaction.reads_in_flight += 1;
                bytes += place.bytes;
            }
        }
        if bytes == 0 {
            compaction.end(shared);
        }
    }
}
