//! Which slots of far memory are in use.
//!
//! A worker leases slabs for one batch, and takes their slots in address order, so a batch becomes few
//! writes. A slab opens again once enough of it is free, which bounds the waste. Taking, freeing and
//! reading a slot need no lock. The one lock here is taken twice a batch, and when a slab opens or
//! empties; nothing under it scans the slabs, but for `fork` and a store that has become full.
//!
//! `fork` freezes the slabs that exist. Nothing is written to them until they are thawed, when no
//! other process holds them.

mod fork_refcounts;
mod leaving;
mod slab;
#[cfg(test)]
mod tests;

use crate::locks::{TimedMutex, lock};
use crate::{AtomicU64, AtomicUsize, Ordering};
use Ordering::{Relaxed, SeqCst};
use farmem_pages::fit;
use farmem_policy::tuning::slots::{EMBEDDED_REOPEN_SHARE, REOPEN_SHARE};
use farmem_store::{MAX_SLABS, SLAB_SLOTS, SlabId, Slot, Store};
use fork_refcounts::ForkRefcounts;
use std::collections::BTreeSet;
use std::sync::{Mutex, OnceLock};

const SLOTS: usize = SLAB_SLOTS as usize;
/// Slabs are kept in a tree of three levels, so that growing moves none.
const LEAF_SLABS: usize = 64;
const BRANCHES: usize = 256;
const _: () = assert!(LEAF_SLABS * BRANCHES * BRANCHES == MAX_SLABS as usize);

/// The slabs that one `fork` froze.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Generation(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    /// The store has no such slab, or is being asked for it or to release it.
    Absent,
    Open,
    Leased,
    Closed,
    Frozen(Generation),
}

struct Slab {
    bits: slab::SlotBits<{ SLOTS / 32 }>,
    /// Taken only under the lock of the sets.
    state: Mutex<Use>,
}

type Branch<T> = Box<[OnceLock<T>]>;

fn branch<T>() -> Branch<T> {
    std::iter::repeat_with(OnceLock::new).take(BRANCHES).collect()
}

#[derive(Default)]
struct Sets {
    /// The slabs that are open or leased.
    open: BTreeSet<SlabId>,
    /// Every slab that is empty, and some that have been used since.
    empty: BTreeSet<SlabId>,
    /// The slabs that the store wants back. They never open again.
    leaving: BTreeSet<SlabId>,
    spare_ids: BTreeSet<SlabId>,
    /// Every number below this has been used.
    next_id: u32,
}

/// The slabs that one worker may take slots from, each with how many.
#[derive(Default)]
pub struct Lease(Vec<(SlabId, usize)>);

pub struct Slots {
    tree: Branch<Branch<Box<[Slab]>>>,
    sets: TimedMutex<Sets>,
    forks: Mutex<ForkRefcounts>,
    /// The free slots with which a slab usually opens again, and with which it does now.
    usual_reopen_slots: usize,
    reopen_slots: AtomicUsize,
    used: AtomicUsize,
    unacknowledged: AtomicUsize,
    leaves: AtomicUsize,
    /// The size of the set of leaving slabs.
    leaving: AtomicUsize,
}

impl Slots {
    pub fn new(embedded: bool) -> Self {
        let usual_reopen_slots =
            (SLAB_SLOTS / if embedded { EMBEDDED_REOPEN_SHARE } else { REOPEN_SHARE }) as usize;
        let (sets, forks, used, unacknowledged, leaves, leaving) = Default::default();
        let reopen_slots = AtomicUsize::new(usual_reopen_slots);
        Self {
            tree: branch(),
            sets,
            forks,
            usual_reopen_slots,
            reopen_slots,
            used,
            unacknowledged,
            leaves,
            leaving,
        }
    }

    fn slab(&self, id: SlabId) -> &Slab {
        let (leaf, index) = (id.0 as usize / LEAF_SLABS, id.0 as usize % LEAF_SLABS);
        let make = || {
            self.leaves.fetch_add(1, Relaxed);
            let absent = || Slab { bits: slab::SlotBits::new(), state: Mutex::new(Use::Absent) };
            std::iter::repeat_with(absent).take(LEAF_SLABS).collect()
        };
        &self.tree[leaf / BRANCHES].get_or_init(branch)[leaf % BRANCHES].get_or_init(make)[index]
    }

