//! Seeded writes, reads and discards of pages of every kind, checked against a model.

use super::{Child, Client, Pages, slot};
use crate::{Op, PAGE_BYTES, Result, SLAB_SLOTS, SlabId, Slot, Store};
use fastrand::Rng;

const MAX_RUN_PAGES: u32 = 48;
const MAX_IN_FLIGHT: usize = 6;

/// Fills a page with what `seed` stands for: one word, noise, or something in between.
pub fn fill(page: &mut [u8], seed: u64) {
    let mut random = Rng::with_seed(seed);
    let word = [random.u64(..), random.u64(..) << 3, u64::MAX][random.usize(..3)];
    page.as_chunks_mut().0.fill(word.to_ne_bytes());
    match seed % 8 {
        0 => {}
        1 | 2 => random.fill(page),
        // Only zstd shrinks these.
        3 => {
            random.fill(page);
            page.iter_mut().for_each(|byte| *byte &= 15);
        }
        _ => random.fill(&mut page[..(seed >> 8) as usize % PAGE_BYTES]),
    }
}

/// What some slabs should hold.
pub struct Churn {
    first_slab: u32,
    /// For each slot, the seed of its page.
    seeds: Vec<Option<u64>>,
    random: Rng,
}

impl Churn {
    /// Allocates `slabs` slabs from `first_slab`.
    pub fn new(client: &mut Client, first_slab: u32, slabs: u32, seed: u64) -> Result<Self> {
        (first_slab..first_slab + slabs).try_for_each(|slab| client.0.allocate(SlabId(slab)))?;
        let seeds = vec![None; (slabs * SLAB_SLOTS) as usize];
        Ok(Self { first_slab, seeds, random: Rng::with_seed(seed) })
    }

    fn slabs(&self) -> std::ops::Range<u32> {
        let count = u32::try_from(self.seeds.len()).expect("too many slabs") / SLAB_SLOTS;
        self.first_slab..self.first_slab + count
    }

    fn seed(&mut self, slot: Slot) -> &mut Option<u64> {
        &mut self.seeds[(slot.0 - self.first_slab * SLAB_SLOTS) as usize]
    }

    /// Makes `rounds` rounds of a few requests at once. Panics on a wrong byte.
    pub fn run(&mut self, store: &dyn Store, client: &mut Client, rounds: usize) -> Result<()> {
        (0..rounds).try_for_each(|_| self.round(store, client))
    }

    fn round(&mut self, store: &dyn Store, client: &mut Client) -> Result<()> {
        let mut requests: Vec<(Op, Slot, u32, Pages)> = Vec::new();
        for _ in 0..self.random.usize(1..=MAX_IN_FLIGHT) {
            let pages = if self.random.bool() { 1 } else { self.random.u32(1..=MAX_RUN_PAGES) };
            let first = slot(self.random.u32(self.slabs()), self.random.u32(..=SLAB_SLOTS - pages));
            if requests
                .iter()
                .any(|(_, at, count, _)| first.0 < at.0 + count && at.0 < first.0 + pages)
            {
                continue;
            }
            let slots = (first.0..first.0 + pages).map(Slot);
            match self.random.u8(..8) {
                0 => {
                    store.discard(first, pages);
                    slots.for_each(|slot| *self.seed(slot) = None);
                }
                1..4 => {
                    let (mut buffer, kind) = (Pages::new(pages), self.random.u64(..12));
                    for (index, slot) in (0..).zip(slots) {
                        // Most runs are of one kind, as in a program.
                        let kind = if kind < 8 { kind } else { self.random.u64(..8) };
                        let seed = self.random.u64(..) << 3 | kind;
                        fill(buffer.page(index), *self.seed(slot).insert(seed));
                    }
                    requests.push((Op::Write, first, pages, buffer));
                }
                _ => requests.push((Op::Read, first, pages, Pages::new(pages))),
            }
        }
        // If the wait fails, the lane may still be using the buffers.
        let requests = std::mem::ManuallyDrop::new(requests);
        for (op, first, _, buffer) in requests.iter() {
            // SAFETY: the buffers are freed only after their completions.
            unsafe { client.0.submit(buffer.request(0, *op, *first)) };
        }
        let done = client.finish(requests.len())?;
        let requests = std::mem::ManuallyDrop::into_inner(requests);
        done.into_iter().try_for_each(|it| it.result)?;
        for (_, first, pages, mut buffer) in requests.into_iter().filter(|it| it.0 == Op::Read) {
            self.compare(first, pages, &mut buffer);
        }
        Ok(())
    }

    fn compare(&mut self, first: Slot, pages: u32, buffer: &mut Pages) {
        let mut expected = [0; PAGE_BYTES];
        for index in 0..pages {
            let Some(seed) = *self.seed(Slot(first.0 + index)) else { continue };
            fill(&mut expected, seed);
            assert!(buffer.page(index) == expected, "page {index} from {first:?} is wrong");
        }
    }

    /// Reads every slot. Panics on a wrong byte.
    pub fn verify(&mut self, client: &mut Client) -> Result<()> {
        for first in self.slabs().flat_map(super::client::runs) {
            let mut buffer = client.transfer(Op::Read, first, Pages::new(crate::MAX_RUN_PAGES))?;
            self.compare(first, crate::MAX_RUN_PAGES, &mut buffer);
        }
        Ok(())
    }
}

pub(super) fn pages_of_every_kind(store: &dyn Store, parent: &mut Client) -> Result<()> {
    let mut before = Churn::new(parent, 0, 1, 1)?;
    before.run(store, parent, 120)?;
    let child = Child::fork(store.prepare_fork()?, |store, child| {
        let mut own = Churn::new(child, 1, 1, 2)?;
        own.run(store, child, 40)?;
        before.verify(child)?;
        own.verify(child)
    });
    before.verify(parent)?;
    store.discard(slot(0, 0), SLAB_SLOTS);
    let mut after = Churn::new(parent, 1, 1, 3)?;
    after.run(store, parent, 80)?;
    child.run(parent)?;
    after.verify(parent)
}
