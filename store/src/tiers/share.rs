//! How much of the process's allowance compressed pages may take.
//!
//! The better pages shrink, the more: a byte here holds several bytes of pages. Below that ceiling
//! the share follows the reads. Giving up a little room would turn the reads of the oldest records
//! into reads from below, and would let the program keep the pages of the youngest, and so spare
//! their faults. Each round weighs the one against the other, in time. So pages that are slow to
//! compress, and are read ahead of their use anyway, get little room.

#![forbid(unsafe_code)]

use super::{Compression, Tiers};
use crate::PAGE_BYTES;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

/// Shares are in thousandths of the allowance.
const WHOLE: usize = 1000;
/// The ceiling for pages that shrink to nothing. Those that halve get half of it.
const MOST: usize = 850;
const LEAST: usize = 50;
const STEP: usize = 25;
/// Below this share the tier is no more than a way down.
const USEFUL: usize = 150;
/// What a page costs to bring in and to evict, wherever it is kept.
const PAGING_NS: usize = 10_000;
/// A compression that seems to take longer has lost its CPU.
const MAX_PACK_NS: usize = 40_000;
/// A round lasts until reads have returned this fraction of the allowance.
const ROUNDS_AN_ALLOWANCE: usize = 8;
/// A lane reports after this many events, so that lanes seldom write the same cache line.
const TALLY_EVENTS: usize = 64;

/// The company in which a page is read, which decides what it gains from being in RAM.
#[derive(Clone, Copy)]
pub(super) enum Company {
    /// A thread waits for it.
    Alone,
    Batch,
    Stream,
}

impl Company {
    /// About how much longer the read takes from below.
    fn far_ns(self) -> usize {
        match self {
            Self::Alone => 60_000,
            Self::Batch => 6000,
            Self::Stream => 2000,
        }
    }
}

/// What a lane has seen since it last reported.
#[derive(Default)]
pub(super) struct Tally {
    /// Pages read from any tier, and from the youngest quarter of RAM.
    pub reads: usize,
    young_reads: usize,
    /// Reads that a little more or less room would decide, in quarters, and what RAM saves them.
    marginal_quarters: usize,
    marginal_ns: usize,
    ram_read_bytes: usize,
    /// Pages written, and the time that the compressed ones took.
    pub writes: usize,
    pack_ns: usize,
    /// Compressed pages that were written, and the size of their records.
    pub packed: usize,
    pub packed_bytes: usize,
}

impl Tally {
    pub fn is_due(&self) -> bool {
        self.reads + self.writes >= TALLY_EVENTS
    }

    /// Counts a read from below. A little more room would have served only some of those.
    pub fn note_far_read(&mut self, company: Company) {
        self.marginal_quarters += 1;
        self.marginal_ns += company.far_ns() / 4;
    }

    /// Counts the time of storing some pages, of which `packed` were compressed.
    pub fn note_packing(&mut self, took: Duration, packed: usize) {
        self.pack_ns += usize::try_from(took.as_nanos()).unwrap_or(0).min(packed * MAX_PACK_NS);
    }
}

pub(super) struct Share {
    pub keeps_in_ram: bool,
    allowance: AtomicUsize,
    /// What the reads argue for.
    wanted: AtomicUsize,
    /// The running means of a compressed record's size, and of the time to make it.
    record_bytes: AtomicUsize,
    pack_ns: AtomicUsize,
    /// This round's tallies.
    reads: AtomicUsize,
    young_reads: AtomicUsize,
    marginal_quarters: AtomicUsize,
    marginal_ns: AtomicUsize,
    writes: AtomicUsize,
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
            marginal_quarters: AtomicUsize::new(0),
            marginal_ns: AtomicUsize::new(0),
            writes: AtomicUsize::new(0),
            pack_ns: AtomicUsize::new(0),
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

    /// Whether records stay long enough to be worth more time than those that only pass through.
    pub fn is_useful(&self) -> bool {
        self.keeps_in_ram && self.wanted.load(Relaxed) >= USEFUL
    }

    /// What RAM may hold when no lower tier has room.
    pub fn limit_bytes(&self) -> usize {
        if self.keeps_in_ram { self.allowance() / 5 * 4 } else { 0 }
    }

    /// Counts a read of `bytes` from a segment in RAM.
    pub fn note_read(&self, tally: &mut Tally, used_at: u64, bytes: usize, company: Company) {
        let (now, oldest) = (self.clock.load(Relaxed), self.oldest.load(Relaxed));
        let (age, quarter) = (now.saturating_sub(used_at), now.saturating_sub(oldest) / 4);
        tally.young_reads += usize::from(age < quarter);
        if age > 3 * quarter {
            tally.marginal_quarters += 4;
            tally.marginal_ns += company.far_ns();
        }
        tally.ram_read_bytes += bytes;
    }

    /// Takes in a lane's tally. Lanes that race may lose an update, which only blurs the estimate.
    pub fn report(&self, tally: Tally) {
        self.written_bytes.fetch_add(tally.packed_bytes as u64, Relaxed);
        self.read_bytes.fetch_add(tally.ram_read_bytes as u64, Relaxed);
        let memory = (self.allowance() / PAGE_BYTES).clamp(TALLY_EVENTS * 4, 1 << 13);
        let count = memory + tally.packed;
        for (mean, sum) in
            [(&self.record_bytes, tally.packed_bytes), (&self.pack_ns, tally.pack_ns)]
        {
            mean.store((mean.load(Relaxed) * memory + sum + count / 2) / count, Relaxed);
        }

        self.young_reads.fetch_add(tally.young_reads, Relaxed);
        self.marginal_quarters.fetch_add(tally.marginal_quarters, Relaxed);
        self.marginal_ns.fetch_add(tally.marginal_ns, Relaxed);
        self.writes.fetch_add(tally.writes, Relaxed);
        let round = self.allowance() / PAGE_BYTES / ROUNDS_AN_ALLOWANCE;
        if self.reads.fetch_add(tally.reads, Relaxed) + tally.reads > round {
            self.end_round();
        }
    }

    fn end_round(&self) {
        let [reads, writes, young_reads, marginal_quarters, incurred] = [
            &self.reads,
            &self.writes,
            &self.young_reads,
            &self.marginal_quarters,
            &self.marginal_ns,
        ]
        .map(|count| count.swap(0, Relaxed));
        // A page that is written after its read has to be compressed again.
        let repack_ns = self.pack_ns.load(Relaxed) * writes.min(reads) / reads.max(1);
        // The room of a quarter of the records holds only a part of their pages uncompressed. Those
        // would be used at least as much as the oldest records, since the pager keeps a part of a loop.
        let spared_pages =
            young_reads.max(marginal_quarters / 4) * self.record_bytes.load(Relaxed) / PAGE_BYTES;
        let spared = spared_pages * (PAGING_NS + repack_ns) + marginal_quarters * repack_ns / 4;
        let wanted = self.wanted.load(Relaxed);
        if spared > incurred + incurred / 4 {
            self.wanted.store(wanted.min(self.ceiling()).saturating_sub(STEP).max(LEAST), Relaxed);
        } else if incurred > spared {
            self.wanted.store((wanted + STEP).min(MOST), Relaxed);
        }
    }
}
