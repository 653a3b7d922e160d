//! A lane's buffers for transfers to and from the lower tiers.
//!
//! Long transfers use one huge page where the allowance can spare it: a disk moves contiguous
//! memory about twice as fast as scattered pages. Short reads have pages of their own, so that they
//! never wait for the long ones.

use super::{Shared, no_memory};
use crate::mapping::{HUGE_BYTES, advise};
use crate::zeroed::{AtFork, Zeroed};
use crate::{PAGE_BYTES, Result};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

/// The longest transfer that counts as short.
const SHORT_PAGES: usize = 8;
const MOST_PAGES: usize = HUGE_BYTES / PAGE_BYTES;
const LEAST_LONG_PAGES: usize = 32;
/// The buffers of all lanes should stay within this fraction of the allowance.
const ALLOWANCE_FRACTION: usize = 16;

/// Pages of a lane's buffers, which are the holder's until it gives them back.
pub(super) struct Buffer {
    pub start: *mut u8,
    pub pages: usize,
    first: usize,
    is_long: bool,
}

// SAFETY: the pages belong to the lane, on whichever thread.
unsafe impl Send for Buffer {}

impl Buffer {
    /// # Safety
    /// No transfer may be using the buffer, and its lane must be alive.
    pub unsafe fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the pages are the holder's alone.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.pages * PAGE_BYTES) }
    }
}

struct Region {
    memory: Zeroed<AtomicU8>,
    /// Where the first page is within `memory`.
    skip_bytes: usize,
    taken: Vec<bool>,
    taken_pages: usize,
    touched_pages: usize,
}

impl Region {
    fn new(pages: usize) -> Result<Self> {
        let is_huge = pages == MOST_PAGES;
        let align = if is_huge { HUGE_BYTES } else { PAGE_BYTES };
        let length = pages * PAGE_BYTES + align - PAGE_BYTES;
        let memory = Zeroed::<AtomicU8>::new(length, AtFork::Copied).map_err(no_memory)?;
        let start = memory.as_ptr().addr();
        let size = if is_huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        for advice in [size, libc::MADV_WIPEONFORK] {
            // SAFETY: the memory is ours, and a forked child never uses its parent's lanes.
            unsafe { advise(start, length, advice) };
        }
        Ok(Self {
            memory,
            skip_bytes: start.next_multiple_of(align) - start,
            taken: vec![false; pages],
            taken_pages: 0,
            touched_pages: if is_huge { pages } else { 0 },
        })
    }

    fn take(&mut self, pages: usize, is_long: bool) -> Option<Buffer> {
        let mut run = 0;
        let last = self.taken.iter().position(|&taken| {
            run = if taken { 0 } else { run + 1 };
            run == pages
        })?;
        let first = last + 1 - pages;
        self.taken[first..=last].fill(true);
        self.taken_pages += pages;
        self.touched_pages = self.touched_pages.max(last + 1);
        let start = self.memory[self.skip_bytes + first * PAGE_BYTES..].as_ptr().cast_mut().cast();
        Some(Buffer { start, pages, first, is_long })
    }
}

/// The regions for short and for long transfers, each made when it is first needed.
#[derive(Default)]
pub(super) struct Buffers([Option<Region>; 2]);

impl Buffers {
    pub fn bytes(&self) -> usize {
        self.0.iter().flatten().map(|region| region.touched_pages * PAGE_BYTES).sum()
    }

    fn pages_due(&self, shared: &Shared, is_long: bool) -> usize {
        let budget = shared.share.allowance() / ALLOWANCE_FRACTION;
        let others = shared.buffer_bytes.load(Relaxed).saturating_sub(self.bytes());
        match is_long {
            true => {
                (budget.saturating_sub(others) / PAGE_BYTES).clamp(LEAST_LONG_PAGES, MOST_PAGES)
            }
            false => (budget / 4 / PAGE_BYTES).clamp(16, MOST_PAGES / 2),
        }
    }

    /// How many pages there are for long transfers, taken or not.
    pub fn long_pages(&self, shared: &Shared) -> usize {
        self.0[1].as_ref().map_or_else(|| self.pages_due(shared, true), |region| region.taken.len())
    }

    /// So many pages, which must not be more than `long_pages`. `None` until some come back.
    pub fn take(&mut self, shared: &Shared, pages: usize) -> Result<Option<Buffer>> {
        let is_long = pages > SHORT_PAGES;
        let region = match self.0[usize::from(is_long)].take() {
            Some(region) => region,
            None => Region::new(self.pages_due(shared, is_long).max(pages))?,
        };
        Ok(self.0[usize::from(is_long)].insert(region).take(pages, is_long))
    }

    pub fn give_back(&mut self, buffer: Buffer) {
        if let Some(region) = &mut self.0[usize::from(buffer.is_long)] {
            region.taken[buffer.first..][..buffer.pages].fill(false);
            region.taken_pages -= buffer.pages;
        }
    }

    /// Frees the regions that are not in use: all of them, or those that no longer suit the allowance.
    pub fn shed(&mut self, shared: &Shared, all: bool) {
        for is_long in [false, true] {
            let due = self.pages_due(shared, is_long);
            self.0[usize::from(is_long)].take_if(|region| {
                let pages = region.taken.len();
                let is_short = pages < due && (due == MOST_PAGES || pages <= due / 2);
                region.taken_pages == 0 && (all || is_short || pages >= due * 2)
            });
        }
    }
}
