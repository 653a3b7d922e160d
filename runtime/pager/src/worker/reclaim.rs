//! Evicting a batch of pages.
//!
//! A victim's word says `Far` as soon as it has a slot, but its only copy stays in staging until the
//! store acknowledges the write, and the slot cannot be read before that.

use super::Worker;
use super::detach::Steps;
use super::staging::Buffer;
use crate::kernel::{Kernel, Scope};
use crate::residents::Picker;
use crate::slots::Lease;
use farmem_pages::contents::is_zero;
use farmem_pages::{Page, Run, State, fit};
use farmem_policy::costs::tells_of_writes;
use farmem_policy::eviction::{Admission, Contents, Heat, Victim};
use farmem_policy::tuning::budget::SPARE_BATCHES;
use farmem_settings::stats::Counter;
use farmem_store::{Op, Request, Slot};
use farmem_uffd::Wake;

/// What came of an attempt to reclaim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaimed {
    /// So many pages left.
    Pages(usize),
    /// It has to wait for a buffer or a slab; try again after a completion.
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

/// What one eviction works with. It is kept for the capacity of its vectors.
#[derive(Default)]
pub struct Eviction {
    batch: Batch,
    steps: Steps,
    lease: Lease,
    writes: Vec<Write>,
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
    /// Evicts a batch of the policy's choice, or of the planner's if there is one.
    pub fn reclaim(&mut self, scope: Scope<'_>) -> Reclaimed {
        let planner = self.pager.config.victim_planner;
        self.evict(scope, |picker| match planner {
            Some(planner) => planner.choose(picker),
            None => picker.take_by_policy(|_| false),
        })
    }

    /// The pages of the latest batch that had changed, and so were written back.
    pub fn last_written(&self) -> impl Iterator<Item = Page> {
        let Batch { victims, fates, .. } = &self.eviction.batch;
        victims
            .iter()
            .zip(fates)
            .filter(|(_, fate)| **fate == Fate::Staged)
            .map(|(victim, _)| victim.page)
    }

