//! A store that does all that its interface allows, and checks that the pager keeps its side.

use super::scheduler::{elapsed, pause, sleep};
use super::{GARBAGE, Tag, load, one_in, store};
use farmem_store::{Completion, Error, ErrorKind, Lane, LaneKind, Op, Request, Result, Store};
use farmem_store::{Heir, MAX_RUN_PAGES, PAGE_BYTES, SLAB_BYTES, SLAB_SLOTS, SlabId, Slot};
use farmem_sys::{Extent, memory};
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

/// What a slot holds, besides a tag.
const FREE: Tag = GARBAGE + 1;
const WRITING: Tag = GARBAGE + 2;
const LOST: Tag = GARBAGE + 3;

/// How the store behaves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Behaviour {
    /// Whether it answers at once, and its slots can be read in place.
    pub embedded: bool,
    /// A request takes from one to two times this.
    pub latency: Duration,
    /// One request in so many takes a hundred times as long.
    pub straggler_odds: u32,
    pub allocation_time: Duration,
    pub most_slabs: Option<usize>,
}

struct Slab {
    slots: Box<[Tag]>,
    /// Where the embedded store has its pages.
    address: Option<usize>,
}

impl Drop for Slab {
    fn drop(&mut self) {
        if let Some(start) = self.address {
            // SAFETY: the mapping is this slab's.
            let _ = unsafe { memory::munmap(Extent { start, bytes: SLAB_BYTES }) };
        }
    }
}

#[derive(Default)]
pub struct Contents {
    pub behaviour: Behaviour,
    slabs: Vec<Option<Slab>>,
    pub slab_count: usize,
    /// The slots that were written and have not been discarded.
    pub used_slots: usize,
    /// Whether the last allocation was refused.
    pub is_full: bool,
    pub has_lost: bool,
}

impl Contents {
    fn slab(&mut self, id: SlabId) -> Option<&mut Slab> {
        self.slabs.get_mut(id.0 as usize)?.as_mut()
    }

    fn slots(&mut self, first: Slot, pages: u32) -> Option<&mut [Tag]> {
        Some(&mut self.slab(first.slab())?.slots[first.index() as usize..][..pages as usize])
    }

    /// Loses one in `odds` of the pages.
    pub fn lose_pages(&mut self, odds: u32) {
        let slots = self.slabs.iter_mut().flatten().flat_map(|slab| &mut slab.slots);
        for slot in slots.filter(|slot| **slot < GARBAGE && one_in(odds)) {
            (*slot, self.has_lost) = (LOST, true);
        }
    }

    fn read(&mut self, request: &Request) -> Result<()> {
        let slots = self.slots(request.first, request.pages).map(|slots| &*slots);
        let may_fail = |slot: &Tag| *slot == LOST || *slot == FREE && one_in(2);
        let slots = slots.filter(|slots| !slots.iter().any(may_fail));
        for index in 0..request.pages as usize {
            let tag = slots.map_or(GARBAGE, |slots| slots[index].min(GARBAGE));
            // SAFETY: the buffer is the lane's until the completion.
            unsafe { store(request.buffer as usize + index * PAGE_BYTES, tag) };
        }
        let failure = || Error::new(ErrorKind::Corrupt, "a simulated page is gone", "none");
        slots.map(drop).ok_or_else(failure)
    }

    fn finish_write(&mut self, request: &Request) {
        let slab = self.slab(request.first.slab()).expect("a slab is held while it is written");
        for (index, at) in
            (request.first.index() as usize..).take(request.pages as usize).enumerate()
        {
            let page = request.buffer as usize + index * PAGE_BYTES;
            // SAFETY: the buffer is the lane's until the completion, and the slab's pages are its own.
            unsafe {
                slab.slots[at] = load(page);
                slab.address.inspect(|start| store(start + at * PAGE_BYTES, load(page)));
                store(page, GARBAGE);
            }
        }
    }
}

#[derive(Clone, Default)]
pub struct FakeStore(Arc<Mutex<Contents>>);

impl FakeStore {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().expect("no check has failed")
    }
}

impl Store for FakeStore {
    fn open_lane(&self, _: LaneKind) -> Result<Box<dyn Lane>> {
        Ok(Box::new(FakeLane { store: self.clone(), in_flight: Vec::with_capacity(4096) }))
    }

