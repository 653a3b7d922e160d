//! The `close` family, which steps around the runtime's descriptors as if they were not open.

use crate::{next, to_c_int};
use farmem_runtime::process::{owner, shield};
use farmem_runtime::space;
use farmem_store::descriptors::{is_exposed, make_way, next_exposed};
use farmem_uffd::sys::{self, Errno, int};
use std::ffi::{c_int, c_uint};
use std::io;

pub fn is_ours(fd: c_int) -> bool {
    is_exposed(fd) && !shield::is_inside()
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn close(fd: c_int) -> c_int {
    // SAFETY: the caller's contract.
    if is_ours(fd) { to_c_int(Err(Errno(libc::EBADF))) } else { unsafe { next::close()(fd) } }
}

/// # Safety
/// As for the system call.
pub unsafe fn close_around(mut first: c_uint, last: c_uint, flags: c_int) -> sys::Result {
    // SAFETY: the caller's contract, for a part of its range.
    let call = |first: c_uint, last: c_uint| unsafe {
        sys::forward(libc::SYS_close_range, [first as usize, last as usize, int(flags)])
    };
    while let Some(ours) =
        c_int::try_from(first).ok().and_then(next_exposed).map(c_int::cast_unsigned)
    {
        if ours > last || shield::is_inside() {
            break;
        }
        if ours > first {
            call(first, ours - 1)?;
        }
        if ours == last {
            return Ok(0);
        }
        first = ours + 1;
    }
    call(first, last)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { close_around(first, last, flags) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn closefrom(first: c_int) {
    // SAFETY: the caller's contract.
    let _ = unsafe { close_around(first.max(0).cast_unsigned(), c_uint::MAX, 0) };
}

/// `dup2` or `dup3`, by its system call's `number`.
///
/// # Safety
/// As for the system call.
pub unsafe fn duplicate(number: libc::c_long, from: c_int, to: c_int, flags: c_int) -> sys::Result {
    if is_ours(from) {
        return Err(Errno(libc::EBADF));
    }
    if is_ours(to) && owner::is_current() {
        let errno = |error: io::Error| match error.kind() {
            io::ErrorKind::ResourceBusy => Errno(libc::EBUSY),
            _ => Errno(libc::EMFILE),
        };
        space::exclusively(move || make_way(to).map_err(errno))?;
    }
    // SAFETY: the caller's contract.
    unsafe { sys::forward(number, [int(from), int(to), int(flags)]) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup2(from: c_int, to: c_int) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { duplicate(libc::SYS_dup2, from, to, 0) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup3(from: c_int, to: c_int, flags: c_int) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { duplicate(libc::SYS_dup3, from, to, flags) })
}
