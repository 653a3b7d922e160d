//! Keeping to the budget here, and finding slots there.

use super::staging::Buffer;
use super::{Reclaimed, Scope, Worker};
use crate::process::report;
use farmem_settings::stats::Counter;
use farmem_store::{Error, ErrorKind, SLAB_SLOTS};
use std::time::{Duration, Instant};

/// How long a full store is left in peace.
const FULL_RETRY: Duration = Duration::from_secs(1);
/// The slabs that go back at once. The embedded store takes up to a millisecond over each, in which
/// no fault is served.
const BUSY_RELEASE_SLABS: usize = 8;
const IDLE_RELEASE_SLABS: usize = 256;

impl Worker {
    /// How many more pages may be brought in without evicting.
    pub fn room(&self) -> usize {
        self.pager.limit_pages().saturating_sub(self.pager.resident_pages() + self.reads.pages)
    }

    /// Takes a buffer of 1 to `pages` pages, having made room for as many.
    ///
    /// `None` is back-pressure: write-back has to catch up first. If nothing can leave at all, the
    /// budget gives way instead.
    pub(super) fn buffer_with_room(&mut self, scope: Scope<'_>, pages: usize) -> Option<Buffer> {
        let mut allowed = pages.min(self.batch_pages());
        while self.room() < allowed {
            match self.reclaim(scope) {
                Reclaimed::Pages(count) => self.pager.count(Counter::PagesReclaimedDirect, count),
                Reclaimed::Blocked => allowed = self.room().min(allowed),
                Reclaimed::Nothing => break,
            }
        }
        if allowed == 0 { None } else { self.staging.take(allowed, true) }
    }

    /// Reserves up to `count` slots, asking the store for a slab if need be.
    pub(super) fn reserve_slots(&mut self, count: usize) -> usize {
        let short = self.pager.ledger(|ledger| {
            if ledger.slots.unreserved() < count {
                ledger.thaw_slabs();
            }
            ledger.slots.unreserved() < count
        });
        if short && self.full_at.is_none_or(|at| at.elapsed() > FULL_RETRY) {
            self.release_empty_slabs(0, usize::MAX);
            match self.allocate_slab() {
                Ok(()) => self.full_at = None,
                Err(error) if error.kind == ErrorKind::Full => self.make_do(&error),
                Err(error) => report::fatal(error),
            }
        }
        let scrape = short && self.full_at.is_some();
        self.pager.ledger(|ledger| {
            if scrape {
                ledger.free_duplicates(count);
            }
            ledger.slots.reserve(count)
        })
    }

    fn allocate_slab(&mut self) -> farmem_store::Result<()> {
        let id = self.pager.ledger(|ledger| ledger.slots.spare_id()).ok_or_else(|| {
            Error::new(ErrorKind::Full, "a process can keep at most 16 TiB far", "raise --local")
        })?;
        let queue = self.demand_queue();
        let result = self.queues[queue].lane.allocate(id);
        self.pager.stocker.note_taken();
        self.pager.ledger(|ledger| match result {
            Ok(()) => ledger.slots.add_slab(id),
            Err(_) => ledger.slots.retire_id(id),
        });
        result
    }

    fn make_do(&mut self, full: &Error) {
        self.full_at = Some(Instant::now());
        report::warn_once!(
            "{}; pages stay local, beyond the budget, until there is room\n  fix: {}",
            full.cause,
            full.fix
        );
    }

    fn release_empty_slabs(&mut self, keep_slots: usize, most: usize) {
        for id in self.pager.ledger(|ledger| ledger.slots.withdraw_empty(keep_slots, most)) {
            self.queues[0].lane.release(id);
            self.pager.ledger(|ledger| ledger.slots.retire_id(id));
        }
    }

    /// Gives back the slabs and frames that are not needed, with no reserve if the program is `idle`.
    pub fn shed(&mut self, idle: bool) {
        self.pager.ledger(crate::ledger::Ledger::thaw_slabs);
        if idle {
            self.release_empty_slabs(0, IDLE_RELEASE_SLABS);
            self.staging.trim(0);
        } else {
            self.release_empty_slabs(SLAB_SLOTS as usize, BUSY_RELEASE_SLABS);
        }
    }
}
