//! An array that grows by chunks, each twice as long as the last.
//!
//! Items never move and look-ups never wait. Unlike a `SlabTable`, it starts at almost no cost.

#![forbid(unsafe_code)]

use std::ops::Deref;
use std::sync::OnceLock;

const FIRST_CHUNK_ITEMS: usize = 16;
/// Enough for 2^25 items.
const CHUNKS: usize = 22;

pub(super) struct Growing<Chunk>([OnceLock<Chunk>; CHUNKS]);

/// The chunk of an item, and its position there.
fn locate(index: u32) -> (usize, usize) {
    let shifted = index as usize + FIRST_CHUNK_ITEMS;
    let chunk = (shifted / FIRST_CHUNK_ITEMS).ilog2() as usize;
    (chunk, shifted - (FIRST_CHUNK_ITEMS << chunk))
}

impl<T, Chunk: Deref<Target = [T]>> Growing<Chunk> {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| OnceLock::new()))
    }

    pub fn get(&self, index: u32) -> Option<&T> {
        let (chunk, position) = locate(index);
        self.0.get(chunk)?.get()?.get(position)
    }

    /// Sees to it that the item exists. `make` is told the length of a missing chunk.
    pub fn reach<E>(
        &self,
        index: u32,
        make: impl FnOnce(usize) -> Result<Chunk, E>,
    ) -> Result<&T, E> {
        let (chunk, position) = locate(index);
        let made = match self.0[chunk].get() {
            Some(made) => made,
            None => {
                let fresh = make(FIRST_CHUNK_ITEMS << chunk)?;
                self.0[chunk].get_or_init(|| fresh)
            }
        };
        Ok(&made[position])
    }
}
