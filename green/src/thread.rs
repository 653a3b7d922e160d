//! Starting a green thread, and waiting for its end.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ending::Ending;
use crate::scheduler::running;
use crate::signal::Signal;
use crate::workers;

/// A C program's green thread that has not been joined. Its result is the address of a pointer.
pub struct Thread(pub(crate) Arc<Ending<usize>>);

/// A green thread's result. Dropping it detaches the thread.
pub struct JoinHandle<T>(Arc<Ending<std::thread::Result<T>>>);

impl<T> JoinHandle<T> {
    /// Waits for the thread to end, and gives its result or its panic.
    pub fn join(self) -> std::thread::Result<T> {
        self.0.wait()
    }
}

/// Starts a green thread, with or without the runtime. It has a stack of 256 KiB, and stays on one OS
/// thread. It fails when there is no room for a stack, and in a child of `fork`.
///
/// # Safety
/// Others run on the same OS thread whenever this one waits, in a hint too. So `body` must not count
/// on a thread-local staying as it was across a wait, as scoped thread-locals do.
pub unsafe fn spawn<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let ending = Ending::new();
    let handle = JoinHandle(ending.clone());
    workers::spawn(move || ending.announce(catch_unwind(AssertUnwindSafe(body))))?;
    Ok(handle)
}

/// Lets other threads run.
pub fn yield_now() {
    running().map_or_else(std::thread::yield_now, |thread| thread.give_way());
}

/// Sleeps while other threads run.
pub fn sleep(duration: Duration) {
    if duration.is_zero() {
        return yield_now();
    }
    Signal::new().wait(Instant::now().checked_add(duration));
}
