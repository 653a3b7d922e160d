//! Where each slot's page is: one atomic word for each slot.
//!
//! The low two bits say what the word is. A record's word has, from the top, 2 bits of tier, 25 of
//! segment, 22 of offset and 13 of length.

use super::growing::Growing;
use super::no_memory;
use super::ram::{discard_memory, small_pages};
use crate::zeroed::Zeroed;
use crate::{MAX_SLABS, PAGE_BYTES, Result, SLAB_SLOTS, SlabId, Slot};
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

pub(super) const MAX_SEGMENTS: u32 = 1 << 25;

const ALIGNED_WORD: u64 = 1;
const HALF_WORD: u64 = 2;
const RECORD: u64 = 3;

/// Where a record is. Places sort in the order in which they lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub tier: usize,
    pub segment: u32,
    pub offset: usize,
    pub bytes: usize,
}

impl Place {
    /// The pages of its segment that the record touches.
    pub fn pages(&self) -> Range<usize> {
        self.offset / PAGE_BYTES..(self.offset + self.bytes).div_ceil(PAGE_BYTES)
    }

    pub fn is_compressed(&self) -> bool {
        self.bytes < PAGE_BYTES
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Empty,
    /// The page is this word over and over.
    Word(u64),
    Record(Place),
}

impl Location {
    /// The location of a page full of `word`, if 62 bits can say that. They can for every pointer,
    /// round number and repeated byte.
    pub fn of_word(word: u64) -> Option<Self> {
        (word.is_multiple_of(4) || word == word.rotate_left(32)).then_some(Self::Word(word))
    }

    fn encode(self) -> u64 {
        match self {
            Self::Empty => 0,
            Self::Word(word) if word.is_multiple_of(4) => word | ALIGNED_WORD,
            Self::Word(word) => word << 32 | HALF_WORD,
            Self::Record(Place { tier, segment, offset, bytes }) => {
                let position = (tier as u64) << 47 | u64::from(segment) << 22 | offset as u64;
                position << 15 | (bytes as u64) << 2 | RECORD
            }
        }
    }

    fn decode(bits: u64) -> Self {
        match bits & 3 {
            ALIGNED_WORD => Self::Word(bits & !3),
            HALF_WORD => Self::Word((bits >> 32) * 0x1_0000_0001),
            RECORD => Self::Record(Place {
                tier: (bits >> 62) as usize,
                segment: (bits >> 37 & 0x1ff_ffff) as u32,
                offset: (bits >> 15 & 0x3f_ffff) as usize,
                bytes: (bits >> 2 & 0x1fff) as usize,
            }),
            _ => Self::Empty,
        }
    }
}

type Words = [AtomicU64; SLAB_SLOTS as usize];

/// The locations of all slots. Whoever sees a location also sees the record that it points to.
pub(super) struct Locations {
    words: Growing<Zeroed<Words>>,
    held: Growing<Zeroed<AtomicBool>>,
    slabs: AtomicUsize,
}

impl Locations {
    pub fn new() -> Self {
        Self { words: Growing::new(), held: Growing::new(), slabs: AtomicUsize::new(0) }
    }

    pub fn bytes(&self) -> usize {
        self.slabs.load(Relaxed) * size_of::<Words>()
    }

    pub fn holds(&self, slab: SlabId) -> bool {
        self.held.get(slab.0).is_some_and(|held| held.load(Acquire))
    }

    pub fn add_slab(&self, slab: SlabId) -> Result<()> {
        if slab.0 >= MAX_SLABS {
            return Err(slab.unavailable());
        }
        self.words.reach(slab.0, small_pages).map_err(no_memory)?;
        if self.held.reach(slab.0, small_pages).map_err(no_memory)?.swap(true, AcqRel) {
            return Err(slab.unavailable());
        }
        self.slabs.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Ends a slab that is held, and whose slots are all empty.
    pub fn remove_slab(&self, slab: SlabId) {
        if let Some((words, held)) = self.words.get(slab.0).zip(self.held.get(slab.0)) {
            // SAFETY: the words fill whole pages, and are zero already.
            unsafe { discard_memory(words.as_ptr().cast(), size_of_val(words)) };
            self.slabs.fetch_sub(usize::from(held.swap(false, AcqRel)), Relaxed);
        }
    }

    fn word(&self, slot: Slot) -> Option<&AtomicU64> {
        Some(&self.words.get(slot.slab().0)?[slot.index() as usize])
    }

    pub fn get(&self, slot: Slot) -> Location {
        Location::decode(self.word(slot).map_or(0, |word| word.load(Acquire)))
    }

    #[must_use]
    pub fn swap(&self, slot: Slot, new: Location) -> Location {
        Location::decode(self.word(slot).map_or(0, |word| word.swap(new.encode(), AcqRel)))
    }

    #[must_use]
    pub fn exchange(&self, slot: Slot, old: Location, new: Location) -> bool {
        let (old, new) = (old.encode(), new.encode());
        self.word(slot).is_some_and(|it| it.compare_exchange(old, new, AcqRel, Acquire).is_ok())
    }
}
