//! Making a system call.

use crate::arch;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::time::Duration;

/// An error number from the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}

impl std::fmt::Display for Errno {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        io::Error::from(*self).fmt(formatter)
    }
}

/// What a system call returns.
pub type Result<T = usize, E = Errno> = std::result::Result<T, E>;

/// An `int` as a system call argument.
pub const fn int(value: i32) -> usize {
    (value as isize).cast_unsigned()
}

/// Makes system call `number` for farmem's own ends, with zeros for the arguments that are left out.
///
/// # Safety
/// Whatever that system call requires.
#[inline]
pub unsafe fn call<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result {
    // SAFETY: passed on to the caller.
    unsafe { forward(number, given) }
}

/// Makes a system call that the program asked for. A seccomp filter does with it what it would
/// have done without farmem.
///
/// # Safety
/// Whatever that system call requires.
#[inline]
pub unsafe fn forward<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result {
    let mut args = [0; 6];
    args[..N].copy_from_slice(&given);
    // SAFETY: passed on to the caller.
    let result = unsafe { arch::syscall(number, args) };
    match i32::try_from(result) {
        Ok(error @ -4095..0) => Err(Errno(-error)),
        _ => Ok(result.cast_unsigned()),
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
    // SAFETY: passed on to the caller. Nobody else knows the new descriptor.
    unsafe {
        let fd = call(number, given)?.try_into().map_err(|_| Errno(libc::EBADF))?;
        Ok(OwnedFd::from_raw_fd(fd))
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
