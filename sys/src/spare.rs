//! Numbers that are kept free in the program's descriptor table, for a fork that finds it full.

use crate::descriptors::Sheltered;
use crate::{Errno, events};
use std::sync::{Mutex, PoisonError};

/// Whoever changes it holds the address space's write lock, so no fork finds it locked.
static PLACEHOLDERS: Mutex<Vec<Sheltered>> = Mutex::new(Vec::new());

/// Keeps `count` numbers from the program, or as many as are free. Zero gives them all back.
pub fn keep(count: usize) {
    let mut placeholders = PLACEHOLDERS.lock().unwrap_or_else(PoisonError::into_inner);
    for old in placeholders.drain(..) {
        if !is_placeholder(&old) {
            old.disown();
        }
    }
    let new = std::iter::from_fn(|| Sheltered::new(events::eventfd().ok()?).ok());
    placeholders.extend(new.take(count).inspect(mark));
}

/// The signal for `F_SETSIG`, which has no effect without `O_ASYNC`. It tells a placeholder from a
/// descriptor that the program has put in its place by an inline system call.
const MARK: usize = 63;
const F_SETSIG: usize = 10;
const F_GETSIG: usize = 11;

fn mark(placeholder: &Sheltered) {
    let _ = control(placeholder, F_SETSIG);
}

fn is_placeholder(candidate: &Sheltered) -> bool {
    control(candidate, F_GETSIG) == Ok(MARK)
}

fn control(fd: &Sheltered, command: usize) -> crate::Result {
    let fd = crate::int(std::os::fd::AsRawFd::as_raw_fd(fd));
    // SAFETY: neither command takes a pointer.
    unsafe { crate::call(libc::SYS_fcntl, [fd, command, MARK]) }
}

/// Whether the calling thread could open `count` more descriptors just now.
pub fn are_free(count: usize) -> bool {
    count == 0
        || match events::eventfd() {
            Ok(_held) => are_free(count - 1),
            Err(errno) => !matches!(errno, Errno(libc::EMFILE | libc::ENFILE)),
        }
}
