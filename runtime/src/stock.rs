//! Getting the embedded store's next slabs ready on another CPU.
//!
//! The first touch of a slab costs more than evicting the pages that fill it.

use crate::pager::Pager;
use crate::process::threads::{self, Cpus};
use crate::space;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicUsize};

/// The way to reach the thread that stocks up.
pub struct Stocker {
    /// Counts the slabs that have been taken; a futex.
    taken: AtomicU32,
    thread: AtomicI32,
    /// It may use this thread's CPUs, but for `avoided_cpu`.
    control_thread: i32,
    avoided_cpu: AtomicUsize,
}

impl Stocker {
    /// Call on the control thread.
    pub fn new() -> Self {
        Self {
            taken: AtomicU32::new(0),
            thread: AtomicI32::new(0),
            control_thread: threads::current_id(),
            avoided_cpu: AtomicUsize::new(usize::MAX),
        }
    }

    /// Says that the calling thread has taken a slab.
    pub fn note_taken(&self) {
        let thread = self.thread.load(Relaxed);
        if thread == 0 {
            return;
        }
        // A CPU that runs a companion looks idle, so the scheduler would pick this very one.
        let cpu = threads::current_cpu();
        if self.avoided_cpu.swap(cpu, Relaxed) != cpu {
            Cpus::allowed_to(self.control_thread).without(cpu).confine(thread);
        }
        self.taken.fetch_add(1, Relaxed);
        threads::futex_wake(&self.taken);
    }
}

/// The thread's life.
pub fn run(pager: &Pager) -> ! {
    let stocker = &pager.stocker;
    stocker.thread.store(threads::current_id(), Relaxed);
    let mut seen = 0;
    loop {
        threads::futex_wait(&stocker.taken, seen, None);
        let before = std::mem::replace(&mut seen, stocker.taken.load(Relaxed));
        // The address space's lock keeps a `fork` from copying the store's own.
        let next = || Some(space::read()).and_then(|_space| pager.store.stock_up());
        std::iter::from_fn(|| (seen != before).then(next)?).for_each(|slab| slab.populate());
    }
}
