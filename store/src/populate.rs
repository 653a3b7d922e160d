//! Taking the first touches of a slab in shared memory all at once.
//!
//! Huge pages are usually the faster. But a hypervisor that
//! takes free memory back takes the huge blocks, and faulting those in again costs several times
//! what scattered small pages do. So both are timed.

use crate::mapping::{HUGE_BYTES, advise};
use crate::{PAGE_BYTES, SLAB_BYTES};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

/// One slab in so many is backed by the page size that seems the slower.
const RETRY_SLABS: u32 = 16;

/// Moving averages of the time that a slab took. A lost update does no harm.
static HUGE_NS: AtomicU64 = AtomicU64::new(0);
static SMALL_NS: AtomicU64 = AtomicU64::new(0);
static SLABS: AtomicU32 = AtomicU32::new(0);

/// The memory of a slab that has yet to be touched. It can be used whether or not it is populated.
pub struct FreshSlab {
    address: usize,
}

impl FreshSlab {
    pub(crate) fn at(address: usize) -> Self {
        Self { address }
    }

    /// Takes milliseconds, and no lock. It does no harm if the slab is in use by then, or is gone.
    pub fn populate(self) {
        let retries = (SLABS.fetch_add(1, Relaxed) + 1).is_multiple_of(RETRY_SLABS);
        let huge = (HUGE_NS.load(Relaxed) <= SMALL_NS.load(Relaxed)) != retries;
        let began = Instant::now();
        // SAFETY: none of the advice changes any contents.
        unsafe {
            // The kernel collapses only ranges that have a page.
            for offset in (0..SLAB_BYTES).step_by(HUGE_BYTES) {
                advise(self.address + offset, PAGE_BYTES, libc::MADV_POPULATE_WRITE);
            }
            if !(huge && advise(self.address, SLAB_BYTES, libc::MADV_COLLAPSE)) {
                advise(self.address, SLAB_BYTES, libc::MADV_POPULATE_WRITE);
            }
        }
        let took_ns = u64::try_from(began.elapsed().as_nanos()).unwrap_or(u64::MAX);
        let average = if huge { &HUGE_NS } else { &SMALL_NS };
        average.store(average.load(Relaxed).midpoint(took_ns), Relaxed);
    }
}
