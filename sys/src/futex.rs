//! Sleeping on a word of this process.

use crate::call::timespec;
use crate::thread::wake_address;
use crate::{call, int, registry};
use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// Sleeps while `word` holds `value`, for at most `timeout`. May return early.
///
/// One of the pager's threads ends here if [`registry::stop_all`] is under way, so it holds no lock.
pub fn wait(word: &AtomicU32, value: u32, timeout: Option<Duration>) {
    registry::before_sleep(word);
    let timeout = timeout.map(timespec);
    let timeout = timeout.as_ref().map_or(0, |timeout| std::ptr::from_ref(timeout) as usize);
    let wait = int(libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG);
    // SAFETY: both pointers outlive the call.
    let _ =
        unsafe { call(libc::SYS_futex, [word.as_ptr() as usize, wait, value as usize, timeout]) };
}

/// Wakes every thread that sleeps on `word`.
pub fn wake(word: &AtomicU32) {
    wake_address(word.as_ptr() as usize, i32::MAX);
}

/// Wakes one of the threads that sleep on `word`.
pub fn wake_one(word: &AtomicU32) {
    wake_address(word.as_ptr() as usize, 1);
}
