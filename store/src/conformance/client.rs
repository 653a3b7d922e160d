//! A blocking client that writes recognisable pages, and checks what it reads.

use crate::zeroed::{AtFork, Zeroed};
use crate::{Completion, Lane, MAX_RUN_PAGES, Op, PAGE_BYTES, Request, Result, SLAB_SLOTS};
use crate::{SlabId, Slot, host};
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use zerocopy::IntoBytes;

const PAGE_WORDS: usize = PAGE_BYTES / 8;
/// Longer than any request may take.
const TIME_LIMIT: Duration = Duration::from_secs(40);

/// Page-aligned memory.
pub struct Pages(Zeroed<AtomicU64>);

impl Pages {
    /// So many pages of zeros.
    pub fn new(pages: u32) -> Self {
        Self(Zeroed::new(pages as usize * PAGE_WORDS, AtFork::Copied).expect("out of memory"))
    }

    /// The pages that `version` of the slots from `first` holds.
    pub fn of(first: Slot, pages: u32, version: u64) -> Self {
        let mut buffer = Self::new(pages);
        for (slot, page) in (first.0..).zip(buffer.words().chunks_mut(PAGE_WORDS)) {
            page.iter_mut().zip(pattern(slot, version)).for_each(|(word, value)| *word = value);
        }
        buffer
    }

    /// A request that moves all of the pages.
    pub fn request(&self, tag: u64, op: Op, first: Slot) -> Request {
        let pages = u32::try_from(self.0.len() / PAGE_WORDS).expect("too many pages");
        Request { tag, op, first, pages, buffer: self.0.as_ptr().cast_mut().cast() }
    }

    /// Whether page `index` is `version` of `slot`.
    pub fn holds(&mut self, index: u32, slot: Slot, version: u64) -> bool {
        let page = &self.words()[index as usize * PAGE_WORDS..][..PAGE_WORDS];
        page.iter().zip(pattern(slot.0, version)).all(|(word, value)| *word == value)
    }

    /// The bytes of page `index`.
    pub fn page(&mut self, index: u32) -> &mut [u8] {
        &mut self.words().as_mut_bytes()[index as usize * PAGE_BYTES..][..PAGE_BYTES]
    }

    fn words(&mut self) -> &mut [u64] {
        // SAFETY: atomics have the layout of their integers, and `self` is borrowed mutably.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_ptr().cast_mut().cast(), self.0.len()) }
    }
}

fn pattern(slot: u32, version: u64) -> impl Iterator<Item = u64> {
    let seed = (version << 32 | u64::from(slot)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (1..).map(move |index| seed ^ index)
}

/// A lane with blocking calls. They panic on a wrong byte or a hang.
pub struct Client(pub Box<dyn Lane>);

impl Client {
    /// Polls and sleeps until `count` requests have completed.
    pub fn finish(&mut self, count: usize) -> Result<Vec<Completion>> {
        let (mut done, start) = (Vec::new(), Instant::now());
        loop {
            self.0.poll(&mut done)?;
            if done.len() >= count {
                return Ok(done);
            }
            assert!(start.elapsed() < TIME_LIMIT, "{} of {count} requests completed", done.len());
            self.sleep(TIME_LIMIT);
        }
    }

    /// Polls and sleeps until `happened`.
    pub fn until(&mut self, what: &str, mut happened: impl FnMut() -> bool) -> Result<()> {
        let start = Instant::now();
        while !happened() {
            assert!(start.elapsed() < TIME_LIMIT, "waited in vain until {what}");
            self.0.poll(&mut Vec::new())?;
            self.sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn sleep(&mut self, limit: Duration) {
        let mut watch = Vec::new();
        let limit = self.0.arm(&mut watch).min(limit);
        host::wait(&watch, limit);
    }

    /// Moves `pages`, and waits for that.
    pub fn transfer(&mut self, op: Op, first: Slot, pages: Pages) -> Result<Pages> {
        // If the wait fails, the lane may still be using the buffer.
        let pages = std::mem::ManuallyDrop::new(pages);
        // SAFETY: the buffer is freed only after the completion.
        unsafe { self.0.submit(pages.request(7, op, first)) };
        let completion = self.finish(1)?.remove(0);
        assert_eq!(completion.tag, 7);
        let pages = std::mem::ManuallyDrop::into_inner(pages);
        completion.result.map(|()| pages)
    }

    /// Writes `version` of a run of slots.
    pub fn write(&mut self, first: Slot, pages: u32, version: u64) -> Result<()> {
        self.transfer(Op::Write, first, Pages::of(first, pages, version)).map(drop)
    }

    /// Reads a run of slots, which must hold `version`.
    pub fn expect(&mut self, first: Slot, pages: u32, version: u64) -> Result<()> {
        let mut read = self.transfer(Op::Read, first, Pages::new(pages))?;
        for index in 0..pages {
            let slot = Slot(first.0 + index);
            assert!(read.holds(index, slot, version), "{slot:?} is not at version {version}");
        }
        Ok(())
    }

    /// Allocates a slab, and writes `version` of all its slots.
    pub fn add_slab(&mut self, slab: u32, version: u64) -> Result<()> {
        self.0.allocate(SlabId(slab))?;
        runs(slab).try_for_each(|first| self.write(first, MAX_RUN_PAGES, version))
    }

    /// Reads a slab, which must hold `version` throughout.
    pub fn expect_slab(&mut self, slab: u32, version: u64) -> Result<()> {
        runs(slab).try_for_each(|first| self.expect(first, MAX_RUN_PAGES, version))
    }
}

pub(super) fn runs(slab: u32) -> impl Iterator<Item = Slot> {
    (0..SLAB_SLOTS).step_by(MAX_RUN_PAGES as usize).map(move |at| Slot::new(SlabId(slab), at))
}
