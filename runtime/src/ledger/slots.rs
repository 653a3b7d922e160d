//! Which slots of far memory are in use.
//!
//! Slots are handed out in address order from one open slab at a time, so a batch becomes few
//! writes. A slab opens again once enough of it is free, which bounds the waste.
//!
//! A slot is *unsettled* from [`Slots::take`] until the store acknowledges its write. Until then it
//! can be neither read nor reused, even if it is freed.
//!
//! `fork` freezes the slabs that exist. Nothing is written to them until they are thawed, when no
//! other process holds them.

use crate::fit;
use farmem_store::{MAX_SLABS, SLAB_SLOTS, SlabId, Slot};
use std::collections::VecDeque;

const SLOTS: usize = SLAB_SLOTS as usize;
const WORDS: usize = SLOTS / 64;

/// The slabs that one `fork` froze.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub u64);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Use {
    /// The store has no such slab, or is being asked for it or to release it.
    #[default]
    Absent,
    Open,
    Closed,
    Frozen(Generation),
}

#[derive(Clone, Default)]
struct Slab {
    used: [u64; WORDS],
    unsettled: [u64; WORDS],
    free: usize,
    state: Use,
}

#[derive(Default)]
pub struct Slots {
    /// Whether a write costs little more for being short, as in the embedded store.
    scatters: bool,
    slabs: Vec<Slab>,
    spare_ids: Vec<SlabId>,
    open: VecDeque<SlabId>,
    /// Free slots in open slabs, and how many of those are promised.
    available: usize,
    reserved: usize,
    used: usize,
    unsettled: usize,
    /// Whether a slab may be empty.
    has_empty: bool,
}

fn bit_of(slot: Slot) -> (usize, u64) {
    (slot.index() as usize / 64, 1 << (slot.index() % 64))
}

impl Slots {
    pub fn new(scatters: bool) -> Self {
        Self { scatters, ..Self::default() }
    }

    /// The free slots with which a slab opens again.
    fn reopen_free(&self) -> usize {
        if self.scatters { SLOTS / 32 } else { SLOTS / 4 }
    }

    fn slab(&mut self, id: SlabId) -> &mut Slab {
        &mut self.slabs[id.0 as usize]
    }

    fn ids(&self) -> impl Iterator<Item = SlabId> + use<> {
        (0..fit(self.slabs.len())).map(SlabId)
    }

    /// Slots that hold a page.
    pub fn used(&self) -> usize {
        self.used
    }

    /// Slots whose write is not yet acknowledged.
    pub fn unsettled(&self) -> usize {
        self.unsettled
    }

    pub fn metadata_bytes(&self) -> usize {
        size_of_val(self.slabs.as_slice())
    }

    /// How many more slots can be reserved.
    pub fn unreserved(&self) -> usize {
        self.available - self.reserved
    }

    /// Promises up to `count` slots to later calls of `take`, and says how many.
    pub fn reserve(&mut self, count: usize) -> usize {
        let granted = count.min(self.unreserved());
        self.reserved += granted;
        granted
    }

    /// Returns promised slots that were not taken.
    pub fn unreserve(&mut self, count: usize) {
        self.reserved -= count;
    }

    /// Takes from 1 to `most` consecutive slots that were reserved. Gives the first and the count.
    pub fn take(&mut self, most: usize) -> (Slot, usize) {
        let id = *self.open.front().expect("the slots were reserved");
        let slab = self.slab(id);
        let taken = |slab: &Slab, word: usize| slab.used[word] | slab.unsettled[word];
        let word = (0..WORDS).find(|&word| taken(slab, word) != !0).expect("an open slab has room");
        let first = word * 64 + taken(slab, word).trailing_ones() as usize;
        let mut end = first;
        while end < SLOTS.min(first + most) && taken(slab, end / 64) & 1 << (end % 64) == 0 {
            slab.used[end / 64] |= 1 << (end % 64);
            slab.unsettled[end / 64] |= 1 << (end % 64);
            end += 1;
        }
        let count = end - first;
        slab.free -= count;
        if slab.free == 0 {
            slab.state = Use::Closed;
            self.open.pop_front();
        }
        self.available -= count;
        self.reserved -= count;
        self.used += count;
        self.unsettled += count;
        (Slot::new(id, fit(first)), count)
    }

