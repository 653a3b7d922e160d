//! Making a system call, whatever may come of it.

use crate::arch;
use std::io;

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

/// Makes a system call that the program asked for. A seccomp filter does with it what it would
/// have done without farmem.
///
/// # Safety
/// Whatever that system call requires.
#[inline]
pub unsafe fn forward<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result {
    // SAFETY: passed on to the caller.
    let result = unsafe { arch::syscall(number, padded(given)) };
    match i32::try_from(result) {
        Ok(error @ -4095..0) => Err(Errno(-error)),
        _ => Ok(result.cast_unsigned()),
    }
}

#[inline]
pub(crate) const fn padded<const N: usize>(given: [usize; N]) -> [usize; 6] {
    let mut args = [0; 6];
    args.split_at_mut(N).0.copy_from_slice(&given);
    args
}