    fn prepare_fork(&self) -> Result<Box<dyn Heir>> {
        Err(Error::new(ErrorKind::Config, "a simulated store has no heir", "do not ask for one"))
    }

    fn discard(&self, first: Slot, pages: u32) {
        let mut contents = self.contents();
        contents.used_slots -= pages as usize;
        let slab = contents.slab(first.slab()).expect("a discarded slot's slab is held");
        for at in (first.index() as usize..).take(pages as usize) {
            let before = std::mem::replace(&mut slab.slots[at], FREE);
            assert!(before != FREE && before != WRITING, "{first:?} was discarded out of turn");
            // SAFETY: the slab's pages are its own.
            slab.address.inspect(|start| unsafe { store(start + at * PAGE_BYTES, GARBAGE) });
        }
    }
}

struct FakeLane {
    store: FakeStore,
    /// Each with when it is due, and its result if it was served on arrival.
    in_flight: Vec<(Request, Duration, Option<Result<()>>)>,
}

impl Lane for FakeLane {
    fn allocate(&mut self, id: SlabId) -> Result<()> {
        let time = self.store.contents().behaviour.allocation_time;
        sleep(time);
        let contents = &mut *self.store.contents();
        assert!(contents.slab(id).is_none(), "{id:?} was allocated twice");
        contents.is_full =
            contents.behaviour.most_slabs.is_some_and(|it| contents.slab_count >= it);
        if contents.is_full {
            return Err(Error::new(ErrorKind::Full, "the simulated store is full", "none"));
        }
        let map = || memory::map_anonymous(SLAB_BYTES).expect("memory for a slab");
        let (index, address) = (id.0 as usize, contents.behaviour.embedded.then(map));
        contents.slabs.resize_with(contents.slabs.len().max(index + 1), || None);
        contents.slabs[index] = Some(Slab { slots: [FREE; SLAB_SLOTS as usize].into(), address });
        contents.slab_count += 1;
        Ok(())
    }

    fn release(&mut self, id: SlabId) {
        pause();
        let mut contents = self.store.contents();
        let slab = contents.slabs[id.0 as usize].take().expect("a released slab is held");
        assert!(slab.slots.iter().all(|&slot| slot == FREE), "{id:?} was released with pages");
        contents.slab_count -= 1;
    }

    unsafe fn submit(&mut self, request: Request) {
        assert!((1..=MAX_RUN_PAGES).contains(&request.pages));
        pause();
        let mut contents = self.store.contents();
        if request.op == Op::Write {
            contents.used_slots += request.pages as usize;
            let slots = contents.slots(request.first, request.pages).expect("its slab is held");
            assert!(slots.iter().all(|&slot| slot == FREE), "{request:?} overwrites a page");
            slots.fill(WRITING);
        }
        let Behaviour { latency, straggler_odds, .. } = contents.behaviour;
        let time =
            latency.mul_f32(1.0 + fastrand::f32()) * if one_in(straggler_odds) { 100 } else { 1 };
        let early = (request.op == Op::Read && fastrand::bool()).then(|| contents.read(&request));
        self.in_flight.push((request, elapsed() + time, early));
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        pause();
        let mut contents = self.store.contents();
        for (request, _, early) in self.in_flight.extract_if(.., |(_, due, _)| *due <= elapsed()) {
            let result = match request.op {
                Op::Read => early.unwrap_or_else(|| contents.read(&request)),
                Op::Write => {
                    contents.finish_write(&request);
                    Ok(())
                }
            };
            done.push(Completion { tag: request.tag, result });
        }
        Ok(())
    }

    fn address_of(&self, slot: Slot) -> Option<*const u8> {
        pause();
        let start = self.store.contents().slab(slot.slab())?.address?;
        Some((start + slot.index() as usize * PAGE_BYTES) as *const u8)
    }

    fn arm(&mut self, _: &mut Vec<(RawFd, i16)>) -> Duration {
        let next = self.in_flight.iter().map(|(_, due, _)| due.saturating_sub(elapsed())).min();
        next.unwrap_or(Duration::MAX)
    }
}