    /// Slots that hold a page.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Slots whose write is under way.
    pub fn unacknowledged(&self) -> usize {
        self.unacknowledged.load(SeqCst)
    }

    pub fn metadata_bytes(&self) -> usize {
        self.leaves.load(Relaxed) * LEAF_SLABS * size_of::<Slab>()
    }

    pub fn locked_ns(&self) -> u64 {
        self.sets.held_ns()
    }

    /// The free slots of open slabs, counted only as far as `enough`.
    fn count_free(&self, sets: &Sets, enough: usize) -> usize {
        let mut count = 0;
        let _ = sets.open.iter().any(|&id| {
            count += self.slab(id).bits.free_slots();
            count >= enough
        });
        count
    }

    pub fn has_free(&self, slots: usize) -> bool {
        self.sets.with(|sets| self.count_free(sets, slots) >= slots)
    }

    /// Leases slabs for up to `count` slots. Says for how many, and whether `ready` slots are free in all.
    pub fn lease(&self, count: usize, ready: usize, lease: &mut Lease) -> (usize, bool) {
        self.sets.with(|sets| {
            let mut leased = 0;
            for &id in &sets.open {
                let slab = self.slab(id);
                if leased >= count {
                    break;
                } else if std::mem::replace(&mut *lock(&slab.state), Use::Leased) == Use::Open {
                    let free = slab.bits.free_slots();
                    lease.0.push((id, free));
                    leased += free;
                }
            }
            (leased.min(count), self.count_free(sets, ready) >= ready)
        })
    }

    /// Takes from 1 to `most` consecutive slots of a lease. Gives the first and the count.
    pub fn take(&self, lease: &mut Lease, most: usize) -> (Slot, usize) {
        let (id, left) =
            lease.0.iter_mut().find(|(_, left)| *left > 0).expect("the slots were leased");
        let taken = self.slab(*id).bits.take(most.min(*left));
        *left -= taken.len();
        self.used.fetch_add(taken.len(), Relaxed);
        self.unacknowledged.fetch_add(taken.len(), SeqCst);
        (Slot::new(*id, fit(taken.start)), taken.len())
    }

    pub fn end_lease(&self, lease: &mut Lease) {
        self.sets.with(|sets| {
            for (id, left) in lease.0.drain(..) {
                let stays_open = left > 0 && !sets.leaving.contains(&id);
                *lock(&self.slab(id).state) = if stays_open { Use::Open } else { Use::Closed };
                if !stays_open {
                    sets.open.remove(&id);
                }
                self.review(sets, id);
            }
        });
    }

    /// Whether the store has acknowledged the slot's contents.
    pub fn is_readable(&self, slot: Slot) -> bool {
        self.slab(slot.slab()).bits.is_readable(slot.index() as usize)
    }

    /// Records that the store has acknowledged `count` slots from `first`.
    pub fn acknowledge(&self, first: Slot, count: usize, store: &dyn Store) {
        let (id, slab) = (first.slab(), self.slab(first.slab()));
        for index in (first.index()..).take(count) {
            let discard = || store.discard(Slot::new(id, index), 1);
            self.note_gain(id, slab.bits.acknowledge(index as usize, discard));
        }
        self.unacknowledged.fetch_sub(count, SeqCst);
    }

    /// Records that no page needs these slots any more.
    pub fn free(&self, slots: impl IntoIterator<Item = Slot>, store: &dyn Store) {
        let mut count = 0;
        for slot in slots {
            let (id, discard) = (slot.slab(), || store.discard(slot, 1));
            self.note_gain(id, self.slab(id).bits.free(slot.index() as usize, discard));
            count += 1;
        }
        if count > 0 {
            self.used.fetch_sub(count, Relaxed);
        }
    }

    fn note_gain(&self, id: SlabId, free_slots: Option<usize>) {
        if free_slots.is_some_and(|free| {
            [SLOTS, self.usual_reopen_slots, self.reopen_slots.load(Relaxed)].contains(&free)
        }) {
            self.sets.with(|sets| self.review(sets, id));
        }
    }

