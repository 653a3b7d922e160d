//! The signals that end the server, taken by the main thread alone.

use std::ptr::null_mut;
use std::time::Duration;

pub struct Signals(libc::sigset_t);

impl Signals {
    /// Must run before any other thread starts.
    pub fn block() -> Self {
        // SAFETY: the set is initialised before it is used.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::sigemptyset(&raw mut set);
            libc::sigaddset(&raw mut set, libc::SIGTERM);
            libc::sigaddset(&raw mut set, libc::SIGINT);
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, null_mut());
            Self(set)
        }
    }

    /// The next signal, unless `limit` passes first.
    pub fn wait(&self, limit: Option<Duration>) -> Option<libc::c_int> {
        let timeout = limit.map(|limit| libc::timespec {
            tv_sec: limit.as_secs().try_into().unwrap_or(i64::MAX),
            tv_nsec: limit.subsec_nanos().into(),
        });
        let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        loop {
            // SAFETY: the set is valid, and so is the timeout unless it is null.
            match unsafe { libc::sigtimedwait(&raw const self.0, null_mut(), timeout) } {
                // Being stopped and continued interrupts the wait.
                -1 if limit.is_none() => {}
                signal => return (signal > 0).then_some(signal),
            }
        }
    }
}
