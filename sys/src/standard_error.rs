//! Writing to the program's standard error, from either descriptor table.
//!
//! The private table keeps no copy of it, which would hold a pipe open after the program closed it.
//! So a thread there borrows one for each message. Where that may fail, a *messenger* thread that
//! has the program's table writes the message instead.

use crate::{Errno, Result, call, call_for_descriptor, descriptors, futex, int, registry, seccomp};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// Under a lower limit, the private table may have no room to borrow a descriptor.
const AMPLE_DESCRIPTORS: usize = 256;

/// The states of the mailbox, in the order in which it goes through them.
const EMPTY: u32 = 0;
const FILLING: u32 = 1;
const FULL: u32 = 2;
const WRITTEN: u32 = 3;

static MAILBOX: AtomicU32 = AtomicU32::new(EMPTY);
/// The address and the length of the message.
static MESSAGE: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
/// The generation of the pager's threads that has a messenger.
static MESSENGERS_GENERATION: AtomicUsize = AtomicUsize::new(0);

/// Writes `text`. Allocates nothing.
pub fn write(text: &str) {
    let message = [text.as_ptr() as usize, text.len()];
    if !descriptors::is_in_private_table() {
        write_to(libc::STDERR_FILENO, message);
    } else if has_messenger() {
        advance(EMPTY, FILLING);
        MESSAGE.iter().zip(message).for_each(|(word, value)| word.store(value, SeqCst));
        advance(FILLING, FULL);
        advance(WRITTEN, EMPTY);
    } else if let Ok(borrowed) = borrow().or_else(|_| reopen()) {
        write_to(borrowed.as_raw_fd(), message);
    }
}

fn write_to(fd: i32, [start, bytes]: [usize; 2]) {
    // SAFETY: the kernel only reads the message.
    while unsafe { call(libc::SYS_write, [int(fd), start, bytes]) } == Err(Errno(libc::EINTR)) {}
}

fn borrow() -> Result<OwnedFd> {
    // SAFETY: the calls take no pointer.
    unsafe {
        let process = call_for_descriptor(libc::SYS_pidfd_open, [call(libc::SYS_getpid, [])?])?;
        call_for_descriptor(libc::SYS_pidfd_getfd, [int(process.as_raw_fd()), 2])
    }
}

/// It fails for a socket, which is what systemd gives a service.
fn reopen() -> Result<OwnedFd> {
    let flags = libc::O_WRONLY | libc::O_APPEND | libc::O_NOCTTY | libc::O_NONBLOCK;
    let args = [int(libc::AT_FDCWD), c"/proc/self/fd/2".as_ptr() as usize, int(flags)];
    // SAFETY: the path is a string.
    unsafe { call_for_descriptor(libc::SYS_openat, args) }
}

/// Waits until the mailbox is in the state `from`, and changes that.
fn advance(from: u32, to: u32) {
    while let Err(state) = MAILBOX.compare_exchange(from, to, SeqCst, SeqCst) {
        futex::wait(&MAILBOX, state, None);
    }
    futex::wake(&MAILBOX);
}

fn has_messenger() -> bool {
    MESSENGERS_GENERATION.load(SeqCst) == registry::generation()
}

/// Has `spawn` start a messenger, if messages could be lost without one. It must start one of the
/// pager's threads with the program's table, and say whether it could.
pub fn ensure_delivery(spawn: impl FnOnce(fn()) -> bool) {
    let can_borrow = || {
        descriptors::limit() >= AMPLE_DESCRIPTORS
            && seccomp::permits(libc::SYS_pidfd_open, [1])
            && seccomp::permits(libc::SYS_pidfd_getfd, [3, 2])
    };
    if !has_messenger() && !can_borrow() {
        MAILBOX.store(EMPTY, SeqCst);
        if spawn(deliver) {
            MESSENGERS_GENERATION.store(registry::generation(), SeqCst);
        }
    }
}

fn deliver() {
    loop {
        advance(FULL, FILLING);
        write_to(libc::STDERR_FILENO, MESSAGE.each_ref().map(|word| word.load(SeqCst)));
        advance(FILLING, WRITTEN);
    }
}
