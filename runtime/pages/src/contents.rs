//! What a look at a page's bytes tells.

use crate::{PAGE_BYTES, Page};

/// The size of an address.
pub const WORD_BYTES: usize = size_of::<usize>();
/// The words in a page.
pub const PAGE_WORDS: usize = PAGE_BYTES / WORD_BYTES;

/// A page's bytes, as words.
pub type Words = [usize; PAGE_WORDS];

const SAMPLE_WORDS: usize = 48;
const MIN_SAMPLED_ADDRESSES: usize = 3;
/// A heap lies within this distance of itself, and other numbers seldom do.
const HEAP_REACH_BYTES: usize = 1 << 40;

/// Whether a page holds only zeros.
pub fn is_zero(page: &[u8; PAGE_BYTES]) -> bool {
    page.chunks_exact(128).all(|chunk| chunk.iter().fold(0, |bits, byte| bits | byte) == 0)
}

/// Whether `page`, which holds `words`, looks like a part of an array of addresses.
pub fn holds_addresses(page: Page, words: &Words) -> bool {
    let sample = &words[(PAGE_WORDS - SAMPLE_WORDS) / 2..][..SAMPLE_WORDS];
    let near = sample.iter().filter(|word| word.abs_diff(page.address()) < HEAP_REACH_BYTES);
    near.count() >= MIN_SAMPLED_ADDRESSES
}
