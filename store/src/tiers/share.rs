//! How much of the process's allowance compressed pages may take.
//!
//! The better pages shrink, the more: a byte here holds several bytes of pages. Below that ceiling
//! the share follows the reads. Giving up a little room would turn the reads of the oldest records
//! into reads from below, and would let the program keep the pages of the youngest, and so spare
//! their faults. Each round weighs the one against the other.

#![forbid(unsafe_code)]

use super::{Compression, Tiers};
use crate::PAGE_BYTES;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// Shares are in thousandths of the allowance.
const WHOLE: usize = 1000;
/// The ceiling for pages that shrink to nothing. Those that halve get half of it.
const MOST: usize = 850;
const LEAST: usize = 50;
const STEP: usize = 25;
/// How many faults served from RAM cost as much as one served from below.
const FAR_COST: usize = 5;
/// A round lasts until reads have returned this fraction of the allowance.
const ROUNDS_AN_ALLOWANCE: usize = 8;
/// A lane reports after this many events, so that lanes seldom write the same cache line.
const TALLY_EVENTS: usize = 64;

/// What a lane has seen since it last reported.
#[derive(Default)]
pub(super) struct Tally {
    /// Pages read from RAM: from its youngest quarter, its oldest quarter, and all of it.
    pub young_reads: usize,
    pub old_reads: usize,
    pub ram_reads: usize,
    pub ram_read_bytes: usize,
    /// Compressed pages that were read from below, in short reads and in long ones.
    pub scattered_reads: usize,
    pub streamed_reads: usize,
    /// Compressed pages that were written, and the size of their records.
    pub packed: usize,
    pub packed_bytes: usize,
}

impl Tally {
    pub fn is_due(&self) -> bool {
        self.reads() + self.packed >= TALLY_EVENTS
    }

    fn reads(&self) -> usize {
        self.ram_reads + self.scattered_reads + self.streamed_reads
    }
}

pub(super) struct Share {
    pub keeps_in_ram: bool,
    allowance: AtomicUsize,
    /// What the reads argue for.
    wanted: AtomicUsize,
    /// The running mean of a compressed record's size.
    record_bytes: AtomicUsize,
    /// This round's reads.
    reads: AtomicUsize,
    young_reads: AtomicUsize,
    old_reads: AtomicUsize,
    /// Counts the segments opened for new records. A segment's `used_at` is on this clock.
    pub clock: AtomicU64,
    /// The `used_at` of the last segment that went down for its age.
    pub oldest: AtomicU64,
    pub written_bytes: AtomicU64,
    pub read_bytes: AtomicU64,
}

impl Share {
    pub fn new(tiers: &Tiers) -> Self {
        Self {
            keeps_in_ram: tiers.keeps_in_ram && tiers.compression != Compression::Off,
            allowance: AtomicUsize::new(tiers.allowance_bytes),
            wanted: AtomicUsize::new(MOST),
            record_bytes: AtomicUsize::new(PAGE_BYTES / 2),
            reads: AtomicUsize::new(0),
            young_reads: AtomicUsize::new(0),
            old_reads: AtomicUsize::new(0),
            clock: AtomicU64::new(1),
            oldest: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            read_bytes: AtomicU64::new(0),
        }
    }

    pub fn allowance(&self) -> usize {
        self.allowance.load(Relaxed)
    }

    pub fn set_allowance(&self, bytes: usize) {
        self.allowance.store(bytes, Relaxed);
    }

    fn ceiling(&self) -> usize {
        MOST - MOST * self.record_bytes.load(Relaxed) / PAGE_BYTES
    }

    pub fn bytes(&self) -> usize {
        let share = self.wanted.load(Relaxed).min(self.ceiling());
        if self.keeps_in_ram { self.allowance() / WHOLE * share } else { 0 }
    }

    /// What RAM may hold when no lower tier has room.
    pub fn limit_bytes(&self) -> usize {
        if self.keeps_in_ram { self.allowance() / 5 * 4 } else { 0 }
    }

    /// Counts a read of `bytes` from a segment in RAM.
    pub fn note_read(&self, tally: &mut Tally, used_at: u64, bytes: usize) {
        let (now, oldest) = (self.clock.load(Relaxed), self.oldest.load(Relaxed));
        let (age, quarter) = (now.saturating_sub(used_at), now.saturating_sub(oldest) / 4);
        tally.young_reads += usize::from(age < quarter);
        tally.old_reads += usize::from(age > 3 * quarter);
        tally.ram_reads += 1;
        tally.ram_read_bytes += bytes;
    }

    /// Takes in a lane's tally. Lanes that race may lose an update, which only blurs the estimate.
    pub fn report(&self, tally: Tally) {
        self.written_bytes.fetch_add(tally.packed_bytes as u64, Relaxed);
        self.read_bytes.fetch_add(tally.ram_read_bytes as u64, Relaxed);
        let memory = (self.allowance() / PAGE_BYTES).clamp(TALLY_EVENTS * 4, 1 << 13);
        let sum = self.record_bytes.load(Relaxed) * memory + tally.packed_bytes;
        let count = memory + tally.packed;
        self.record_bytes.store((sum + count / 2) / count, Relaxed);

        // A little more room would have served only some of the reads from below.
        let missed = (tally.scattered_reads + tally.streamed_reads / FAR_COST) / 4;
        self.young_reads.fetch_add(tally.young_reads, Relaxed);
        self.old_reads.fetch_add(tally.old_reads + missed, Relaxed);
        let round = self.allowance() / PAGE_BYTES / ROUNDS_AN_ALLOWANCE;
        if self.reads.fetch_add(tally.reads(), Relaxed) + tally.reads() >= round {
            self.end_round();
        }
    }

    fn end_round(&self) {
        self.reads.store(0, Relaxed);
        // The room of a quarter of the records holds only a part of their pages uncompressed.
        let spared =
            self.young_reads.swap(0, Relaxed) * self.record_bytes.load(Relaxed) / PAGE_BYTES;
        let incurred = self.old_reads.swap(0, Relaxed) * FAR_COST;
        let wanted = self.wanted.load(Relaxed);
        if spared > 2 * incurred {
            self.wanted.store(wanted.min(self.ceiling()).saturating_sub(STEP).max(LEAST), Relaxed);
        } else if incurred > spared {
            self.wanted.store((wanted + STEP).min(MOST), Relaxed);
        }
    }
}
