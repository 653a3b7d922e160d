//! Evicting a batch of pages.
//!
//! A victim's word says `Far` as soon as it has a slot, but its only copy stays in staging until the
//! store acknowledges the write, and the slot cannot be read before that.

use super::staging::Buffer;
use super::{Scope, Worker, fingerprint};
use crate::fit;
use crate::ledger::{Contents, Ledger, Standing, Victim};
use crate::pages::contents::is_zero;
use crate::pages::word::State;
use crate::pages::{Run, table};
use crate::process::report;
use crate::space::regions::Regions;
use farmem_settings::stats::Counter;
use farmem_store::{Op, Request, Slot};
use farmem_uffd::Wake;
use std::sync::atomic::Ordering::SeqCst;

/// What came of an attempt to reclaim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaimed {
    Pages(usize),
    /// Every buffer is in use; try again after a completion.
    Blocked,
    /// No page can leave just now.
    Nothing,
}

/// Where a victim has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It is still mapped.
    Stays,
    /// It is unmapped, and its contents are in staging.
    Staged,
    /// It is unmapped, and its slot is up to date.
    Dropped,
    /// It is unmapped, and reads as zeros.
    Vanished,
}

#[derive(Default)]
pub struct Batch {
    pub victims: Vec<Victim>,
    pub fates: Vec<Fate>,
    pub buffer: Buffer,
}

/// Vectors that are kept for their capacity.
#[derive(Default)]
pub struct Scratch {
    batch: Batch,
    writes: Vec<Write>,
    pub contents: Vec<Contents>,
}

/// A write in flight. It all fits in the request's tag.
pub struct Write {
    first: Slot,
    buffer: Buffer,
}

impl Write {
    const FLAG: u64 = 1 << 63;

    fn tag(&self) -> u64 {
        Self::FLAG
            | (self.buffer.len() as u64) << 48
            | (self.buffer.start as u64) << 32
            | u64::from(self.first.0)
    }

    pub fn from_tag(tag: u64) -> Option<Self> {
        let (start, pages) = ((tag >> 32 & 0xffff) as usize, (tag >> 48 & 0x7fff) as usize);
        let first = Slot((tag & 0xffff_ffff) as u32);
        (tag & Self::FLAG != 0).then_some(Self { first, buffer: start..start + pages })
    }
}

impl Worker {
    /// Evicts a batch of the policy's choice.
    pub fn reclaim(&mut self, scope: Scope<'_>) -> Reclaimed {
        self.evict(scope, self.batch_pages(), crate::tape::choose_victims)
    }

    /// The pages of the latest batch that had changed, and so were written back.
    pub fn last_written(&self) -> impl Iterator<Item = crate::pages::Page> {
        let Batch { victims, fates, .. } = &self.scratch.batch;
        victims
            .iter()
            .zip(fates)
            .filter(|(_, fate)| **fate == Fate::Staged)
            .map(|(victim, _)| victim.page)
    }

    /// Evicts the victims that `choose` seizes, of which it is told the most: at most `pages`.
    pub fn evict(
        &mut self,
        scope: Scope<'_>,
        pages: usize,
        choose: impl FnOnce(&mut Ledger, &Regions, usize, &mut Vec<Victim>),
    ) -> Reclaimed {
        if crate::pager::EVICTION_HALTS.load(SeqCst) > 0 {
            return Reclaimed::Nothing;
        }
        let Some(buffer) =
            self.staging.take(pages.min(self.batch_pages()), !self.freezes_by_move())
        else {
            return Reclaimed::Blocked;
        };
        let reserved = self.reserve_slots(buffer.len());
        let mut batch = std::mem::take(&mut self.scratch.batch);
        batch.buffer = buffer;
        batch.victims.clear();
        self.pager.ledger(|ledger| choose(ledger, scope.regions, reserved, &mut batch.victims));
        batch.victims.sort_unstable_by_key(|victim| victim.page);
        batch.fates.clear();
        batch.fates.resize(batch.victims.len(), Fate::Stays);

        self.freeze(scope, &mut batch);
        self.examine(scope, &mut batch);
        let evicted = self.record(&batch, reserved);
        self.write_back(&batch);
        self.scratch.batch = batch;
        self.poll(scope);
        self.staging.trim(2 * self.batch_pages());
        if evicted > 0 { Reclaimed::Pages(evicted) } else { Reclaimed::Nothing }
    }

