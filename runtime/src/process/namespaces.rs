//! `unshare` and `setns`, which the pager's threads would otherwise get in the way of.
//!
//! The kernel lets only a process with one thread change its user, mount or time namespace, so the
//! pager stops for that. And once a process has a PID namespace for its children it can start no
//! thread, so that change comes last.

use super::{fork, shield};
use crate::host::setup;
use farmem_sys::registry;
use farmem_uffd::sys::{self, Errno, Result, int};

const NS_GET_NSTYPE: usize = 0xb703;

/// Repeats `call` without the pager's threads, if they may be why it was refused.
fn alone(call: impl Fn() -> Result + Copy) -> Result {
    let result = call();
    let refused = matches!(result, Err(Errno(libc::EINVAL | libc::EUSERS)));
    if refused && setup::has_one_thread() && !registry::is_forbidden() && !shield::is_inside() {
        return fork::without_pager(call).unwrap_or(result);
    }
    result
}

fn change(flags: i32, call: impl Fn(i32) -> Result + Copy) -> Result {
    let others = flags & !libc::CLONE_NEWPID;
    if others != 0 || flags == 0 {
        alone(move || call(others))?;
    }
    if others != flags {
        call(libc::CLONE_NEWPID)?;
        registry::forbid();
    }
    Ok(0)
}

/// `unshare`.
pub fn unshare(flags: i32) -> Result {
    // SAFETY: the call takes no pointer.
    change(flags, |flags| unsafe { sys::forward(libc::SYS_unshare, [int(flags)]) })
}

/// `setns`.
pub fn setns(fd: i32, flags: i32) -> Result {
    // SAFETY: the calls take no pointer. On a file of another kind the request fails.
    unsafe {
        let is_pid =
            || sys::call(libc::SYS_ioctl, [int(fd), NS_GET_NSTYPE]) == Ok(int(libc::CLONE_NEWPID));
        let flags = if flags == 0 && is_pid() { libc::CLONE_NEWPID } else { flags };
        change(flags, move |flags| sys::forward(libc::SYS_setns, [int(fd), int(flags)]))
    }
}