    /// Evicts the batch that `choose` picks.
    pub fn evict(&mut self, scope: Scope<'_>, choose: impl FnOnce(&mut Picker<'_>)) -> Reclaimed {
        let pager = self.pager;
        if pager.config.gate.is_shut() {
            return Reclaimed::Nothing;
        }
        let Some(buffer) = self.take_buffer(self.batch_pages(), !pager.features.move_pages) else {
            return Reclaimed::Blocked;
        };
        let mut eviction = std::mem::take(&mut self.eviction);
        let Eviction { batch, steps, lease, writes } = &mut eviction;
        let leased = self.lease_slots(buffer.len(), lease);
        let was_over = pager.is_over_limit();
        pager.refresh_gauges();
        batch.buffer = buffer;
        batch.victims.clear();
        let (residents, count) = (&pager.ledger.residents, leased.unwrap_or(0));
        choose(&mut residents.picker(
            scope.regions,
            self.shard,
            count,
            &mut self.credit,
            &mut batch.victims,
        ));
        batch.victims.sort_unstable_by_key(|victim| victim.page);
        batch.fates.clear();
        batch.fates.resize(batch.victims.len(), Fate::Stays);

        self.detach(scope, batch, steps);
        self.examine(scope, batch);
        let evicted = self.record(batch, lease, writes);
        pager.ledger.slots.end_lease(lease);
        self.write_back(scope.kernel, batch, writes);
        self.eviction = eviction;
        self.poll(scope);
        self.staging.trim(scope.kernel, SPARE_BATCHES * self.batch_pages());
        self.charge_frames();
        pager.account.balance(&mut self.credit);
        pager.refresh_gauges();
        pager.note_stall(std::mem::take(&mut self.installs.stalled));
        pager.report_progress();
        if was_over {
            pager.report();
        }
        match leased {
            None => Reclaimed::Blocked,
            Some(_) if evicted == 0 => Reclaimed::Nothing,
            Some(_) => Reclaimed::Pages(evicted),
        }
    }

    /// Spares the staged pages that need no write, and frees the pages that stay.
    fn examine(&mut self, scope: Scope<'_>, batch: &mut Batch) {
        let ledger = self.pager.ledger;
        let victims = batch.victims.iter().zip(&mut batch.fates);
        for ((victim, fate), index) in victims.zip(batch.buffer.clone()) {
            match (*fate, victim.contents) {
                (Fate::Staged, Contents::Fingerprinted(_, fetched))
                    if ledger.fingerprinter.of(self.staging.page(index)) == fetched =>
                {
                    *fate = Fate::Dropped;
                }
                (Fate::Staged, _) if is_zero(self.staging.page(index)) => *fate = Fate::Vanished,
                (Fate::Stays, Contents::Protected(_)) => {}
                (Fate::Stays, _) if victim.protected => {
                    let _ = scope.kernel.unprotect(Run::new(victim.page, 1).extent(), Wake::Later);
                }
                _ => {}
            }
        }
        let runs = batch.victims.chunk_by(|a, b| a.page + 1 == b.page);
        let victims = runs.flat_map(|run| run.iter().map(|victim| (run.len(), victim)));
        let telling = victims
            .zip(&batch.fates)
            .filter(|((_, victim), fate)| **fate != Fate::Stays && tells_of_writes(victim));
        ledger
            .written
            .note(telling.map(|((run_pages, _), &fate)| (run_pages, fate != Fate::Dropped)));
    }

    /// Gives each victim its next state, and plans the writes. Says how many pages left.
    fn record(&mut self, batch: &Batch, lease: &mut Lease, writes: &mut Vec<Write>) -> usize {
        let (pager, ledger) = (self.pager, self.pager.ledger);
        let count = |wanted| batch.fates.iter().filter(|&&fate| fate == wanted).count();
        let evicted = batch.fates.len() - count(Fate::Stays);
        let clock = ledger.residents.note_evicted(evicted);
        let mut slots = 0..0;
        for (at, (victim, &fate)) in batch.victims.iter().zip(&batch.fates).enumerate() {
            let left_at = Heat::of_victim(ledger.table, victim.page).stamp(clock);
            let state = match fate {
                Fate::Stays => {
                    ledger.residents.with(self.shard, &mut self.credit, |shard| {
                        shard.admit(victim.page, victim.contents, Admission::default());
                    });
                    continue;
                }
                Fate::Dropped => State::Far {
                    slot: victim.contents.slot().expect("a clean page has a slot"),
                    left_at,
                },
                Fate::Vanished => State::Untouched,
                Fate::Staged => {
                    if slots.is_empty() {
                        let staged =
                            batch.fates[at..].iter().take_while(|&&fate| fate == Fate::Staged);
                        let (first, pages) = ledger.slots.take(lease, staged.count());
                        let start = batch.buffer.start + at;
                        writes.push(Write { first, buffer: start..start + pages });
                        slots = first.0 as usize..first.0 as usize + pages;
                    }
                    State::Far { slot: Slot(fit(slots.next().expect("a slot was taken"))), left_at }
                }
            };
            ledger.table.word(victim.page).release(state, false);
        }
        let changed = batch
            .victims
            .iter()
            .zip(&batch.fates)
            .filter(|(_, fate)| matches!(fate, Fate::Staged | Fate::Vanished));
        pager.free_slots(changed.filter_map(|(victim, _)| victim.contents.slot()));
        pager.count(Counter::PagesEvicted, evicted);
        pager.count(Counter::PagesWritten, count(Fate::Staged));
        pager.count(Counter::PagesZero, count(Fate::Vanished));
        evicted
    }

    /// Submits the planned writes, and gives back the rest of the batch's buffer.
    fn write_back(&mut self, kernel: &dyn Kernel, batch: &Batch, writes: &mut Vec<Write>) {
        let mut next = batch.buffer.start;
        for write in writes.drain(..) {
            self.recycle(kernel, next..write.buffer.start);
            next = write.buffer.end;
            if !self.pager.reuses_frames() {
                self.replace_frames(kernel, write.buffer.clone());
            }
            let buffer = self.staging.extent(&write.buffer).start as *mut u8;
            let (tag, first, pages) = (write.tag(), write.first, fit(write.buffer.len()));
            // SAFETY: the buffer stays taken until the completion, and staging is never unmapped.
            unsafe { self.lanes.write(Request { tag, op: Op::Write, first, pages, buffer }) };
        }
        self.recycle(kernel, next..batch.buffer.end);
    }

    /// Swaps the frames of `buffer` for copies, because a write may scramble them.
    #[cold]
    fn replace_frames(&mut self, kernel: &dyn Kernel, buffer: Buffer) {
        let extent = self.staging.extent(&buffer);
        let bytes: Vec<u8> = buffer.clone().flat_map(|index| *self.staging.page(index)).collect();
        self.staging.strip(kernel, buffer.clone());
        self.staging.furnish(kernel, buffer);
        // SAFETY: the buffer is taken, and no request uses it yet.
        unsafe {
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), extent.start as *mut u8, extent.bytes)
        };
    }

    /// Gives back staging pages whose frames may have been the program's.
    fn recycle(&mut self, kernel: &dyn Kernel, buffer: Buffer) {
        if !self.pager.reuses_frames() {
            self.staging.strip(kernel, buffer.clone());
        }
        self.staging.give_back(buffer);
    }

    pub(super) fn finish_write(&mut self, write: &Write, result: farmem_store::Result<()>) {
        let pager = self.pager;
        result.unwrap_or_else(|error| pager.config.observer.lost(&error));
        pager.ledger.slots.acknowledge(write.first, write.buffer.len(), &*pager.store);
        self.staging.give_back(write.buffer.clone());
        self.lanes.note_written();
    }
}
