//! What all of a process's workers share, and how its budget is spent.

use crate::account::{Account, Credit};
use crate::budget::{Budget, Usage};
use crate::gate::Gate;
use crate::ledger::Ledger;
use crate::locks::{lock, nanoseconds};
use crate::observer::Observer;
use crate::residents::VictimPlanner;
use farmem_pages::{PAGE_BYTES, PageTable, Slot};
use farmem_policy::tuning::budget::*;
use farmem_policy::tuning::slots::READY_SLABS;
use farmem_settings::Settings;
use farmem_settings::stats::Counter;
use farmem_settings::status::Status;
use farmem_store::{Error, ErrorKind, Lane, MAX_RUN_PAGES, PoolReport, SLAB_SLOTS, Store};
use farmem_sys::{memory, report};
use farmem_uffd::Features;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// What a pager is given by the process that it serves.
#[derive(Clone, Copy)]
pub struct Config {
    /// The user's choices.
    pub settings: &'static Settings,
    /// Whether the store is the embedded one, which is never waited for.
    pub embedded: bool,
    /// How much may be local.
    pub budget: &'static dyn Budget,
    /// Who hears what happens.
    pub observer: &'static dyn Observer,
    /// Who chooses victims, if not the policy.
    pub victim_planner: Option<&'static dyn VictimPlanner>,
    /// Where counters and gauges go.
    pub status: &'static Status,
    /// Holds the pager still.
    pub gate: &'static Gate,
    /// Cleared for good once the kernel may hold a page that it has not pinned.
    pub frames_reusable: &'static AtomicBool,
}

/// The memory besides the program's pages that counts against the budget.
#[derive(Default)]
struct Overhead {
    workers: AtomicUsize,
    /// Buffers, and whatever else has been charged.
    charged_bytes: AtomicUsize,
    /// As of the last `refresh_gauges`.
    metadata_bytes: AtomicUsize,
}

/// How the supply of slabs stands.
#[derive(Default)]
pub(crate) struct Supply {
    /// Whether a worker has found too few slots ready.
    pub wanted: AtomicBool,
    /// Why the store refused the last slab, if it is full.
    pub refusal: Mutex<Option<Error>>,
    /// How the servers stood when the supplier last looked.
    pub report: Mutex<PoolReport>,
    pub is_full: AtomicBool,
    pub has_warned: AtomicBool,
}

/// One process's pager.
pub struct Pager {
    /// What it was given.
    pub config: Config,
    /// The faster calls that it uses.
    pub features: Features,
    /// Far memory.
    pub store: Arc<dyn Store>,
    /// Where each page is.
    pub ledger: &'static Ledger,
    pub(crate) account: Account,
    pub(crate) supply: Supply,
    /// The address of a batch of pages that are never written. They all share one frame.
    pub(crate) zeros: usize,
    overhead: Overhead,
    stalled_ns: AtomicU64,
    /// The extra pages that would have saved half of the fetches, and all of them.
    estimates: [AtomicUsize; 2],
    /// The count of evicted pages past which `report_progress` reports.
    reports_at: AtomicU64,
}

impl Pager {
    /// Takes over the pages in `ledger`, and uses the calls on offer that the settings allow.
    pub fn new(
        config: Config,
        offered: Features,
        store: Arc<dyn Store>,
        ledger: &'static Ledger,
    ) -> Self {
        let disabled = &config.settings.disabled;
        let features = Features {
            move_pages: offered.move_pages && !disabled.move_pages,
            process_madvise: offered.process_madvise && !disabled.process_madvise,
            writeprotectv: offered.writeprotectv && !disabled.writeprotectv,
        };
        let zeros = memory::map_anonymous(MAX_RUN_PAGES as usize * PAGE_BYTES)
            .unwrap_or_else(|errno| report::out_of_memory(errno));
        let account = Account::new(ledger.residents.sum().evictable_pages);
        let (supply, overhead, stalled_ns, estimates, reports_at) = Default::default();
        store.set_allowance(config.budget.allowance_bytes());
        ledger.slots.set_full(false);
        Self {
            config,
            features,
            store,
            ledger,
            account,
            supply,
            zeros,
            overhead,
            stalled_ns,
            estimates,
            reports_at,
        }
    }

