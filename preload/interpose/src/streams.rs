//! Standard I/O streams on `/proc/self/mem`.
//!
//! glibc's own streams read and write without passing our wrappers. So the program gets a stream
//! that calls them, and that owns the real one.

use crate::{next, transfers};
use farmem_runtime::space;
use libc::{FILE, c_char, c_int};

/// Where a `FILE` keeps its descriptor. That structure is part of glibc's ABI.
const DESCRIPTOR_OFFSET: usize = 112;

/// A `cookie_io_functions_t`, whose cookie is the real stream.
#[repr(C)]
struct Functions {
    read: unsafe extern "C-unwind" fn(*mut FILE, usize, usize) -> isize,
    write: unsafe extern "C-unwind" fn(*mut FILE, usize, usize) -> isize,
    seek: unsafe extern "C" fn(*mut FILE, *mut isize, c_int) -> c_int,
    close: unsafe extern "C" fn(*mut FILE) -> c_int,
}

unsafe extern "C" {
    fn fopencookie(real: *mut FILE, mode: *const c_char, functions: Functions) -> *mut FILE;
}

unsafe extern "C-unwind" fn read(real: *mut FILE, buffer: usize, bytes: usize) -> isize {
    // SAFETY: glibc passes the cookie and a buffer.
    unsafe { transfers::read(libc::fileno(real), buffer, bytes, 0, 0) }
}

unsafe extern "C-unwind" fn write(real: *mut FILE, buffer: usize, bytes: usize) -> isize {
    // SAFETY: as for `read`. An error is reported as zero.
    unsafe { transfers::write(libc::fileno(real), buffer, bytes, 0, 0) }.max(0)
}

unsafe extern "C" fn seek(real: *mut FILE, offset: *mut isize, whence: c_int) -> c_int {
    // SAFETY: glibc passes the cookie, and an offset to be replaced by the position.
    unsafe {
        *offset = transfers::lseek(libc::fileno(real), *offset, whence);
        -c_int::from(*offset == -1)
    }
}

/// Gives the stream that the program should have for `real`, which may be null.
unsafe fn wrap(real: *mut FILE, mode: *const c_char) -> *mut FILE {
    // SAFETY: the stream has just been opened with this mode.
    unsafe {
        if real.is_null() || !space::is_memory_file(libc::fileno(real)) {
            return real;
        }
        let stream = fopencookie(real, mode, Functions { read, write, seek, close: libc::fclose });
        if stream.is_null() {
            libc::fclose(real);
        } else {
            stream.byte_add(DESCRIPTOR_OFFSET).cast::<c_int>().write(libc::fileno(real));
        }
        stream
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller's contract.
    unsafe { wrap(next::fopen()(path, mode), mode) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fopen64(path: *const c_char, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller's contract.
    unsafe { fopen(path, mode) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller's contract.
    unsafe { wrap(next::fdopen()(fd, mode), mode) }
}

/// A stream that exists cannot be made to call our wrappers, so this fails from the start.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn freopen(
    path: *const c_char,
    mode: *const c_char,
    stream: *mut FILE,
) -> *mut FILE {
    // SAFETY: the caller's contract. No file has an empty name, so that call only closes the stream.
    unsafe {
        let reopened = next::freopen()(path, mode, stream);
        if reopened.is_null() || !space::is_memory_file(libc::fileno(reopened)) {
            return reopened;
        }
        let failed = next::freopen()(c"".as_ptr(), mode, reopened);
        crate::fail(libc::EACCES);
        failed
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn freopen64(
    path: *const c_char,
    mode: *const c_char,
    stream: *mut FILE,
) -> *mut FILE {
    // SAFETY: the caller's contract.
    unsafe { freopen(path, mode, stream) }
}
