//! A sparse array with an entry for every slab number.
//!
//! Entries never move and look-ups never wait, so a thread that is descheduled in the middle of one
//! holds nobody up.

use crate::{MAX_SLABS, SlabId};
use std::sync::OnceLock;

const CHUNK_ENTRIES: usize = 2048;
const CHUNKS: usize = MAX_SLABS as usize / CHUNK_ENTRIES;

pub(crate) struct SlabTable<T> {
    chunks: Box<[OnceLock<Box<[T]>>]>,
}

impl<T: Default> SlabTable<T> {
    pub fn new() -> Self {
        Self { chunks: (0..CHUNKS).map(|_| OnceLock::new()).collect() }
    }

    /// The entry of `slab`, unless no number near it was ever used.
    pub fn get(&self, slab: SlabId) -> Option<&T> {
        let index = slab.0 as usize;
        Some(&self.chunks.get(index / CHUNK_ENTRIES)?.get()?[index % CHUNK_ENTRIES])
    }

    /// The entry of `slab`, which must be below [`MAX_SLABS`].
    pub fn entry(&self, slab: SlabId) -> &T {
        let index = slab.0 as usize;
        let fresh = || (0..CHUNK_ENTRIES).map(|_| T::default()).collect();
        &self.chunks[index / CHUNK_ENTRIES].get_or_init(fresh)[index % CHUNK_ENTRIES]
    }
}