    /// The state of each page.
    pub fn table(&self) -> &'static PageTable {
        self.ledger.table
    }

    /// Adds to a counter.
    pub fn count(&self, counter: Counter, count: usize) {
        if count > 0 {
            self.config.status[counter].fetch_add(count as u64, Relaxed);
        }
    }

    fn raise(&self, counter: Counter, value: usize) {
        if self.config.status[counter].load(Relaxed) < value as u64 {
            self.config.status[counter].fetch_max(value as u64, Relaxed);
        }
    }

    /// Adds to the time that the program has waited.
    pub fn note_stall(&self, stall: Duration) {
        self.stalled_ns.fetch_add(nanoseconds(stall), Relaxed);
    }

    /// Counts memory of the pager's own against the budget, or with a negative figure no longer.
    pub fn charge(&self, bytes: isize) {
        self.overhead.charged_bytes.fetch_add(bytes.cast_unsigned(), Relaxed);
    }

    pub(crate) fn note_worker(&self) {
        self.overhead.workers.fetch_add(1, Relaxed);
    }

    /// How many handlers the budget can bear, and how many workers for hints.
    pub fn most_workers(&self) -> usize {
        (self.config.budget.allowance_bytes() / BYTES_A_WORKER).max(1)
    }

    fn overhead_bytes(&self) -> usize {
        let Overhead { charged_bytes, metadata_bytes, .. } = &self.overhead;
        charged_bytes.load(Relaxed) + metadata_bytes.load(Relaxed) + self.store.local_bytes()
    }

    /// How many pages reclaim takes at once, and the widest read-ahead.
    pub fn batch_pages(&self) -> usize {
        let batches = BATCHES_A_BUDGET * self.overhead.workers.load(Relaxed).max(1);
        (self.config.budget.allowance_bytes() / PAGE_BYTES / batches)
            .clamp(MIN_BATCH_PAGES, MAX_RUN_PAGES as usize)
    }

    /// How many of the program's pages may be resident or on their way in.
    pub fn limit_pages(&self) -> usize {
        let allowance = self.config.budget.allowance_bytes();
        let bytes =
            allowance.saturating_sub(self.overhead_bytes()).max(allowance / MIN_RESIDENT_SHARE);
        (bytes / PAGE_BYTES).max(MIN_RESIDENT_PAGES)
    }

    /// How many more pages may be brought in without evicting.
    pub fn room_pages(&self) -> usize {
        self.limit_pages().saturating_sub(self.account.drawn_pages())
    }

    pub(crate) fn is_over_limit(&self) -> bool {
        self.account.drawn_pages() > self.limit_pages()
    }

    /// Raises `credit` to `pages` if there is room, and says whether there was.
    pub(crate) fn draw(&self, credit: &mut Credit, pages: usize) -> bool {
        if credit.pages() < pages {
            self.account.draw(credit, pages.max(CREDIT_PAGES), self.limit_pages());
            // While nothing is evicted, only this keeps the totals near the truth.
            let known = self.ledger.residents.totals().resident_pages;
            if self.account.drawn_pages() > known + known / 16 {
                self.refresh_gauges();
            }
        }
        credit.pages() >= pages
    }

    /// Asks the budget for room for a batch, and says whether it gave any.
    pub(crate) fn ask_for_room(&self) -> bool {
        let short = (self.account.drawn_pages() + 2 * self.batch_pages())
            .saturating_sub(self.limit_pages());
        let budget = self.config.budget;
        budget.request(short * PAGE_BYTES) && {
            self.store.set_allowance(budget.allowance_bytes());
            true
        }
    }

    /// Whether the frame of an evicted page may be filled with another.
    pub(crate) fn reuses_frames(&self) -> bool {
        !self.config.settings.disabled.recycle && self.config.frames_reusable.load(SeqCst)
    }

    /// Whether a planner has to see every miss.
    pub(crate) fn is_steered(&self) -> bool {
        self.config.victim_planner.is_some_and(VictimPlanner::is_steering)
    }

    pub(crate) fn free_slots(&self, slots: impl IntoIterator<Item = Slot>) {
        self.ledger.slots.free(slots, &*self.store);
    }

    /// The free slots to keep ready. Each worker may lease a slab at the same time.
    pub(crate) fn ready_slots(&self) -> usize {
        READY_SLABS.max(self.overhead.workers.load(Relaxed)) * SLAB_SLOTS as usize
    }

    /// Asks the store for one more slab, which may wait. False if it is full.
    pub(crate) fn add_slab(&self, lane: &mut dyn Lane) -> bool {
        let slots = &self.ledger.slots;
        let exhausted = || {
            Error::new(ErrorKind::Full, "a process can keep at most 16 TiB far", "raise --local")
        };
        let allocated = slots.spare_id().ok_or_else(exhausted).and_then(|id| {
            lane.allocate(id).map(|()| slots.add_slab(id)).inspect_err(|_| slots.retire_id(id))
        });
        if let Some(error) = allocated.as_ref().err().filter(|error| error.kind != ErrorKind::Full)
        {
            self.config.observer.lost(error);
        }
        let is_full = allocated.is_err();
        *lock(&self.supply.refusal) = allocated.err();
        slots.set_full(is_full);
        self.supply.is_full.store(is_full, SeqCst);
        !is_full
    }

    /// Whether a server is being drained or rebuilt, which the first handler must keep going.
    pub fn is_moving_slabs(&self) -> bool {
        self.ledger.slots.has_leaving() || self.store.is_moving_slabs()
    }

    pub(crate) fn store_is_full(&self) -> bool {
        self.supply.is_full.load(SeqCst) && !self.ledger.slots.has_free(1)
    }

    /// Adds up the shards, for the status block and the budget.
    pub(crate) fn refresh_gauges(&self) {
        let (Ledger { table, residents, slots, .. }, status) = (self.ledger, self.config.status);
        let sum = residents.sum();
        for (gauge, peak, pages) in [
            (
                &status.resident_bytes,
                Counter::PeakResidentBytes,
                sum.evictable_pages + sum.held_pages + sum.shared_pages,
            ),
            (&status.far_bytes, Counter::PeakFarBytes, slots.used()),
            (&status.locked_bytes, Counter::PeakLockedBytes, sum.held_pages),
        ] {
            gauge.store((pages * PAGE_BYTES) as u64, Relaxed);
            self.raise(peak, pages * PAGE_BYTES);
        }
        let metadata_bytes = sum.metadata_bytes + slots.metadata_bytes() + table.bytes_in_use();
        self.overhead.metadata_bytes.store(metadata_bytes, Relaxed);
        self.raise(Counter::PeakMetadataBytes, metadata_bytes);
    }

    /// What the process holds, as of the last batch of evictions or upkeep.
    pub fn usage(&self) -> Usage {
        let (Ledger { residents, slots, .. }, status) = (self.ledger, self.config.status);
        let (sum, far_pages) = (residents.sum(), slots.used());
        let [to_halve, to_fit] = self.estimates.each_ref().map(|pages| pages.load(Relaxed));
        Usage {
            held_bytes: self.account.drawn_pages() * PAGE_BYTES + self.overhead_bytes(),
            resident_bytes: sum.evictable_pages * PAGE_BYTES,
            unevictable_bytes: sum.held_pages * PAGE_BYTES,
            shared_bytes: sum.shared_pages * PAGE_BYTES,
            duplicate_bytes: sum.duplicate_pages * PAGE_BYTES,
            far_bytes: far_pages * PAGE_BYTES,
            store_is_full: self.store_is_full(),
            faults: status[Counter::FaultsUnhinted].load(Relaxed)
                + status[Counter::FaultsHinted].load(Relaxed),
            stalled_ns: self.stalled_ns.load(Relaxed),
            locked_ns: residents.locked_ns() + slots.locked_ns(),
            more_to_halve_bytes: to_halve * PAGE_BYTES,
            more_to_fit_bytes: to_fit * PAGE_BYTES,
        }
    }

    pub(crate) fn report(&self) {
        self.config.budget.report(&self.usage());
    }

    /// Reports, if an eighth more pages have left than at the last such report. A program may well end
    /// before its first upkeep.
    pub(crate) fn report_progress(&self) {
        let evicted = self.config.status[Counter::PagesEvicted].load(Relaxed);
        if evicted > self.reports_at.load(Relaxed) {
            self.reports_at.store(evicted + evicted / 8, Relaxed);
            self.estimate();
            self.report();
        }
    }

    fn estimate(&self) {
        // No budget needs to be larger than all that was ever far.
        let peak_bytes: usize =
            farmem_pages::fit(self.config.status[Counter::PeakFarBytes].load(Relaxed));
        let refaults = self.ledger.residents.refaults();
        for (estimate, percent) in self.estimates.iter().zip([50, 99]) {
            estimate.store(refaults.pages_to_save(percent).min(peak_bytes / PAGE_BYTES), Relaxed);
        }
    }

    /// Brings the store, the status block and the budget up to date with each other.
    pub(crate) fn upkeep(&self) {
        self.store.set_allowance(self.config.budget.allowance_bytes());
        self.refresh_gauges();
        self.estimate();
        self.show_servers();
        self.report();
    }
}
