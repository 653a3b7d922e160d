//! Fills a new copy of a slab while the slab stays in use.
//!
//! The copy is on record before the fill starts, so every write that begins later reaches it by
//! itself. The fill copies the other slots. If one is rewritten while the fill's own write of it is
//! in flight, nobody knows which landed last, and the slot is due again.

use super::Pool;
use super::channel::{Event, Outcome, Owner};
use super::guard::Stamp;
use super::read::Read;
use super::slab::{Copy, SLOTS, Slab, State};
use super::wires::{Step, Wires};
use crate::link::Status;
use crate::zeroed::{AtFork, Zeroed};
use crate::{Op, PAGE_BYTES, Request, SLAB_SLOTS, SlabId, Slot};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, fence};

/// Small enough not to hold up the lane's own requests.
const RUN_PAGES: usize = 64;
/// The memory that a fill takes.
pub(super) const BUFFER_BYTES: usize = RUN_PAGES * PAGE_BYTES;

pub(super) struct Fill {
    pub id: SlabId,
    owner: Owner,
    serial: u64,
    target: Copy,
    /// For each slot still to copy, its count of writes when it became due.
    due: Box<[Option<u32>]>,
    /// The run on its way, and its read until that has finished.
    run: Option<(Request, Option<Read>)>,
    buffer: Zeroed<AtomicU8>,
}

pub(super) enum Progress {
    Waiting,
    /// Only slots with a write in flight are left.
    Blocked,
    Filled,
    /// The copy is not on record any more, or cannot be filled now.
    Abandoned,
}

impl Fill {
    /// # Safety
    /// While it is `Waiting`, the fill must outlive the wires that it is given.
    pub unsafe fn new(
        pool: &Pool,
        id: SlabId,
        serial: u64,
        slab: &Slab,
        target: Copy,
        owner: Owner,
    ) -> Option<Self> {
        // SeqCst: pairs with the fence in `Guard::seal`.
        fence(SeqCst);
        // A write that a parent had in flight at the fork never ends here, and nobody wants it.
        let is_due = |it: &Stamp| it.writes() > 0 && !(it.is_busy() && serial < pool.first_serial);
        let stamps = (0..SLOTS).map(|slot| Stamp::of(slab, slot));
        let due = stamps.map(|stamp| is_due(&stamp).then_some(stamp.writes())).collect();
        let buffer = Zeroed::new(BUFFER_BYTES, AtFork::Copied).ok()?;
        Some(Self { id, owner, serial, target, due, run: None, buffer })
    }

    fn slab<'a>(&self, pool: &'a Pool) -> Option<&'a Slab> {
        pool.slabs
            .still(self.id, self.serial)
            .filter(|slab| pool.copies(slab).contains(self.target))
    }

    /// Starts on the next run. No command is in flight.
    pub fn advance(&mut self, pool: &Pool, wires: &mut Wires) -> Progress {
        let Some(slab) = self.slab(pool) else { return Progress::Abandoned };
        for (slot, due) in self.due.iter_mut().enumerate() {
            due.take_if(|writes| *writes != Stamp::of(slab, slot).writes());
        }
        let is_ready = |&slot: &u32| {
            self.due[slot as usize].is_some() && !Stamp::of(slab, slot as usize).is_busy()
        };
        let Some(first) = (0..SLAB_SLOTS).find(is_ready) else {
            if self.due.iter().any(Option::is_some) {
                return Progress::Blocked;
            }
            let _layout = pool.lock_layout();
            slab.change(self.target, State::Filling, State::Ready);
            return Progress::Filled;
        };
        let pages = (first..SLAB_SLOTS).take(RUN_PAGES).take_while(is_ready).map(|_| 1).sum();
        let (first, buffer) = (Slot::new(self.id, first), self.buffer.as_ptr().cast_mut().cast());
        let request = Request { tag: 0, op: Op::Read, first, pages, buffer };
        // SAFETY: the buffer is ours, and the caller of `new` keeps us alive.
        let mut read = unsafe { Read::new(request, self.serial, self.owner) };
        let step = read.issue(pool, wires);
        self.run = Some((request, Some(read)));
        self.after_read(pool, wires, request, step)
    }

    pub fn resume(&mut self, pool: &Pool, wires: &mut Wires, event: &Event) -> Progress {
        let Some((request, read)) = &mut self.run else { return Progress::Abandoned };
        let request = *request;
        if let Some(read) = read {
            let step = read.resume(pool, wires, event);
            return self.after_read(pool, wires, request, step);
        }
        let Some(slab) = self.slab(pool) else { return Progress::Abandoned };
        if !matches!(event.outcome, Outcome::Answered(Status::Done)) {
            // The write may still land, at any time, so the copy can never be trusted.
            let _layout = pool.lock_layout();
            wires.discard(pool, slab, self.target);
            return Progress::Abandoned;
        }
        for slot in (request.first.index() as usize..).take(request.pages as usize) {
            let writes = Stamp::of(slab, slot).writes();
            self.due[slot] = (self.due[slot] != Some(writes)).then_some(writes);
        }
        self.advance(pool, wires)
    }

    fn after_read(&mut self, pool: &Pool, wires: &mut Wires, run: Request, step: Step) -> Progress {
        match (step, self.slab(pool)) {
            (Step::Waiting, _) => Progress::Waiting,
            (Step::Finished(Ok(())), Some(slab)) => {
                let write = Request { op: Op::Write, ..run };
                self.run = Some((write, None));
                // SAFETY: as in `advance`.
                match unsafe { wires.transfer(pool, self.owner, slab, self.target, &write) } {
                    true => Progress::Waiting,
                    false => Progress::Abandoned,
                }
            }
            (Step::Finished(_), _) => Progress::Abandoned,
        }
    }
}
