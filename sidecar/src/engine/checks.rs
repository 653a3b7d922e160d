//! A checksum for each block of each page, so that part of a page can be read and still be checked.
//!
//! The hash is SipHash under a key that stays in this process, so a server cannot forge a block.

#![forbid(unsafe_code)]

use super::slabs::locate;
use crate::link::Span;
use farmem_store::{BLOCK_BYTES, PAGE_BYTES, SLAB_SLOTS};
use std::hash::{BuildHasher, Hasher, RandomState};
use std::ops::Range;

const BLOCKS: usize = PAGE_BYTES / BLOCK_BYTES;
const UNKNOWN: u64 = 0;

#[derive(Default)]
pub struct Checks {
    /// By flat slab, slot and block. A slab that has none is empty.
    slabs: Vec<Vec<[u64; BLOCKS]>>,
    key: RandomState,
}

impl Checks {
    fn sum(key: &RandomState, block: &[u8]) -> u64 {
        let mut hasher = key.build_hasher();
        hasher.write(block);
        hasher.finish().max(UNKNOWN + 1)
    }

    fn of(&self, page: u64) -> Option<&[u64; BLOCKS]> {
        let (flat, slot) = locate(page);
        self.slabs.get(flat as usize)?.get(slot as usize)
    }

    /// False for a page that a predecessor wrote, until it has been read whole.
    pub fn knows(&self, page: u64, block: u8) -> bool {
        self.of(page).is_some_and(|sums| sums[usize::from(block)] != UNKNOWN)
    }

    /// Notes what the store has for `page`.
    pub fn record(&mut self, page: u64, bytes: &[u8]) {
        let (flat, slot) = locate(page);
        self.slabs.resize(self.slabs.len().max(flat as usize + 1), Vec::new());
        let slab = &mut self.slabs[flat as usize];
        if slab.is_empty() {
            *slab = vec![[UNKNOWN; BLOCKS]; SLAB_SLOTS as usize];
        }
        for (sum, block) in slab[slot as usize].iter_mut().zip(bytes.chunks(BLOCK_BYTES)) {
            *sum = Self::sum(&self.key, block);
        }
    }

    /// Whether these `blocks` of `bytes` are those that were recorded.
    pub fn matches(&self, page: u64, mut blocks: Range<usize>, bytes: &[u8]) -> bool {
        let sum = |block: usize| Self::sum(&self.key, &bytes[block * BLOCK_BYTES..][..BLOCK_BYTES]);
        self.of(page).is_some_and(|sums| blocks.all(|block| sums[block] == sum(block)))
    }

    /// Forgets whole slabs.
    pub fn discard(&mut self, span: Span) {
        for (flat, _) in span.pages().step_by(SLAB_SLOTS as usize).map(locate) {
            self.slabs.get_mut(flat as usize).map(std::mem::take);
        }
    }
}
