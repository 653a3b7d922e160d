//! The `read` and `write` families and `lseek`, for the sake of `/proc/self/mem`.
//!
//! For any other file, each tests a word or two and calls libc's.

use crate::{next, to_c};
use farmem_runtime::space::{self, Transfer};
use farmem_uffd::sys;
use libc::{c_int, c_long, iovec};

unsafe extern "C" {
    fn __chk_fail() -> !;
}

#[inline]
fn describe(number: c_long, fd: c_int, offset: usize) -> Transfer {
    let writes = matches!(
        number,
        libc::SYS_write
            | libc::SYS_pwrite64
            | libc::SYS_writev
            | libc::SYS_pwritev
            | libc::SYS_pwritev2
    );
    let offset = match number {
        libc::SYS_read | libc::SYS_write | libc::SYS_readv | libc::SYS_writev => None,
        libc::SYS_preadv2 | libc::SYS_pwritev2 if offset == usize::MAX => None,
        _ => Some(offset),
    };
    Transfer { fd, writes, offset }
}

/// Makes system call `number` of these families, if it needs pages brought in first.
///
/// # Safety
/// As for the system call.
pub unsafe fn intercept(
    number: c_long,
    fd: c_int,
    data: usize,
    count: usize,
    offset: usize,
) -> Option<sys::Result> {
    let transfer = Some(describe(number, fd, offset)).filter(|it| it.needs_pages())?;
    // SAFETY: the caller passes one buffer of `count` bytes, or a vector of `count` buffers.
    unsafe {
        match number {
            libc::SYS_read | libc::SYS_write | libc::SYS_pread64 | libc::SYS_pwrite64 => {
                Some(transfer.make(&[iovec { iov_base: data as *mut _, iov_len: count }]))
            }
            _ if data == 0 || count > libc::UIO_MAXIOV as usize => None,
            _ => Some(transfer.make(std::slice::from_raw_parts(data as *const iovec, count))),
        }
    }
}

/// Each function ignores the registers that it does not use.
macro_rules! transfers {
    ($($number:ident $next:ident: $($name:ident),*;)*) => {$($(
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $name(
            fd: c_int,
            data: usize,
            count: usize,
            offset: usize,
            flags: c_int,
        ) -> isize {
            #[cold]
            #[inline(never)]
            unsafe fn look_closer(fd: c_int, data: usize, count: usize, offset: usize, flags: c_int) -> isize {
                // SAFETY: the caller's contract.
                unsafe {
                    let result = intercept(libc::$number, fd, data, count, offset);
                    result.map_or_else(|| next::$next()(fd, data, count, offset, flags), to_c)
                }
            }
            // SAFETY: the caller's contract.
            unsafe {
                if describe(libc::$number, fd, offset).may_need_pages() {
                    return look_closer(fd, data, count, offset, flags);
                }
                next::$next()(fd, data, count, offset, flags)
            }
        }
    )*)*};
}

transfers! {
    SYS_read read: read;
    SYS_write write: write;
    SYS_readv readv: readv;
    SYS_writev writev: writev;
    SYS_pread64 pread: pread, pread64;
    SYS_pwrite64 pwrite: pwrite, pwrite64;
    SYS_preadv preadv: preadv, preadv64;
    SYS_pwritev pwritev: pwritev, pwritev64;
    SYS_preadv2 preadv2: preadv2, preadv64v2;
    SYS_pwritev2 pwritev2: pwritev2, pwritev64v2;
}

/// What `_FORTIFY_SOURCE` makes of a read into a buffer whose size is known.
macro_rules! fortified {
    ($($name:ident($($offset:ident)?) => $plain:ident($given:expr);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(
            fd: c_int,
            buffer: usize,
            bytes: usize,
            $($offset: usize,)?
            buffer_bytes: usize,
        ) -> isize {
            // SAFETY: the caller's contract.
            unsafe { if bytes > buffer_bytes { __chk_fail() } else { $plain(fd, buffer, bytes, $given, 0) } }
        }
    )*};
}

fortified! {
    __read_chk() => read(0);
    __pread_chk(offset) => pread(offset);
    __pread64_chk(offset) => pread(offset);
}

#[unsafe(no_mangle)]
pub extern "C" fn lseek(fd: c_int, offset: isize, whence: c_int) -> isize {
    // SAFETY: the call takes no pointer.
    let position = unsafe { next::lseek()(fd, offset, whence) };
    space::note_seek(fd, position.cast_unsigned());
    position
}

#[unsafe(no_mangle)]
extern "C" fn lseek64(fd: c_int, offset: isize, whence: c_int) -> isize {
    lseek(fd, offset, whence)
}
