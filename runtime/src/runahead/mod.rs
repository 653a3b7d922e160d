//! Runahead: while a thread waits for one page, finding and fetching the ones that it needs next.
//!
//! `farmem-runahead` interprets the thread's code and keeps the accounts, and `farmem-inspect`
//! reads its registers and memory. This module joins them to the pager.

mod driver;
mod pages;
mod rehearsal;
mod search;
mod threads;

pub use rehearsal::Rehearsal;

use driver::{Driver, Miss};
use farmem_hints::abi::{self, Hint};
use farmem_inspect::counter::Counter;
use farmem_inspect::rseq::Layout;
use farmem_pager::{HintContext, Pager, Planner, Scope, Worker};
use farmem_pages::Page;
use farmem_runahead::accounts::{self, Sites};
use farmem_runahead::{Interpreter, Registers};
use farmem_settings::stats::{Figure, StatsFile};
use farmem_uffd::Fault;
use pages::Fetcher;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::sync::{LazyLock, Mutex, OnceLock};
use threads::Threads;

/// About what an interpreter comes to hold, and the decoder's tables.
const INTERPRETER_BYTES: isize = 704 << 10;

/// What has to be found out as the library loads.
#[derive(Clone, Copy)]
pub struct Setup {
    pub may_use_perf: bool,
    pub rseq: Option<Layout>,
}

/// What a process's handlers share.
pub struct Shared {
    setup: Setup,
    pager: &'static Pager,
    hints: &'static abi::Runtime,
    statistics: Option<&'static StatsFile>,
    sites: LazyLock<Sites>,
    threads: LazyLock<Threads>,
    wants_counter: AtomicBool,
    /// A counter that watches nothing of interest. While it is open, others open quickly.
    first_counter: OnceLock<Option<Counter>>,
    /// The threads that hint take turns with it, and never wait for it.
    for_hints: Mutex<Option<Driver>>,
}

/// Replaced in a forked child, and never freed: the parent's holds its counters and locks.
static SHARED: AtomicPtr<Shared> = AtomicPtr::new(std::ptr::null_mut());

/// Turns runahead on for a new pager. It takes next to no memory until it has a miss to work on.
pub fn start(
    setup: Setup,
    pager: &'static Pager,
    hints: &'static abi::Runtime,
    statistics: Option<&'static StatsFile>,
) {
    let shared = Shared {
        setup,
        pager,
        hints,
        statistics,
        sites: LazyLock::new(Sites::default),
        threads: LazyLock::new(Threads::default),
        wants_counter: AtomicBool::new(false),
        first_counter: OnceLock::new(),
        for_hints: Mutex::new(None),
    };
    SHARED.store(Box::leak(Box::new(shared)), Release);
}

pub fn current() -> Option<&'static Shared> {
    // SAFETY: the pointer is null or leaked. Acquire pairs with the Release in `start`.
    unsafe { SHARED.load(Acquire).as_ref() }
}

impl Shared {
    /// The planner of a new handler.
    pub fn planner(&'static self) -> Box<dyn Planner> {
        Box::new(Driver::new(self))
    }

    /// Opens the first counter once one is wanted. That is slow, so the supplier's thread does it.
    pub fn upkeep(&self) {
        if self.wants_counter.load(Relaxed) {
            self.first_counter.get_or_init(|| Counter::open(0).ok());
        }
    }

    /// Whether counters can be opened. Nothing until that is known.
    fn may_count(&self) -> Option<bool> {
        if !self.setup.may_use_perf {
            return Some(false);
        }
        if !self.wants_counter.swap(true, Relaxed) {
            self.pager.config.observer.supplier_wanted();
        }
        self.first_counter.get().map(Option::is_some)
    }

    fn new_interpreter(&self) -> Interpreter {
        self.pager.charge(INTERPRETER_BYTES);
        Interpreter::default()
    }

    fn count(&self, result: accounts::Result, steps: u32) {
        let Some(file) = self.statistics else { return };
        file.add_figure(Figure::RunaheadRuns, 1);
        file.add_figure(Figure::RunaheadPages, result.pages.into());
        file.add_figure(Figure::RunaheadSteps, steps.into());
        file.add_figure(Figure::RunaheadNs, result.spent_ns.unsigned_abs());
    }

    /// With the embedded store a hinted miss has no stall to save. A tape or a recording has to see each.
    pub fn serves_hints(&self) -> bool {
        let config = &self.pager.config;
        !config.embedded && config.victim_planner.is_none() && !config.observer.records()
    }

    /// Runs ahead of the calling thread, which is about to wait for `hint`, from a snapshot of its
    /// registers. Gives the last page that was fetched.
    pub fn look_ahead_of_hint(
        &'static self,
        context: HintContext<'_>,
        hint: &Hint,
        snapshot: &[u64; 17],
    ) -> Option<Page> {
        let [general @ .., ip] = *snapshot;
        let registers = || Registers { ip, general: general.map(Some), ..Registers::default() };
        let thread = farmem_sys::thread::current_id().cast_unsigned();
        let miss = Miss {
            thread,
            address: hint.address as u64,
            hinted: Some((hint.site as u64, &registers)),
        };
        let mut driver = self.for_hints.try_lock().ok()?;
        context.with_worker(context.own, |worker| {
            // The hint's own read goes first.
            worker.poll(context.scope);
            let mut fetcher = Fetcher { worker, scope: context.scope, last: None };
            driver.get_or_insert_with(|| Driver::new(self)).look_ahead(&miss, &mut fetcher);
            fetcher.last
        })?
    }
}

impl Planner for Driver {
    fn look_ahead(&mut self, worker: &mut Worker, scope: Scope<'_>, fault: Fault, _marker: bool) {
        let miss = Miss {
            thread: fault.thread.cast_unsigned(),
            address: fault.address as u64,
            hinted: None,
        };
        self.look_ahead(&miss, &mut Fetcher { worker, scope, last: None });
    }
}
