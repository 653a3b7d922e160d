//! Being a guest in a process: its mappings, its forks and glibc's internals. It wires the pager to
//! hints, tapes and tracing.
//!
//! Each module uses only those below it.
//!
//! | Module | Its job |
//! |---|---|
//! | [`process`] | `fork`, namespaces and libraries |
//! | [`space`] | The `mmap` family, and starting the pager |
//! | `fetch_queue` | Hints for event loops and schedulers |
//! | [`hinted`] | What hinted programs call |
//! | `dispatch` | The pager's threads |
//! | [`job`] | Sharing one limit with the other processes of a job |
//! | `host` | What is read when the library loads |
//! | `planning`, [`tape`], `recording` | What the pager is to read ahead, and who records its faults |
//! | `address_space`, `paging` | The lock, and what it guards |
//!
//! The address space's lock comes before the pager's own. Whoever holds one takes no fault on the
//! program's memory, and runs no signal handler.

mod address_space;
mod dispatch;
#[doc(hidden)]
pub mod fetch_queue;
#[doc(hidden)]
pub mod glibc;
pub mod hinted;
mod host;
pub mod job;
mod paging;
mod planning;
pub mod process;
mod recording;
mod runahead;
mod sharded_lock;
pub mod space;
mod statistics;
pub mod tape;

use farmem_pages::fit;

/// Takes a lock. A panic ends the process, so none is ever poisoned.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
