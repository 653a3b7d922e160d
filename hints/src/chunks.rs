//! Scans of a slice that hint once a chunk, so that the loop over each chunk still vectorizes.

use core::iter::FusedIterator;
use core::slice::{Chunks, ChunksMut};

use crate::request::{Address, Request};

/// 256 KiB: long enough to pay for a round trip and a system call, short enough for any budget.
const DEFAULT_RDAHEAD: u16 = 64;

/// Like [`slice::chunks`], but each chunk is hinted as it is handed out, with read-ahead in the
/// direction of travel. Chunks of 16 to 256 KiB work well.
///
/// ```
/// let fares = vec![3_u64; 100_000];
/// let total: u64 = farmem_hints::hinted_chunks(&fares, 8192).flatten().sum();
/// assert_eq!(total, 300_000);
/// ```
///
/// # Panics
///
/// If `length` is zero.
pub fn hinted_chunks<T>(slice: &[T], length: usize) -> HintedChunks<Chunks<'_, T>> {
    HintedChunks::new(slice.chunks(length), false)
}

/// [`hinted_chunks`] for a scan that writes.
pub fn hinted_chunks_mut<T>(slice: &mut [T], length: usize) -> HintedChunks<ChunksMut<'_, T>> {
    HintedChunks::new(slice.chunks_mut(length), true)
}

/// The iterator of [`hinted_chunks`] and [`hinted_chunks_mut`].
#[derive(Clone, Debug)]
#[must_use = "iterators are lazy"]
pub struct HintedChunks<I> {
    chunks: I,
    write: bool,
    rdahead: u16,
    ev_prio: u8,
}

impl<I: ExactSizeIterator<Item: Address>> HintedChunks<I> {
    fn new(chunks: I, write: bool) -> Self {
        Self { chunks, write, rdahead: DEFAULT_RDAHEAD, ev_prio: 0 }
    }

    /// Sets the pages to fetch beyond a chunk that misses. The default is 64.
    pub fn rdahead(self, pages: u16) -> Self {
        Self { rdahead: pages, ..self }
    }

    /// Sets the eviction priority of the pages, as in [`hint_fault!`](crate::hint_fault).
    pub fn ev_prio(self, ev_prio: u8) -> Self {
        Self { ev_prio, ..self }
    }

    #[inline]
    fn hint(&self, chunk: &I::Item, direction: i32) {
        let mut request = Request::new(chunk);
        request.write = self.write;
        request.ev_prio = self.ev_prio;
        // Read-ahead stops at the end of the slice, give or take a chunk.
        let pages_left = (self.chunks.len() * request.size).div_ceil(1 << crate::abi::PAGE_SHIFT);
        let pages = self.rdahead.min(pages_left.try_into().unwrap_or(u16::MAX));
        request.rdahead = direction * i32::from(pages);
        request.wait(None);
    }
}

impl<I: ExactSizeIterator<Item: Address>> Iterator for HintedChunks<I> {
    type Item = I::Item;

    #[inline]
    fn next(&mut self) -> Option<I::Item> {
        self.chunks.next().inspect(|chunk| self.hint(chunk, 1))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.chunks.size_hint()
    }

    /// Chunks that are skipped are not fetched.
    fn nth(&mut self, index: usize) -> Option<I::Item> {
        self.chunks.nth(index).inspect(|chunk| self.hint(chunk, 1))
    }
}

impl<I: ExactSizeIterator<Item: Address> + DoubleEndedIterator> DoubleEndedIterator
    for HintedChunks<I>
{
    #[inline]
    fn next_back(&mut self) -> Option<I::Item> {
        self.chunks.next_back().inspect(|chunk| self.hint(chunk, -1))
    }

    fn nth_back(&mut self, index: usize) -> Option<I::Item> {
        self.chunks.nth_back(index).inspect(|chunk| self.hint(chunk, -1))
    }
}

impl<I: ExactSizeIterator<Item: Address>> ExactSizeIterator for HintedChunks<I> {}

impl<I: ExactSizeIterator<Item: Address> + FusedIterator> FusedIterator for HintedChunks<I> {}
