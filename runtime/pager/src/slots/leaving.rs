//! The slabs that must be emptied and released, because their server drains.

use super::{Relaxed, Slots, Use, lock};
use farmem_store::SlabId;

/// A pass over the pages empties this share of the leaving slabs, but at least so many.
const PASS_SHARE: usize = 8;
const LEAST_PASS_SLABS: usize = 64;

impl Slots {
    /// Stops handing out the slots of these slabs. Each is withdrawn as soon as it is empty.
    pub fn mark_leaving(&self, slabs: &[SlabId]) {
        for &id in slabs {
            self.sets.with(|sets| {
                let mut state = lock(&self.slab(id).state);
                if *state == Use::Open {
                    *state = Use::Closed;
                    sets.open.remove(&id);
                }
                let is_new = *state != Use::Absent && sets.leaving.insert(id);
                self.leaving.fetch_add(is_new.into(), Relaxed);
            });
        }
    }

    pub fn has_leaving(&self) -> bool {
        self.leaving.load(Relaxed) > 0
    }

    /// The leaving slabs to empty next, in order.
    pub fn next_leaving(&self) -> Vec<SlabId> {
        self.sets.with(|sets| {
            let count = LEAST_PASS_SLABS.max(sets.leaving.len() / PASS_SHARE);
            sets.leaving.iter().take(count).copied().collect()
        })
    }
}