    /// Opens a slab if it has enough room, and notes if it is empty.
    fn review(&self, sets: &mut Sets, id: SlabId) {
        let slab = self.slab(id);
        let (free, mut state) = (slab.bits.free_slots(), lock(&slab.state));
        if *state == Use::Closed
            && free >= self.reopen_slots.load(Relaxed)
            && !sets.leaving.contains(&id)
        {
            *state = Use::Open;
            sets.open.insert(id);
        }
        if free == SLOTS && *state != Use::Absent {
            sets.empty.insert(id);
        }
    }

    /// While the store is `full`, every slab that has any room is open.
    pub fn set_full(&self, full: bool) {
        let slots = if full { 1 } else { self.usual_reopen_slots };
        if self.reopen_slots.swap(slots, Relaxed) > slots {
            self.sets.with(|sets| (0..sets.next_id).for_each(|id| self.review(sets, SlabId(id))));
        }
    }

    /// A number for a new slab. Follow with `add_slab` or `retire_id`.
    pub fn spare_id(&self) -> Option<SlabId> {
        let id = self.sets.with(|sets| {
            sets.spare_ids.pop_first().or_else(|| {
                let id = Some(SlabId(sets.next_id)).filter(|id| id.0 < MAX_SLABS)?;
                sets.next_id += 1;
                Some(id)
            })
        });
        // Its part of the tree is made now, outside the lock.
        id.inspect(|&id| _ = self.slab(id))
    }

    /// Records a slab that the store has granted.
    pub fn add_slab(&self, id: SlabId) {
        self.sets.with(|sets| {
            *lock(&self.slab(id).state) = Use::Closed;
            self.review(sets, id);
        });
    }

    /// Records that the store has no slab under this number.
    pub fn retire_id(&self, id: SlabId) {
        self.sets.with(|sets| sets.spare_ids.insert(id));
    }

    /// Withdraws an empty slab, if that leaves `keep` slots free. Release it, then `retire_id`.
    pub fn withdraw_empty(&self, keep: usize) -> Option<SlabId> {
        self.sets.with(|sets| {
            sets.empty.first()?;
            let has_spare = self.count_free(sets, SLOTS + keep) >= SLOTS + keep;
            let mut below = SlabId(u32::MAX);
            while let Some(&id) = sets.empty.range(..below).next_back() {
                let (slab, mut state) = (self.slab(id), lock(&self.slab(id).state));
                below = id;
                if slab.bits.free_slots() < SLOTS {
                    sets.empty.remove(&id);
                } else if matches!(*state, Use::Frozen(_))
                    || *state == Use::Open && has_spare
                    || *state == Use::Closed && sets.leaving.contains(&id)
                {
                    self.leaving.fetch_sub(sets.leaving.remove(&id).into(), Relaxed);
                    *state = Use::Absent;
                    sets.empty.remove(&id);
                    sets.open.remove(&id);
                    return Some(id);
                }
            }
            None
        })
    }

    /// Freezes every slab that is not yet frozen.
    pub fn freeze(&self) {
        self.thaw();
        let mut forks = lock(&self.forks);
        let generation = forks.next_generation();
        if self
            .change_all(|state| matches!(state, Use::Open | Use::Closed), Use::Frozen(generation))
        {
            forks.watch(generation);
        }
    }

    /// Takes back the frozen slabs that no relative holds any more.
    pub fn thaw(&self) {
        lock(&self.forks).collect(|generation| {
            self.change_all(|state| state == Use::Frozen(generation), Use::Closed);
        });
    }

    /// Adjusts to being a forked child's copy.
    pub fn descend(&self) {
        lock(&self.forks).descend();
    }

    /// Puts the slabs whose state is `chosen` into the state `next`. Says whether there was any.
    fn change_all(&self, chosen: impl Fn(Use) -> bool, next: Use) -> bool {
        let change = |sets: &mut Sets, id| {
            let state = &self.slab(id).state;
            let is_chosen = chosen(*lock(state));
            if is_chosen {
                *lock(state) = next;
                sets.open.remove(&id);
                self.review(sets, id);
            }
            is_chosen
        };
        let ids = (0..self.sets.with(|sets| sets.next_id)).map(SlabId);
        ids.filter(|&id| self.sets.with(|sets| change(sets, id))).count() > 0
    }
}
