//! What green threads share with their worker.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Takes one of this crate's own locks. None is held across a switch, or across the program's code.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work`, and puts `errno` back.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this OS thread's own.
    let saved = unsafe { libc::__errno_location().read() };
    let result = work();
    // SAFETY: as above.
    unsafe { libc::__errno_location().write(saved) };
    result
}
