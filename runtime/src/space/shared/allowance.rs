//! How much shared memory the job keeps in RAM, where nothing can page it: half of its limit.
//!
//! A process counts what it makes, in full, since it can touch it faster than anybody could react. It
//! does not follow what it gives up, but counts afresh when the job seems to have no room left.

use super::census;
use crate::host::setup;
use crate::job;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

static CLAIMED_BYTES: AtomicUsize = AtomicUsize::new(0);
/// The refusals since a count last made room.
static REFUSALS: AtomicU32 = AtomicU32::new(0);

/// In a forked child, leaves what it inherited to its parent's claim.
pub fn descend() {
    CLAIMED_BYTES.store(0, Relaxed);
}

/// Whether the job has a limit.
pub fn applies() -> bool {
    setup::current().is_some_and(|setup| setup.job_settings.limit.is_some())
}

#[derive(Clone, Copy)]
pub struct Allowance {
    pub limit_bytes: usize,
}

impl Allowance {
    pub fn now() -> Option<Self> {
        Some(Self { limit_bytes: crate::fit(job::limit_bytes()?) })
    }

    pub fn bytes(self) -> usize {
        self.limit_bytes / 2
    }

    /// Whether so much, if it cannot leave, is worth a warning.
    pub fn is_large(self, bytes: usize) -> bool {
        bytes > self.limit_bytes / 4
    }

    /// Counts `bytes` more as kept in RAM, if there is room for them.
    pub fn admit(self, bytes: usize) -> bool {
        bytes <= self.bytes() && (self.claim(bytes) || self.recount_and_claim(bytes))
    }

    fn claim(self, bytes: usize) -> bool {
        // Of two processes that claim at once, at least one sees the other's claim.
        let fits = job_total(CLAIMED_BYTES.fetch_add(bytes, Relaxed) + bytes) <= self.bytes();
        if !fits {
            let less = |claimed: usize| Some(claimed.saturating_sub(bytes));
            let _ = CLAIMED_BYTES.fetch_update(Relaxed, Relaxed, less);
            job_total(CLAIMED_BYTES.load(Relaxed));
        }
        fits
    }

    /// A count takes as long as the process has mappings, so counts that make no room grow rarer.
    fn recount_and_claim(self, bytes: usize) -> bool {
        let is_due = (REFUSALS.fetch_add(1, Relaxed) + 1).is_power_of_two();
        let Some(Ok(held)) = is_due.then(census::bytes_in_ram) else { return false };
        CLAIMED_BYTES.store(held, Relaxed);
        let fits = self.claim(bytes);
        if fits {
            REFUSALS.store(0, Relaxed);
        }
        fits
    }
}

fn job_total(own_bytes: usize) -> usize {
    crate::fit(job::claim_shmem(own_bytes as u64))
}
