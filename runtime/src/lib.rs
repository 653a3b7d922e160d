//! The pager: page state, fault paths, prefetch and reclaim.
//!
//! | Module | Its job |
//! |---|---|
//! | `pages` | One atomic word a page, and the table of them |
//! | [`space`] | Which mappings are managed; the `mmap` family |
//! | `ledger` | Resident pages in eviction order, and far slots |
//! | `worker` | Moving pages in and out |
//! | `control` | Faults that trap, read-ahead, and the threads that serve them |
//! | [`hinted`] | Misses that a hint catches, on the program's own threads |
//! | `stock` | Getting the embedded store's next slabs ready |
//! | [`tape`] | Recording a page order, and prefetching by it |
//! | [`process`] | Being a guest in a process: start-up, `fork`, our own heap and stacks |
//!
//! Locks are taken in the order address space, worker, ledger. Whoever holds one takes no fault on
//! the program's memory, and runs no signal handler.

mod control;
#[doc(hidden)]
pub mod glibc;
pub mod hinted;
mod ledger;
mod observer;
mod pager;
mod pages;
pub mod process;
mod recording;
pub mod space;
mod statistics;
mod stock;
pub mod tape;
mod worker;

/// Converts a count that is known to fit.
#[track_caller]
fn fit<To: TryFrom<From>, From>(value: From) -> To {
    To::try_from(value).unwrap_or_else(|_| panic!("a count is out of range"))
}

/// Takes a lock. A panic ends the process, so none is ever poisoned.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
