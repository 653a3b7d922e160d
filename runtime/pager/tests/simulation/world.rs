//! What the actors of one scenario share, and the checks that hold at every moment.

use crate::simulator::process::Process;
use crate::simulator::scheduler::{elapsed, pause, sleep, wait};
use farmem_pager::Budget;
use farmem_pages::{PAGE_BYTES, Page, Run};
use std::cell::Cell;
use std::time::Duration;

/// The longest that anything may take, in simulated time. A full store is asked once a second.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A page may leave again before its thread runs, but not time after time.
const MOST_FRUITLESS_FAULTS: usize = 1000;

pub struct World {
    pub process: &'static Process,
    /// The program's threads that have work left.
    pub working: Cell<usize>,
    /// The actors that change things under them, and have yet to stop.
    pub meddling: Cell<usize>,
    /// One bit for each hinting worker whose lock an actor may take.
    pub locked_workers: Cell<u32>,
    /// The frames that may be held. It falls towards the allowance as pages leave.
    pub ceiling: Cell<usize>,
    /// By how much the workers may pass that for a moment.
    pub slack_pages: usize,
    /// Whether a fork shares pages, which are outside the budget.
    pub is_sharing: Cell<bool>,
    pub filled_the_store: Cell<bool>,
    /// The faults since any thread's access last went through.
    fruitless_faults: Cell<usize>,
}

impl World {
    pub fn new(process: &'static Process, slack_pages: usize) -> &'static Self {
        let (working, meddling, locked_workers, ceiling, filled_the_store, fruitless_faults) =
            Default::default();
        Box::leak(Box::new(Self {
            process,
            working,
            meddling,
            locked_workers,
            ceiling,
            slack_pages,
            is_sharing: Cell::new(false),
            filled_the_store,
            fruitless_faults,
        }))
    }

    pub fn any_page(&self) -> Page {
        self.process.heap.first + fastrand::usize(..self.process.heap.len())
    }

    pub fn any_run(&self, most_pages: usize) -> Run {
        Run::new(self.any_page(), fastrand::usize(1..=most_pages)).within(self.process.heap)
    }

    /// Makes an access as `thread` and checks it, unless the mappings have come to forbid it.
    pub fn touch(&self, thread: i32, page: Page, write: bool) -> bool {
        let (kernel, pager) = (&self.process.kernel, self.process.pager);
        pause();
        let began = elapsed();
        while kernel.memory().permits(page, write) {
            if kernel.memory().access(thread, page, write) {
                self.fruitless_faults.set(0);
                return true;
            }
            let is_woken = wait(PATIENCE, || !kernel.memory().is_waiting(thread));
            let state = pager.table().state(page);
            assert!(is_woken, "nobody wakes {page:?}, which is {state:?}");
            assert!(elapsed() - began < PATIENCE, "{page:?} never stays; it is {state:?}");
            self.fruitless_faults.set(self.fruitless_faults.get() + 1);
            assert!(self.fruitless_faults.get() < MOST_FRUITLESS_FAULTS, "no thread gets anywhere");
        }
        false
    }

    /// Waits for `holds`, which must come true though nothing faults.
    pub fn eventually(&self, what: &str, holds: impl Fn() -> bool) {
        let began = elapsed();
        while !holds() {
            assert!(elapsed() - began < PATIENCE, "{what}: {:?}", self.process.pager.usage());
            sleep(Duration::from_millis(20));
        }
    }

    pub fn allowance_pages(&self) -> usize {
        self.process.host.allowance_bytes() / PAGE_BYTES
    }

    /// Lets the pager be over its budget by what it now holds.
    pub fn excuse(&self) {
        self.ceiling.set(self.ceiling.get().max(self.process.kernel.memory().frames));
    }

    /// Holds the kernel's own count of frames against the budget.
    pub fn check_budget(&self) {
        let Process { kernel, store, pager, .. } = self.process;
        let is_full = store.contents().is_full;
        self.filled_the_store.set(self.filled_the_store.get() || is_full);
        if is_full || self.is_sharing.get() || pager.config.gate.is_shut() {
            self.excuse();
        }
        let (memory, allowance) = (kernel.memory(), self.allowance_pages());
        let frames =
            if memory.frames > allowance { memory.unlocked_frames() } else { memory.frames };
        let ceiling = self.ceiling.get().min(frames).max(allowance);
        self.ceiling.set(ceiling);
        assert!(
            frames <= ceiling + self.slack_pages,
            "{frames} frames at {:?}, with {ceiling} allowed: {:?}",
            elapsed(),
            pager.usage()
        );
    }
}
