//! The registered buffer that pages pass through.
//!
//! The program's frames change with every fault, so they cannot stay registered, and registering
//! them for one transfer costs far more than a copy.

use super::verbs::{Access, Domain, Region, memlock_limit};
use crate::zeroed::{AtFork, Zeroed};
use crate::{ErrorKind, LaneKind, MAX_RUN_PAGES, PAGE_BYTES, Result};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;

/// Hands out runs of pages that come back in the same order.
#[derive(Debug)]
pub(super) struct Ring {
    capacity: u32,
    head: u32,
    /// Pages given out, and those skipped to keep a run in one piece.
    used: u32,
}

/// A run of a [`Ring`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    first: u32,
    charged: u32,
}

impl Ring {
    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    pub fn take(&mut self, pages: u32) -> Option<Run> {
        // Starting over keeps a quiet lane within a few cache lines and one translation.
        let head = if self.used == 0 { 0 } else { self.head };
        let run = match head + pages <= self.capacity {
            true => Run { first: head, charged: pages },
            false => Run { first: 0, charged: self.capacity - head + pages },
        };
        self.used = Some(self.used + run.charged).filter(|&used| used <= self.capacity)?;
        self.head = run.first + pages;
        Some(run)
    }

    pub fn give_back(&mut self, oldest: Run) {
        self.used -= oldest.charged;
    }
}

pub(super) struct Staging {
    pub ring: Ring,
    /// Dropped before the memory.
    region: Region,
    memory: Zeroed<AtomicU8>,
}

impl Staging {
    /// Takes a share of `RLIMIT_MEMLOCK` that leaves room for other lanes, or less if that fails.
    pub fn new(domain: &Arc<Domain>, kind: LaneKind) -> Result<Self> {
        let (wanted, share) = match kind {
            LaneKind::Demand => (MAX_RUN_PAGES, 64),
            LaneKind::Bulk => (2 * MAX_RUN_PAGES, 4),
        };
        let allowed =
            memlock_limit().and_then(|bytes| (bytes / share / PAGE_BYTES as u64).try_into().ok());
        let mut pages = allowed.unwrap_or(wanted).clamp(1, wanted);
        loop {
            match Self::with_pages(domain, pages) {
                Err(error) if error.kind == ErrorKind::Config && pages > 1 => pages /= 2,
                result => return result,
            }
        }
    }

    fn with_pages(domain: &Arc<Domain>, capacity: u32) -> Result<Self> {
        let bytes = capacity as usize * PAGE_BYTES;
        let memory = Zeroed::<AtomicU8>::new(bytes, AtFork::Copied);
        let memory = memory.map_err(super::verbs::failed("map a buffer"))?;
        // SAFETY: the range is ours, and a child never uses its parent's queue pair. Without this,
        // `fork` would copy the pinned pages at once.
        unsafe { libc::syscall(libc::SYS_madvise, memory.as_ptr(), bytes, libc::MADV_DONTFORK) };
        // SAFETY: the memory outlives the region, and is only ever used through raw pointers.
        let region = unsafe {
            Region::new(domain, memory.as_ptr().cast_mut().cast(), bytes, Access::Local)
        }?;
        Ok(Self { ring: Ring { capacity, head: 0, used: 0 }, region, memory })
    }

    pub fn key(&self) -> u32 {
        self.region.key()
    }

    pub fn address(&self, run: Run) -> *mut u8 {
        self.memory[run.first as usize * PAGE_BYTES..].as_ptr().cast_mut().cast()
    }
}

#[cfg(test)]
mod tests {
    use super::Ring;
    use proptest::prelude::*;
    use std::collections::VecDeque;

    proptest! {
        #[test]
        fn runs_never_overlap_and_an_empty_ring_takes_any(sizes in prop::collection::vec(1..=16_u32, 1..200)) {
            let (mut ring, mut out) = (Ring { capacity: 16, head: 0, used: 0 }, VecDeque::new());
            for pages in sizes {
                let run = loop {
                    match ring.take(pages) {
                        Some(run) => break run,
                        None => ring.give_back(out.pop_front().map(|(run, _)| run).expect("it is empty")),
                    }
                };
                let end = run.first + pages;
                prop_assert!(end <= 16);
                prop_assert!(out.iter().all(|(it, its_end): &(super::Run, u32)| end <= it.first || *its_end <= run.first));
                out.push_back((run, end));
            }
        }
    }
}
