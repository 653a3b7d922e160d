//! Making a system call for farmem's own ends.

use crate::raw::{Errno, Result, forward, padded};
use crate::seccomp;
use std::os::fd::{FromRawFd, OwnedFd};
use std::time::Duration;

/// Makes system call `number` with zeros for the arguments that are left out.
///
/// A call that a seccomp filter would punish is not made, and fails with `EPERM`.
///
/// # Safety
/// Whatever that system call requires.
#[inline]
pub unsafe fn call<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result {
    // SAFETY: passed on to the caller.
    unsafe {
        if seccomp::is_routine(number) {
            forward(number, given)
        } else {
            seccomp::guarded(number, padded(given))
        }
    }
}

/// [`call`], for a system call that returns a new descriptor.
///
/// # Safety
/// Whatever that system call requires.
pub unsafe fn call_for_descriptor<const N: usize>(
    number: libc::c_long,
    given: [usize; N],
) -> Result<OwnedFd> {
    // SAFETY: passed on to the caller. Nobody else knows a new descriptor.
    unsafe {
        let fd = call(number, given)?;
        // A filter can make a call return zero, or its own number, without running it. A call that
        // does run cannot give the same descriptor twice.
        if fd == 0 || Ok(fd) == number.try_into() {
            match call(number, given) {
                Ok(second) if second == fd => return Err(Errno(libc::EPERM)),
                Ok(second) => _ = call(libc::SYS_close, [second]),
                Err(_) => {}
            }
        }
        Ok(OwnedFd::from_raw_fd(fd.try_into().map_err(|_| Errno(libc::EBADF))?))
    }
}

pub(crate) fn timespec(duration: Duration) -> libc::timespec {
    let tv_sec = duration.as_secs().try_into().unwrap_or(i64::MAX);
    libc::timespec { tv_sec, tv_nsec: duration.subsec_nanos().into() }
}

/// Up to 256 bytes from the kernel's generator, with the flags of `getrandom`.
pub fn random<const N: usize>(flags: u32) -> Result<[u8; N]> {
    const { assert!(N <= 256, "a longer request may be cut short") };
    let mut bytes = [0; N];
    // SAFETY: the buffer is ours.
    unsafe { call(libc::SYS_getrandom, [bytes.as_mut_ptr() as usize, N, flags as usize]) }?;
    Ok(bytes)
}
