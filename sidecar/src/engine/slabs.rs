//! From pages of the flat address space to slots of the store.

use crate::link::Span;
use farmem_store::{MAX_SLABS, SLAB_SLOTS, SlabId, Slot};

/// The slabs of the flat address space. Each has two numbers in the store: one to begin with, and
/// one to move to when the sidecar dies.
pub const FLAT_SLABS: usize = MAX_SLABS as usize / 2;
const PAGES: u64 = SLAB_SLOTS as u64;

#[derive(Clone, Default)]
struct Slab {
    written: [u64; SLAB_SLOTS as usize / 64],
    moved: bool,
}

/// Knows which pages were ever written. The others read as zeros, without asking the store.
#[derive(Default)]
pub struct Slabs(Vec<Slab>);

/// The flat slab of `page`, and the slot within it.
#[expect(clippy::cast_possible_truncation, reason = "flat slabs are below FLAT_SLABS")]
pub fn locate(page: u64) -> (u32, u32) {
    ((page / PAGES) as u32, (page % PAGES) as u32)
}

impl Slabs {
    fn entry(&mut self, flat: u32) -> &mut Slab {
        if self.0.len() <= flat as usize {
            self.0.resize(flat as usize + 1, Slab::default());
        }
        &mut self.0[flat as usize]
    }

    pub fn id(&self, flat: u32) -> SlabId {
        SlabId(2 * flat + u32::from(self.0.get(flat as usize).is_some_and(|slab| slab.moved)))
    }

    pub fn slot(&self, page: u64) -> Slot {
        let (flat, index) = locate(page);
        Slot::new(self.id(flat), index)
    }

    pub fn set_moved(&mut self, flat: u32) {
        self.entry(flat).moved = true;
    }

    pub fn is_written(&self, flat: u32, index: u32) -> bool {
        let word = self.0.get(flat as usize).map_or(0, |slab| slab.written[index as usize / 64]);
        word >> (index % 64) & 1 == 1
    }

    pub fn set_written(&mut self, span: Span) {
        for (flat, index) in span.pages().map(locate) {
            self.entry(flat).written[index as usize / 64] |= 1 << (index % 64);
        }
    }

    /// Makes whole slabs read as zeros again.
    pub fn discard(&mut self, span: Span) {
        for (flat, _) in span.pages().step_by(SLAB_SLOTS as usize).map(locate) {
            self.entry(flat).written.fill(0);
        }
    }
}