    /// Spares the staged pages that need no write, and frees the pages that stay.
    fn examine(&mut self, scope: Scope<'_>, batch: &mut Batch) {
        let victims = batch.victims.iter().zip(&mut batch.fates);
        for ((victim, fate), index) in victims.zip(batch.buffer.clone()) {
            match (*fate, victim.contents) {
                (Fate::Staged, contents) => {
                    let page = self.staging.page(index);
                    if let Contents::Fingerprinted(_, fetched) = contents {
                        let unchanged = fingerprint::of(page) == fetched;
                        self.costs.note_use(!unchanged);
                        if unchanged {
                            *fate = Fate::Dropped;
                            continue;
                        }
                    }
                    if is_zero(page) {
                        *fate = Fate::Vanished;
                    }
                }
                (Fate::Dropped, _) => self.costs.note_use(false),
                (Fate::Stays, Contents::Dirty | Contents::Fingerprinted(..))
                    if victim.protected =>
                {
                    let _ = scope.uffd.unprotect(Run::new(victim.page, 1).extent(), Wake::Later);
                }
                _ => {}
            }
        }
    }

    /// Gives each victim its next state, and plans the writes. Says how many pages left.
    fn record(&mut self, batch: &Batch, mut reserved: usize) -> usize {
        let writes = &mut self.scratch.writes;
        self.pager.ledger(|ledger| {
            let left_at = ledger.clock();
            let (mut next_slot, mut slots_taken) = (0, 0);
            for (at, (victim, &fate)) in batch.victims.iter().zip(&batch.fates).enumerate() {
                let state = match (fate, victim.contents.slot()) {
                    (Fate::Stays, _) => {
                        ledger.admit(victim.page, victim.contents, Standing::default());
                        continue;
                    }
                    (Fate::Dropped, slot) => {
                        State::Far { slot: slot.expect("a clean page has a slot"), left_at }
                    }
                    (_, stale) => {
                        stale.into_iter().for_each(|slot| ledger.slots.free(slot));
                        if fate == Fate::Vanished {
                            table::word(victim.page).settle(State::Untouched, false);
                            continue;
                        }
                        if slots_taken == 0 {
                            let staged =
                                batch.fates[at..].iter().take_while(|&&fate| fate == Fate::Staged);
                            let (first, pages) = ledger.slots.take(staged.count());
                            let start = batch.buffer.start + at;
                            writes.push(Write { first, buffer: start..start + pages });
                            (next_slot, slots_taken, reserved) = (first.0, pages, reserved - pages);
                        }
                        let slot = Slot(next_slot);
                        (next_slot, slots_taken) = (next_slot.wrapping_add(1), slots_taken - 1);
                        State::Far { slot, left_at }
                    }
                };
                table::word(victim.page).settle(state, false);
            }
            ledger.slots.unreserve(reserved);
        });
        let count = |wanted| batch.fates.iter().filter(|&&fate| fate == wanted).count();
        let evicted = batch.fates.len() - count(Fate::Stays);
        self.pager.count(Counter::PagesEvicted, evicted);
        self.pager.count(Counter::PagesWritten, count(Fate::Staged));
        self.pager.count(Counter::PagesZero, count(Fate::Vanished));
        evicted
    }

    /// Submits the planned writes, and gives back the rest of the batch's buffer.
    fn write_back(&mut self, batch: &Batch) {
        let mut writes = std::mem::take(&mut self.scratch.writes);
        let mut next = batch.buffer.start;
        for write in writes.drain(..) {
            self.recycle(next..write.buffer.start);
            next = write.buffer.end;
            if !self.pager.reuses_frames() {
                self.detach(write.buffer.clone());
            }
            let buffer = self.staging.extent(&write.buffer).start as *mut u8;
            let (tag, first, pages) = (write.tag(), write.first, fit(write.buffer.len()));
            self.submit(0, Request { tag, op: Op::Write, first, pages, buffer });
            self.writes_in_flight += 1;
        }
        self.recycle(next..batch.buffer.end);
        self.scratch.writes = writes;
    }

    /// Swaps the frames of `buffer` for copies, because a write may scramble them.
    #[cold]
    fn detach(&mut self, buffer: Buffer) {
        let extent = self.staging.extent(&buffer);
        let bytes: Vec<u8> = buffer.clone().flat_map(|index| *self.staging.page(index)).collect();
        self.staging.strip(buffer.clone());
        self.staging.furnish(buffer);
        // SAFETY: the buffer is taken, and no request uses it yet.
        unsafe {
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), extent.start as *mut u8, extent.bytes)
        };
    }

    /// Gives back staging pages whose frames may have been the program's.
    fn recycle(&mut self, buffer: Buffer) {
        if !self.pager.reuses_frames() {
            self.staging.strip(buffer.clone());
        }
        self.staging.give_back(buffer);
    }

    pub(super) fn finish_write(&mut self, write: &Write, result: farmem_store::Result<()>) {
        result.unwrap_or_else(|error| report::fatal(error));
        self.pager.ledger(|ledger| {
            (write.first.0..)
                .take(write.buffer.len())
                .for_each(|slot| ledger.slots.settle(Slot(slot)));
        });
        self.staging.give_back(write.buffer.clone());
        self.writes_in_flight -= 1;
    }
}