    /// Whether the store has acknowledged the slot's contents.
    pub fn is_settled(&self, slot: Slot) -> bool {
        let (word, bit) = bit_of(slot);
        self.slabs[slot.slab().0 as usize].unsettled[word] & bit == 0
    }

    /// Records that the store has acknowledged the slot.
    pub fn settle(&mut self, slot: Slot) {
        let (word, bit) = bit_of(slot);
        self.unsettled -= 1;
        let slab = self.slab(slot.slab());
        slab.unsettled[word] &= !bit;
        if slab.used[word] & bit == 0 {
            self.gain(slot.slab());
        }
    }

    /// Records that no page needs the slot any more.
    pub fn free(&mut self, slot: Slot) {
        let (word, bit) = bit_of(slot);
        self.used -= 1;
        let slab = self.slab(slot.slab());
        assert!(slab.used[word] & bit != 0, "{slot:?} was freed twice");
        slab.used[word] &= !bit;
        if slab.unsettled[word] & bit == 0 {
            self.gain(slot.slab());
        }
    }

    fn gain(&mut self, id: SlabId) {
        let slab = self.slab(id);
        slab.free += 1;
        let (free, state) = (slab.free, slab.state);
        self.has_empty |= free == SLOTS;
        if state == Use::Open {
            self.available += 1;
        }
        self.open_if(id, self.reopen_free());
    }

    fn open_if(&mut self, id: SlabId, least_free: usize) {
        let slab = self.slab(id);
        if slab.state == Use::Closed && slab.free >= least_free {
            slab.state = Use::Open;
            self.available += slab.free;
            self.open.push_back(id);
        }
    }

    /// Opens every slab that has any room, for when the store is full.
    pub fn open_all(&mut self) {
        self.ids().for_each(|id| self.open_if(id, 1));
    }

    /// A number for a new slab. Follow with `add_slab` or `retire_id`.
    pub fn spare_id(&mut self) -> Option<SlabId> {
        self.spare_ids.pop().or_else(|| {
            let id = Some(SlabId(fit(self.slabs.len()))).filter(|id| id.0 < MAX_SLABS)?;
            self.slabs.push(Slab::default());
            Some(id)
        })
    }

    /// Records a slab that the store has granted.
    pub fn add_slab(&mut self, id: SlabId) {
        *self.slab(id) = Slab { free: SLOTS, state: Use::Closed, ..Slab::default() };
        self.has_empty = true;
        self.open_if(id, 1);
    }

    /// Records that the store has no slab under this number.
    pub fn retire_id(&mut self, id: SlabId) {
        self.spare_ids.push(id);
    }

    /// Withdraws up to `most` empty slabs, while `keep` slots stay free. Release, then `retire_id`.
    pub fn withdraw_empty(&mut self, keep: usize, most: usize) -> Vec<SlabId> {
        let mut withdrawn = Vec::new();
        if !std::mem::take(&mut self.has_empty) {
            return withdrawn;
        }
        for id in self.ids() {
            let Slab { free, state, .. } = *self.slab(id);
            match state {
                _ if free < SLOTS => continue,
                _ if withdrawn.len() == most => {
                    self.has_empty = true;
                    break;
                }
                Use::Open if self.unreserved() >= SLOTS + keep => self.available -= SLOTS,
                Use::Frozen(_) => {}
                _ => {
                    self.has_empty = true;
                    continue;
                }
            }
            *self.slab(id) = Slab::default();
            withdrawn.push(id);
        }
        self.open.retain(|id| self.slabs[id.0 as usize].state == Use::Open);
        withdrawn
    }

    /// Freezes every slab that is not yet frozen, and says whether there was any.
    pub fn freeze(&mut self, generation: Generation) -> bool {
        assert_eq!((self.reserved, self.unsettled), (0, 0), "a write is under way");
        self.open.clear();
        self.available = 0;
        let writable =
            self.slabs.iter_mut().filter(|slab| matches!(slab.state, Use::Open | Use::Closed));
        writable.map(|slab| slab.state = Use::Frozen(generation)).count() > 0
    }

    /// Lets the slabs of `generation` be written again.
    pub fn thaw(&mut self, generation: Generation) {
        for id in self.ids() {
            if self.slab(id).state == Use::Frozen(generation) {
                self.slab(id).state = Use::Closed;
                self.open_if(id, self.reopen_free());
            }
        }
    }
}

#[cfg(test)]
#[path = "slots_tests.rs"]
mod tests;
