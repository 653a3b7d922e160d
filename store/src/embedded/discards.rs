//! The slots of one slab that nobody wants, and giving their memory back to the kernel.
//!
//! Removing memory must not overlap a write of the same slot. A writer clears its slots' marks and then
//! looks at `removing`; the remover sets `removing` and then takes the marks. All four are `SeqCst`, so
//! either the remover leaves those slots alone, or the writer sees it and waits.

use crate::mapping::advise;
use crate::{PAGE_BYTES, SLAB_SLOTS};
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

const WORDS: usize = SLAB_SLOTS as usize / 64;
/// Fewer slots than this are likely to be written again soon, and are not worth a slab's huge pages.
const MIN_REMOVED_SLOTS: u32 = SLAB_SLOTS / 4;

#[derive(Default)]
pub struct Discards {
    /// The slots that have memory and no contents.
    marks: [AtomicU64; WORDS],
    removing: AtomicBool,
    /// Whether the slab was allocated or written since the last [`age`](Self::age).
    recent: AtomicBool,
    /// Whether a relative may still want what this process has discarded.
    frozen: AtomicBool,
}

impl Discards {
    /// The words that cover `slots`, each with their bits in it.
    fn words(&self, slots: Range<u32>) -> impl Iterator<Item = (&AtomicU64, u64)> {
        let words = (0..).zip(&self.marks).skip(slots.start as usize / 64);
        words.take_while(move |(word, _)| word * 64 < slots.end).map(move |(word, marks)| {
            let below = |end: u32| !u64::MAX.unbounded_shl(end.saturating_sub(word * 64));
            (marks, below(slots.end) & !below(slots.start))
        })
    }

    /// Starts over, for a slab that has just been allocated.
    pub fn reset(&self) {
        self.mark(0..SLAB_SLOTS);
        self.recent.store(true, Relaxed);
        self.frozen.store(false, Relaxed);
    }

    pub fn mark(&self, slots: Range<u32>) {
        self.words(slots).for_each(|(marks, bits)| _ = marks.fetch_or(bits, SeqCst));
    }

    /// Keeps all of the slab's memory until its next write, which shows that no relative holds it.
    pub fn freeze(&self) {
        self.frozen.store(true, Relaxed);
    }

    /// Announces a write of `slots`. If this gives true, it must wait for [`remove`](Self::remove).
    #[must_use]
    pub fn begin_write(&self, slots: Range<u32>) -> bool {
        self.recent.store(true, Relaxed);
        self.frozen.store(false, Relaxed);
        self.words(slots).for_each(|(marks, bits)| _ = marks.fetch_and(!bits, SeqCst));
        self.removing.load(SeqCst)
    }

    /// Says whether the slab has much to give back, and went unwritten since the last call.
    pub fn age(&self) -> bool {
        let marked = || self.marks.iter().map(|it| it.load(Relaxed).count_ones()).sum::<u32>();
        !self.recent.swap(false, Relaxed)
            && !self.frozen.load(Relaxed)
            && marked() >= MIN_REMOVED_SLOTS
    }

    /// Frees the memory of the marked slots.
    ///
    /// # Safety
    /// The slab is at `base`, and the caller holds the lock that writers wait for.
    pub unsafe fn remove(&self, base: usize) {
        if self.recent.load(Relaxed) || self.frozen.load(Relaxed) {
            return;
        }
        self.removing.store(true, SeqCst);
        let marks = self.marks.each_ref().map(|marks| marks.swap(0, SeqCst));
        let is_marked: [_; WORDS * 64] =
            std::array::from_fn(|i| marks[i / 64] >> (i % 64) & 1 == 1);
        let mut start = base;
        for run in is_marked.chunk_by(bool::eq) {
            if run[0] {
                // SAFETY: nobody wants these slots, and nobody writes them until we are done.
                unsafe { advise(start, run.len() * PAGE_BYTES, libc::MADV_REMOVE) };
            }
            start += run.len() * PAGE_BYTES;
        }
        self.removing.store(false, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use crate::conformance::Client;
    use crate::embedded::{Embedded, connect};
    use crate::{PAGE_BYTES, SLAB_SLOTS, SlabId, Slot, Store};
    use farmem_sys::Extent;

    const KEPT: [u32; 4] = [0, 63, 64, 700];

    fn slot(slab: u32, index: u32) -> Slot {
        Slot::new(SlabId(slab), index)
    }

    /// Counts the pages of a slab that have memory.
    fn counter(client: &Client, slab: u32) -> impl Fn() -> usize + use<> {
        let start = client.0.address_of(slot(slab, 0)).unwrap() as usize;
        move || {
            let mut present = [0; SLAB_SLOTS as usize];
            let extent = Extent { start, bytes: present.len() * PAGE_BYTES };
            farmem_sys::memory::find_present(extent, &mut present).unwrap();
            present.into_iter().map(usize::from).sum()
        }
    }

    #[test]
    fn unwanted_memory_goes_back_and_the_rest_stays() {
        let connection = connect();
        let (store, mut client) = (connection.store, Client(connection.lane));
        client.add_slab(0, 1).unwrap();
        drop(store.prepare_fork().unwrap());
        (1..3).for_each(|slab| client.add_slab(slab, 1).unwrap());
        let [frozen, sparse, released] = [0, 1, 2].map(|slab| counter(&client, slab));
        (0..2).for_each(|slab| store.discard(slot(slab, 0), SLAB_SLOTS));
        KEPT.iter().for_each(|&index| client.write(slot(1, index), 1, 2).unwrap());
        client.0.release(SlabId(2));

        client.until("memory goes back", || sparse() == KEPT.len() && released() == 0).unwrap();
        KEPT.iter().for_each(|&index| client.expect(slot(1, index), 1, 2).unwrap());
        // A relative may still read the slab that the fork froze, until a write shows otherwise.
        client.expect_slab(0, 1).unwrap();
        client.write(slot(0, 5), 1, 3).unwrap();
        client.until("the thawed slab is trimmed", || frozen() == 1).unwrap();
        client.expect(slot(0, 5), 1, 3).unwrap();
    }

    #[test]
    fn a_write_that_races_with_a_removal_is_kept() {
        let store = Embedded::new();
        let (slabs, mut client) = (&store.0, Client(store.lane()));
        client.0.allocate(SlabId(0)).unwrap();
        let base = client.0.address_of(slot(0, 0)).unwrap() as usize;
        let discards = slabs.discards(SlabId(0)).unwrap();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for version in 1..20_000 {
                    store.discard(slot(0, 0), SLAB_SLOTS);
                    client.write(slot(0, 1000), 1, version).unwrap();
                    client.expect(slot(0, 1000), 1, version).unwrap();
                }
            });
            while !writer.is_finished() {
                discards.age();
                let _sites = slabs.sites();
                // SAFETY: the slab is held, and so is the lock.
                unsafe { discards.remove(base) };
            }
        });
    }
}
