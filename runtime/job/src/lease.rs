//! Knowing that a member has gone, however it went.
//!
//! A member locks one byte of the memfd through an open file description of its own, maps that and
//! closes the descriptor. The lock then lasts exactly as long as the address space: the program
//! cannot close it, `exec` and death both end it, and it needs no process id.
//!
//! Opening a description takes `/proc`. Without that, a lease lasts as long as the member's id.

use crate::files;
use crate::layout::Slot;
use farmem_sys::{Errno, Extent, PAGE_BYTES, Result, call, int, memory};
use std::os::fd::{AsFd, AsRawFd, RawFd};

pub struct Lease {
    /// The byte that is locked, or a negative number if none is.
    pub token: i64,
    mapping: Option<Extent>,
}

fn lock(fd: RawFd, command: i32, byte: i64) -> Result<libc::flock> {
    // SAFETY: `flock` is plain data, which outlives the call.
    unsafe {
        let l_type = libc::F_WRLCK.try_into().unwrap_or_default();
        let mut lock = libc::flock { l_type, l_start: byte, l_len: 1, ..std::mem::zeroed() };
        call(libc::SYS_fcntl, [int(fd), int(command), &raw mut lock as usize]).map(|_| lock)
    }
}

impl Lease {
    /// `number` is positive, and has not been used before. No other thread may fork meanwhile.
    pub fn take(memfd: Option<RawFd>, number: i64) -> Self {
        let map = |memfd| {
            let own = files::open(&format!("/proc/thread-self/fd/{memfd}"), libc::O_RDWR)?;
            lock(own.as_raw_fd(), libc::F_OFD_SETLK, number)?;
            memory::map_file(own.as_fd(), 0, PAGE_BYTES, libc::PROT_NONE)
        };
        let mapping = memfd.and_then(|memfd| map(memfd).ok());
        let mapping = mapping.map(|start| Extent { start, bytes: PAGE_BYTES });
        let lease = Self { token: if mapping.is_some() { number } else { -number }, mapping };
        lease.set_inherited(false);
        lease
    }

    /// Says whether a forked child is to hold the lease too.
    pub fn set_inherited(&self, is_inherited: bool) {
        let advice = if is_inherited { libc::MADV_DOFORK } else { libc::MADV_DONTFORK };
        // SAFETY: this advice changes no contents.
        let _ = self.mapping.map(|it| unsafe { memory::madvise(it, advice) });
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and is never accessed.
        let _ = self.mapping.map(|it| unsafe { memory::munmap(it) });
    }
}

/// Locks a byte that no lease uses, for as long as anybody has this description of the memfd.
pub fn mark_running(memfd: RawFd) -> Result<()> {
    lock(memfd, libc::F_OFD_SETLK, 0).map(drop)
}

/// Whether no other description than `memfd`'s has a lock on `byte`.
pub fn is_unlocked(memfd: RawFd, byte: i64) -> bool {
    let found = lock(memfd, libc::F_OFD_GETLK, byte);
    found.is_ok_and(|lock| i32::from(lock.l_type) == libc::F_UNLCK)
}

/// Whether the lease `token`, which was found in `slot`, has certainly ended.
pub fn has_ended(memfd: RawFd, slot: &Slot, token: i64) -> bool {
    if token > 0 {
        return is_unlocked(memfd, token);
    }
    // SAFETY: signal zero is not delivered.
    let is_gone = |pid| unsafe { call(libc::SYS_kill, [pid, 0]) } == Err(Errno(libc::ESRCH));
    usize::try_from(slot.pid.get()).is_ok_and(|pid| pid > 0 && is_gone(pid))
}
