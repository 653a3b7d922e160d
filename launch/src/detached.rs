//! Starts a process that works beside the program, and that the program does not have to wait for.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

/// Runs `work` in a new process, which closes every descriptor that is not `kept`.
///
/// `work` gets a pidfd of this process, which is readable once that has ended.
///
/// # Safety
/// This process has one thread, and `work` uses no other descriptor that was open before.
pub unsafe fn start(kept: &[RawFd], work: impl FnOnce(BorrowedFd<'_>)) -> io::Result<()> {
    let program = farmem_uffd::open_own_pidfd()?;
    let kept = [kept, &[program.as_raw_fd()]].concat();
    // SAFETY: with one thread, the children may run any code. They end by `_exit`, and never return
    // into the caller.
    unsafe {
        // Orphans come back to process 1. `wait` overlooks a child that sends no signal at its end.
        let is_init = std::process::id() == 1;
        let child = match is_init {
            true => libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0).try_into().unwrap_or(-1),
            false => libc::fork(),
        };
        match child {
            -1 => return Err(io::Error::last_os_error()),
            0 => {
                // Out of the program's group and session, whose signals are not meant for us.
                libc::setsid();
                if is_init || libc::fork() == 0 {
                    close_all_but(kept);
                    work(std::os::fd::AsFd::as_fd(&program));
                }
                libc::_exit(0);
            }
            _ if is_init => {}
            _ => _ = libc::waitpid(child, std::ptr::null_mut(), 0),
        }
    }
    Ok(())
}

/// Waits until the process of `pidfd` has ended, for at most `timeout_ms` unless that is negative.
pub fn has_ended(pidfd: BorrowedFd<'_>, timeout_ms: i32) -> bool {
    let mut ended = libc::pollfd { fd: pidfd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: one valid entry. No handler is installed, so nothing interrupts the wait.
    unsafe { libc::poll(&mut ended, 1, timeout_ms) > 0 }
}

/// Lets the readers of the program's pipes see their end when it closes them.
///
/// # Safety
/// No other descriptor is used afterwards.
unsafe fn close_all_but(mut kept: Vec<RawFd>) {
    kept.sort_unstable();
    let mut first = 0;
    for next in kept.into_iter().chain([RawFd::MAX]) {
        if first < next {
            // SAFETY: the caller's guarantee.
            unsafe { libc::syscall(libc::SYS_close_range, first, next - 1, 0) };
        }
        first = next.saturating_add(1);
    }
}
