//! A pager with its fakes, put together as the runtime does it.

use super::host::Host;
use super::kernel::FakeKernel;
use super::leak;
use super::memory::{BASE, Memory, READ_WRITE};
use super::scheduler::{self, notify, wait};
use super::store::{Behaviour, FakeStore};
use farmem_pager::{Config, FaultHandler, FaultingThreads, HintWorkers, Kernel, Lanes, Ledger};
use farmem_pager::{Pager, Scope};
use farmem_pages::regions::{Regions, Traits};
use farmem_pages::{PAGE_BYTES, PageTable, Run};
use farmem_settings::stats::Counter;
use farmem_settings::{Policy, Settings, var};
use farmem_store::LaneKind;
use farmem_uffd::Features;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The machine, and the user's choices.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub heap_pages: usize,
    pub budget_pages: usize,
    pub policy: Policy,
    pub readahead: bool,
    pub handlers: usize,
    pub features: Features,
    pub refusal_odds: u32,
    pub store: Behaviour,
}

impl Setup {
    /// One handler on a recent kernel, and a server on a fast network.
    pub fn plain(heap_pages: usize, budget_pages: usize) -> Self {
        Self {
            heap_pages,
            budget_pages,
            policy: Policy::default(),
            readahead: true,
            handlers: 1,
            features: Features { move_pages: true, process_madvise: true, writeprotectv: false },
            refusal_odds: 0,
            store: Behaviour { latency: Duration::from_micros(10), ..Behaviour::default() },
        }
    }
}

pub struct Process {
    pub heap: Run,
    pub kernel: FakeKernel,
    pub store: FakeStore,
    pub host: &'static Host,
    pub pager: &'static Pager,
    pub hints: &'static HintWorkers,
    threads: &'static FaultingThreads,
    /// Borrowing it stands for taking the address space's lock.
    regions: RefCell<Regions>,
    writer_waits: Cell<bool>,
}

fn empty_table() -> &'static PageTable {
    let bytes = size_of::<PageTable>().next_multiple_of(PAGE_BYTES);
    let start = farmem_sys::memory::map_anonymous(bytes).expect("memory for a table");
    // SAFETY: an empty table is all zeros, and the mapping stays. `new` would fill a megabyte.
    unsafe { &*(start as *const PageTable) }
}

impl Process {
    /// Its whole heap is mapped, and untouched.
    pub fn new(setup: Setup) -> &'static Self {
        let defaults = Settings::from_variables(|name| (name == var::LOCAL).then(|| "4M".into()));
        let defaults = defaults.ok().flatten().expect("a budget is all that settings need");
        let settings =
            leak(Settings { policy: setup.policy, readahead: setup.readahead, ..defaults });
        let (host, store, embedded) =
            (leak(Host::default()), FakeStore::default(), setup.store.embedded);
        host.allowance_bytes.store(setup.budget_pages * PAGE_BYTES, Relaxed);
        store.contents().behaviour = setup.store;
        let config = Config {
            settings,
            embedded,
            budget: host,
            observer: host,
            victim_planner: None,
            status: leak(Default::default()),
            gate: leak(Default::default()),
            frames_reusable: leak(AtomicBool::new(true)),
        };
        let ledger = leak(Ledger::new(empty_table(), settings, setup.handlers, embedded));
        let pager = leak(Pager::new(config, setup.features, Arc::new(store.clone()), ledger));
        let memory = RefCell::new(Memory::new(setup.heap_pages));
        let process = leak(Self {
            heap: Run::new(BASE, setup.heap_pages),
            kernel: FakeKernel {
                features: setup.features,
                refusal_odds: setup.refusal_odds,
                memory,
            },
            store,
            host,
            pager,
            hints: leak(HintWorkers::new(pager, 2 * setup.handlers)),
            threads: leak(FaultingThreads::new(pager)),
            regions: RefCell::default(),
            writer_waits: Cell::new(false),
        });
        process.exclusively(|regions| process.mmap(regions, process.heap));
        process
    }

    /// Maps a hole.
    pub fn mmap(&self, regions: &mut Regions, run: Run) {
        let traits = Traits { protection: READ_WRITE, ..Traits::default() };
        self.kernel.memory().mappings.insert(run, traits);
        self.pager.forget(run);
        regions.insert(run, traits);
    }

    pub fn munmap(&self, regions: &mut Regions, run: Run) {
        self.kernel.memory().munmap(run);
        self.pager.forget(run);
        regions.remove(run);
    }

    pub fn handler(&self, rank: usize) -> FaultHandler {
        let lanes = Lanes::open(&self.store, LaneKind::Bulk, !self.pager.config.embedded);
        let lanes = lanes.expect("fake lanes open");
        FaultHandler::new(rank, lanes, &self.kernel, self.hints, self.threads, Box::new(()))
            .expect("memory for buffers")
    }

    /// Runs `work` under the address space's read lock.
    pub fn shared<T>(&self, work: impl FnOnce(Scope<'_>) -> T) -> T {
        wait(Duration::MAX, || !self.writer_waits.get());
        let outcome = work(Scope { regions: &self.regions.borrow(), kernel: &self.kernel });
        if self.writer_waits.get() {
            notify();
        }
        outcome
    }

    /// Runs `work` under its write lock.
    pub fn exclusively<T>(&self, work: impl FnOnce(&mut Regions) -> T) -> T {
        wait(Duration::MAX, || !self.writer_waits.replace(true));
        wait(Duration::MAX, || self.regions.try_borrow_mut().is_ok());
        let outcome = work(&mut self.regions.borrow_mut());
        self.writer_waits.set(false);
        notify();
        outcome
    }

    /// One round of a handler, and then its wake-ups. Gives how long it may sleep.
    pub fn serve(&self, handler: &mut FaultHandler, most_faults: usize) -> Duration {
        let sleep = self.shared(|scope| {
            let now = scheduler::now();
            let progressed = handler.round(scope, now, most_faults) || handler.catch_up(scope, now);
            if progressed { Duration::ZERO } else { handler.arm(&mut Vec::new(), now) }
        });
        let wake = |extent| self.kernel.wake(extent).expect("waking cannot fail");
        let has_woken = handler.wakes().drain(..).map(wake).count() > 0;
        if has_woken { Duration::ZERO } else { sleep }
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.pager.config.status[counter].load(Relaxed)
    }

    /// Frees what the fakes hold. Nothing may use the pager afterwards.
    pub fn end(&self) {
        self.kernel.memory.take();
        *self.store.contents() = Default::default();
    }
}
