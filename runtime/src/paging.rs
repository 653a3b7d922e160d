//! The parts of a running pager, as every thread of the process sees them.

use crate::lock;
use crate::statistics::Statistics;
use farmem_pager::{FaultHandler, FaultingThreads, HintWorkers, Pager};
use farmem_sys::futex;
use std::os::fd::RawFd;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

/// One handler, and what may be known of it without its lock.
#[derive(Default)]
#[repr(align(128))]
pub struct HandlerState {
    /// Made when first needed. Its driver also holds the address space's read lock.
    pub handler: Mutex<Option<FaultHandler>>,
    /// Whether a thread waits whose fault it has taken.
    pub owes: AtomicBool,
    /// Whether it has requests in flight.
    pub is_busy: AtomicBool,
}

/// The way to wake the supplier's thread from any other, whatever its descriptor table.
#[derive(Default)]
pub struct Wakeup {
    /// Counts the calls; a futex.
    pub calls: AtomicU32,
    /// Whether the handlers are to be woken too.
    pub for_handlers: AtomicBool,
}

impl Wakeup {
    pub fn wake_supplier(&self) {
        self.calls.fetch_add(1, SeqCst);
        futex::wake(&self.calls);
    }
}

pub struct Paging {
    pub pager: &'static Pager,
    pub hints: &'static HintWorkers,
    pub threads: &'static FaultingThreads,
    /// By rank. The first always has a driver.
    pub handlers: Box<[HandlerState]>,
    pub statistics: &'static Statistics,
    pub wakeup: &'static Wakeup,
    /// The control thread, and the userfaultfd's number in its table.
    pub private_uffd: (i32, RawFd),
}

impl Paging {
    /// Has the pager look at its allowance now.
    pub fn nudge(&self) {
        self.wakeup.for_handlers.store(true, SeqCst);
        self.wakeup.wake_supplier();
    }

    /// Gives up the reads in flight, once none of its threads is left.
    pub fn revoke_reads(&self) {
        self.hints.revoke_reads();
        for state in &self.handlers {
            lock(&state.handler).iter().for_each(FaultHandler::revoke_reads);
        }
    }
}
