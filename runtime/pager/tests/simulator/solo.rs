//! A program of one thread, whose faults are served as they happen. Nothing races, so it is fast.

use super::process::{Process, Setup};
use super::scheduler::{self, sleep};
use farmem_pager::{FaultHandler, Supplier};
use farmem_pages::Page;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(10);

pub struct Solo {
    pub process: &'static Process,
    handler: FaultHandler,
    supplier: Supplier,
}

impl Solo {
    pub fn new(setup: Setup) -> Self {
        let process = Process::new(setup);
        Self { process, handler: process.handler(0), supplier: Supplier::new(process.pager) }
    }

    /// Reads or writes a page as `thread`, and checks what it held.
    pub fn touch(&mut self, thread: i32, page: Page, write: bool) {
        let (process, began) = (self.process, scheduler::elapsed());
        while !process.kernel.memory().access(thread, page, write) {
            // The program is taken to compute until the handler has finished all that it began.
            while process.kernel.memory().is_waiting(thread) || self.handler.is_busy() {
                assert!(scheduler::elapsed() - began < PATIENCE, "{page:?} does not come");
                let longest = process.serve(&mut self.handler, usize::MAX);
                if process.host.wants_supplier.swap(false, Relaxed) {
                    let pass = process.pager.config.gate.enter().expect("nobody shuts the gate");
                    while self.supplier.step(&pass, scheduler::now()).is_zero() {}
                }
                sleep(longest);
            }
        }
    }
}

impl Drop for Solo {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.process.end();
        }
    }
}
