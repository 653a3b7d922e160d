//! The slots of one slab, which any worker may free without a lock.
//!
//! ```text
//! Free ──take──► Used + Writing ──acknowledge──► Used ──free──► Free
//!                      └─────────free──► Writing ──acknowledge──► Free
//! ```
//!
//! Only the holder of the slab's lease takes slots. A slot's two bits share a word, so of the worker
//! that frees it and the one that acknowledges its write, exactly one finds that it is the last.

use super::{AtomicU64, AtomicUsize, Ordering};

const WORD_SLOTS: usize = 32;
/// A word's low half says which slots are used, and its high half which are being written.
const USED: u64 = 1;
const WRITING: u64 = 1 << WORD_SLOTS;

/// The state of `32 * WORDS` slots.
pub struct SlotBits<const WORDS: usize> {
    words: [AtomicU64; WORDS],
    /// Never more than the slots that are free.
    free: AtomicUsize,
}

impl<const WORDS: usize> SlotBits<WORDS> {
    const SLOTS: usize = WORDS * WORD_SLOTS;

    /// Every slot is free.
    pub fn new() -> Self {
        Self {
            words: std::array::from_fn(|_| AtomicU64::new(0)),
            free: AtomicUsize::new(Self::SLOTS),
        }
    }

    pub fn free_slots(&self) -> usize {
        // Acquire: pairs with the Release in `clear`, so that `take` finds as many.
        self.free.load(Ordering::Acquire)
    }

    /// One bit for each slot of a word that is not free.
    fn taken(&self, word: usize) -> u64 {
        // Acquire: pairs with the Release in `clear`, after which a slot may be written.
        let bits = self.words[word].load(Ordering::Acquire);
        (bits | bits >> WORD_SLOTS) % WRITING
    }

    /// Takes from 1 to `most` consecutive slots, of at least `most` that `free_slots` counted.
    pub fn take(&self, most: usize) -> std::ops::Range<usize> {
        let has_room =
            |word| Some((word, self.taken(word))).filter(|&(_, taken)| taken != WRITING - 1);
        let (word, taken) = (0..WORDS).find_map(has_room).expect("a leased slab has room");
        let first = word * WORD_SLOTS + taken.trailing_ones() as usize;
        let (mut end, limit) = (first, Self::SLOTS.min(first + most));
        while end < limit {
            let (word, shift) = (end / WORD_SLOTS, end % WORD_SLOTS);
            let free = ((self.taken(word) | WRITING) >> shift).trailing_zeros() as usize;
            if free == 0 {
                break;
            }
            let count = free.min(limit - end);
            // Relaxed: others learn of the slots through a page's word, which orders this too.
            self.words[word]
                .fetch_or((((1 << count) - 1) << shift) * (USED | WRITING), Ordering::Relaxed);
            end += count;
        }
        self.free.fetch_sub(end - first, Ordering::Relaxed);
        first..end
    }

    /// Whether the store has acknowledged the slot's contents.
    pub fn is_readable(&self, index: usize) -> bool {
        // Acquire: pairs with the Release in `clear`, which follows the write.
        self.words[index / WORD_SLOTS].load(Ordering::Acquire) & WRITING << (index % WORD_SLOTS)
            == 0
    }

    /// Records that no page needs the slot. See `clear` for the rest.
    pub fn free(&self, index: usize, discard: impl FnOnce()) -> Option<usize> {
        self.clear(index, USED, WRITING, discard)
    }

    /// Records that the store has the slot's contents. See `clear` for the rest.
    pub fn acknowledge(&self, index: usize, discard: impl FnOnce()) -> Option<usize> {
        self.clear(index, WRITING, USED, discard)
    }

    /// Clears a slot's `own` bit. If that frees it, first calls `discard`, and gives the free slots.
    fn clear(&self, index: usize, own: u64, other: u64, discard: impl FnOnce()) -> Option<usize> {
        let word = &self.words[index / WORD_SLOTS];
        let (own, other) = (own << (index % WORD_SLOTS), other << (index % WORD_SLOTS));
        let leave_to_other = |bits: u64| {
            assert!(bits & own != 0, "slot {index} was given up twice");
            (bits & other != 0).then_some(bits & !own)
        };
        word.fetch_update(Ordering::AcqRel, Ordering::Acquire, leave_to_other).err()?;
        discard();
        word.fetch_and(!own, Ordering::Release);
        Some(self.free.fetch_add(1, Ordering::Release) + 1)
    }
}
