//! What all of a process's workers share.

use crate::ledger::Ledger;
use crate::pages::PAGE_BYTES;
use crate::statistics::Statistics;
use crate::stock::Stocker;
use crate::{fit, hinted, lock};
use farmem_settings::stats::Counter;
use farmem_settings::{MIN_LOCAL_BYTES, Settings};
use farmem_store::{MAX_RUN_PAGES, Store};
use farmem_uffd::Features;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

const MIN_BATCH_PAGES: usize = 16;
/// A batch is this fraction of the budget.
const BATCHES_A_BUDGET: usize = 64;

/// The forks and moves that are under way, during which no page may leave.
pub static EVICTION_HALTS: AtomicUsize = AtomicUsize::new(0);
/// Cleared for good once the kernel may hold a page that it has not pinned.
static FRAMES_REUSABLE: AtomicBool = AtomicBool::new(true);

/// Stops the frames of evicted pages from being filled with other pages.
pub fn stop_reusing_frames() {
    FRAMES_REUSABLE.store(false, SeqCst);
}

pub struct Pager {
    pub settings: &'static Settings,
    pub features: Features,
    pub store: Arc<dyn Store>,
    pub statistics: Statistics,
    pub hinted: hinted::Workers,
    pub stocker: Stocker,
    /// The control thread, and the userfaultfd's number in its table.
    pub private_uffd: (i32, RawFd),
    ledger: Mutex<Ledger>,
    /// The ledger's count, readable without its lock.
    resident_pages: AtomicUsize,
}

impl Pager {
    pub fn new(
        settings: &'static Settings,
        offered: Features,
        store: Arc<dyn Store>,
        statistics: Statistics,
        ledger: Ledger,
        private_uffd: RawFd,
    ) -> Self {
        let features = Features {
            move_pages: offered.move_pages && !settings.disabled.move_pages,
            process_madvise: offered.process_madvise && !settings.disabled.process_madvise,
            writeprotectv: offered.writeprotectv && !settings.disabled.writeprotectv,
        };
        statistics.status.budget_bytes.store(settings.local_bytes, Relaxed);
        Self {
            settings,
            features,
            store,
            statistics,
            hinted: hinted::Workers::default(),
            stocker: Stocker::new(),
            private_uffd: (crate::process::threads::current_id(), private_uffd),
            resident_pages: AtomicUsize::new(ledger.resident_pages()),
            ledger: Mutex::new(ledger),
        }
    }

    /// Runs `work` on the ledger.
    pub fn ledger<T>(&self, work: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = lock(&self.ledger);
        let outcome = work(&mut ledger);
        let (resident, held, far) =
            (ledger.resident_pages(), ledger.held_pages(), ledger.slots.used());
        self.resident_pages.store(resident, Relaxed);
        let status = self.statistics.status;
        for (gauge, peak, pages) in [
            (&status.resident_bytes, Counter::PeakResidentBytes, resident + held),
            (&status.far_bytes, Counter::PeakFarBytes, far),
            (&status.locked_bytes, Counter::PeakLockedBytes, held),
        ] {
            gauge.store((pages * PAGE_BYTES) as u64, Relaxed);
            self.statistics.raise(peak, pages * PAGE_BYTES);
        }
        outcome
    }

    /// In a forked child, takes the ledger out of the parent's pager.
    pub fn take_ledger(&self) -> Ledger {
        std::mem::replace(&mut lock(&self.ledger), Ledger::new(self.settings))
    }

    pub fn count(&self, counter: Counter, count: usize) {
        self.statistics.add(counter, count);
    }

    fn budget_pages(&self) -> usize {
        let bytes = self.statistics.status.budget_bytes.load(Relaxed).max(MIN_LOCAL_BYTES);
        fit::<usize, _>(bytes) / PAGE_BYTES
    }

    /// How many pages reclaim takes at once, and the widest read-ahead.
    pub fn batch_pages(&self) -> usize {
        (self.budget_pages() / BATCHES_A_BUDGET).clamp(MIN_BATCH_PAGES, MAX_RUN_PAGES as usize)
    }

    /// How many pages may be resident. The rest of the budget is for pages in transit.
    pub fn limit_pages(&self) -> usize {
        self.budget_pages() - self.batch_pages()
    }

    pub fn resident_pages(&self) -> usize {
        self.resident_pages.load(Relaxed)
    }

    /// Whether reads take a round trip.
    pub fn is_remote(&self) -> bool {
        !self.settings.servers.is_empty()
    }

    /// Whether the frame of an evicted page may be filled with another.
    pub fn reuses_frames(&self) -> bool {
        !self.settings.disabled.recycle && FRAMES_REUSABLE.load(SeqCst)
    }
}
