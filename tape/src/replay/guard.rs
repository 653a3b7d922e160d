//! Keeps a tape from doing harm, by weighing the traps that are taken against those that it saves.
//!
//! Every trap that the tape may have caused is charged. Each stretch of a track that its thread passes
//! is credited with a low estimate of the traps that read-ahead would have taken there.
//! When the balance runs out, the tape is suspended for many times as many faults as it has cost.

use crate::Page;

/// How many more traps than it saves a tape may cost, in each attempt to follow it.
const ALLOWANCE_TRAPS: f64 = 64.0;
/// What a part that fitted can pay towards one that does not.
const MOST_SAVED_TRAPS: f64 = 4096.0;
/// Faults until the second attempt. Each later wait is twice as long.
const FIRST_WAIT_FAULTS: u64 = 512;
/// A batch pays for its key, and for an unforeseen fault now and then.
const TRAPS_A_BATCH: f64 = 1.25;
/// A fetch that continues no scan would have trapped, unless read-ahead saw a stride.
const TRAPS_A_JUMP: f64 = 0.5;
/// A fault that the tape did not foresee, or on a page that it brings for another thread, is often one
/// that would have happened without it.
const PARTIAL_TRAPS: f64 = 1.0 / 3.0;
const SCANS: usize = 8;

#[derive(Debug)]
pub struct Guard {
    balance_traps: f64,
    /// Faults for which the tape stays suspended.
    waiting_faults: u64,
    next_wait_faults: u64,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            balance_traps: ALLOWANCE_TRAPS,
            waiting_faults: 0,
            next_wait_faults: FIRST_WAIT_FAULTS,
        }
    }
}

impl Guard {
    pub fn is_suspended(&self) -> bool {
        self.waiting_faults > 0
    }

    /// Counts a fault towards the end of a suspension. False if there is none.
    pub fn wait(&mut self) -> bool {
        self.waiting_faults.checked_sub(1).map(|left| self.waiting_faults = left).is_some()
    }

    /// Credits so many `batches`, which a thread has passed without a trap.
    pub fn credit_batches(&mut self, batches: f64) {
        self.balance_traps = MOST_SAVED_TRAPS.min(self.balance_traps + TRAPS_A_BATCH * batches);
    }

    /// Credits those of their `fetched` pages that continue no scan.
    pub fn credit_jumps(&mut self, fetched: impl Iterator<Item = Page>) {
        let (mut ends, mut oldest) = ([u64::MAX; SCANS], 0);
        for Page(page) in fetched {
            let scan = ends.iter().position(|end| end.abs_diff(page) <= 1).unwrap_or_else(|| {
                // The first of each is no jump: the scan may have begun before these pages.
                self.balance_traps += if ends[oldest] == u64::MAX { 0.0 } else { TRAPS_A_JUMP };
                let scan = oldest;
                oldest = (oldest + 1) % SCANS;
                scan
            });
            ends[scan] = page;
        }
    }

    pub fn charge(&mut self) {
        self.balance_traps -= 1.0;
    }

    pub fn charge_in_part(&mut self) {
        self.balance_traps -= PARTIAL_TRAPS;
    }

    /// Begins a suspension if one is due, and says whether it has.
    pub fn suspend_if_overdrawn(&mut self) -> bool {
        let is_due = self.balance_traps < 0.0;
        if is_due {
            *self = Self {
                balance_traps: ALLOWANCE_TRAPS,
                waiting_faults: self.next_wait_faults,
                next_wait_faults: self.next_wait_faults.saturating_mul(2),
            };
        }
        is_due
    }
}
