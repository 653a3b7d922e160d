//! Making and sizing files, of which a memfd may have to move to the disk.

use crate::{next, to_c_int};
use farmem_runtime::space;
use libc::{c_int, c_uint};

/// Comes before a call that is, or is like, `fallocate` with these arguments.
pub fn expect(fd: c_int, mode: c_int, offset: isize, bytes: isize) {
    let end = offset.checked_add(bytes).filter(|_| mode == 0 && offset >= 0 && bytes > 0);
    if let Some(end) = end {
        space::expect_file_size(fd, end.cast_unsigned());
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memfd_create(name: usize, flags: c_uint) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { space::memfd_create(name, flags) })
}

macro_rules! sizing {
    ($([$($name:ident),*] $next:ident $arguments:tt $forwarded:tt $expected:tt;)*) => {$($(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name $arguments -> c_int {
            expect $expected;
            // SAFETY: the caller's contract.
            unsafe { next::$next() $forwarded }
        }
    )*)*};
}

sizing! {
    [ftruncate, ftruncate64] ftruncate(fd: c_int, bytes: isize) (fd, bytes) (fd, 0, 0, bytes);
    [fallocate, fallocate64] fallocate(fd: c_int, mode: c_int, offset: isize, bytes: isize)
        (fd, mode, offset, bytes) (fd, mode, offset, bytes);
    [posix_fallocate, posix_fallocate64] posix_fallocate(fd: c_int, offset: isize, bytes: isize)
        (fd, offset, bytes) (fd, 0, offset, bytes);
}
