//! Keeping to the budget here, and finding slots there.

use super::staging::Buffer;
use super::{Reclaimed, Worker};
use crate::kernel::{Kernel, Scope};
use crate::locks::lock;
use crate::slots::Lease;
use farmem_pages::PAGE_BYTES;
use farmem_policy::tuning::budget::STAGING_BATCHES;
use farmem_settings::stats::Counter;
use std::sync::atomic::Ordering::SeqCst;

/// What a worker's buffers may take, and what they are charged.
pub struct Room {
    most_batch_pages: usize,
    /// The most frames that it has had of late. Charging those spares the budget their comings and goings.
    charged_frames: usize,
}

impl Room {
    pub fn new(most_batch_pages: usize) -> Self {
        Self { most_batch_pages, charged_frames: 0 }
    }
}

impl Worker {
    /// How many pages it evicts at once, and the most that one read brings.
    pub fn batch_pages(&self) -> usize {
        self.room.most_batch_pages.min(self.pager.batch_pages())
    }

    /// Makes room for up to `pages` pages, and says for how many.
    ///
    /// Zero is back-pressure: the store has to catch up first. If nothing can leave at all, the budget
    /// gives way instead.
    pub(super) fn make_room(&mut self, scope: Scope<'_>, pages: usize) -> usize {
        let pager = self.pager;
        let wanted = if pages > 1 { pages.min(self.batch_pages()) } else { pages };
        while !pager.draw(&mut self.credit, wanted) {
            if pager.ask_for_room() && pager.draw(&mut self.credit, wanted) {
                break;
            }
            match self.reclaim(scope) {
                Reclaimed::Pages(count) => pager.count(Counter::PagesReclaimedDirect, count),
                Reclaimed::Nothing if !self.lanes.is_busy() => break,
                Reclaimed::Nothing | Reclaimed::Blocked => {
                    pager.draw(&mut self.credit, wanted);
                    return self.credit.pages().min(wanted);
                }
            }
        }
        wanted
    }

    /// Evicts a batch if there is no room for one. Says whether it did.
    pub(crate) fn evict_ahead(&mut self, scope: Scope<'_>) -> bool {
        self.pager.room_pages() < self.batch_pages()
            && !self.pager.ask_for_room()
            && matches!(self.reclaim(scope), Reclaimed::Pages(_))
    }

    /// Takes a buffer of 1 to `pages` pages, `framed` or bare if possible, unless too much is in transit.
    pub(super) fn take_buffer(&mut self, pages: usize, framed: bool) -> Option<Buffer> {
        let free =
            (STAGING_BATCHES * self.batch_pages()).saturating_sub(self.staging.taken_pages());
        (free > 0).then(|| self.staging.take(pages.min(free), framed))?
    }

    /// Charges the budget for any frames that the buffers have gained.
    pub(super) fn charge_frames(&mut self) {
        if self.staging.peak_frames() > self.room.charged_frames {
            self.set_charged_frames(self.staging.peak_frames());
        }
    }

    fn set_charged_frames(&mut self, frames: usize) {
        let before = std::mem::replace(&mut self.room.charged_frames, frames);
        self.pager.charge((frames.cast_signed() - before.cast_signed()) * PAGE_BYTES.cast_signed());
    }

    /// Leases up to `count` slots, and says how many. `None` means that a slab is on its way.
    pub(super) fn lease_slots(&mut self, count: usize, lease: &mut Lease) -> Option<usize> {
        let (pager, slots) = (self.pager, &self.pager.ledger.slots);
        let (leased, plenty) = slots.lease(count, pager.ready_slots(), lease);
        if !plenty && !pager.supply.wanted.swap(true, SeqCst) {
            pager.config.observer.supplier_wanted();
        }
        if leased > 0 {
            return Some(leased);
        }
        if !pager.supply.is_full.load(SeqCst) {
            // The embedded store takes work, but no waiting.
            if !pager.config.embedded {
                return None;
            }
            pager.add_slab(self.lanes.first());
        } else if !slots.has_free(1) {
            self.free_duplicates(count);
        }
        match slots.lease(count, 0, lease).0 {
            // Another worker has them just now.
            0 if slots.has_free(1) => None,
            leased => Some(leased),
        }
    }

    /// Frees the slots of up to `count` resident pages of each shard.
    pub(crate) fn mark_dirty_in_each_shard(&mut self, count: usize) {
        let (pager, residents) = (self.pager, &self.pager.ledger.residents);
        for number in residents.shards() {
            residents.with(number, &mut self.credit, |shard| {
                pager.free_slots(shard.mark_some_dirty(count))
            });
        }
    }

    /// With the store full, frees the slots of some pages that are resident too.
    #[cold]
    fn free_duplicates(&mut self, count: usize) {
        let pager = self.pager;
        self.mark_dirty_in_each_shard(4 * count);
        if let Some(full) = &*lock(&pager.supply.refusal)
            && !pager.supply.has_warned.swap(true, SeqCst)
        {
            pager.config.observer.warn(&format_args!(
                "{}; pages stay local, beyond the budget, until there is room\n  fix: {}",
                full.cause, full.fix
            ));
        }
    }

    /// Gives back the room that it has not needed of late, and all its spare frames if it is `idle`.
    pub(crate) fn shed(&mut self, kernel: &dyn Kernel, idle: bool) {
        let frames = self.staging.shed(kernel, idle);
        self.set_charged_frames(frames);
        self.pager.account.balance(&mut self.credit);
        self.pager.note_stall(std::mem::take(&mut self.installs.stalled));
    }
}
