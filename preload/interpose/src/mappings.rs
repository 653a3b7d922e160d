//! The `mmap` family's C entry points. Each is safe exactly when libc's is.

use crate::{to_c, to_c_int};
use farmem_runtime::process::note_allocation;
use farmem_runtime::space;
use std::ffi::{c_int, c_uint};

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(
    address: usize,
    bytes: usize,
    protection: c_int,
    flags: c_int,
    fd: c_int,
    offset: usize,
) -> isize {
    // SAFETY: the caller's contract.
    let mapped = unsafe { space::mmap(address, bytes, protection, flags, fd, offset) };
    to_c(mapped.inspect(|&address| note_allocation(address, bytes)))
}

farmem_sys::export_alias!(mmap: mmap64);

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(address: usize, bytes: usize) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { space::munmap(address, bytes) })
}

/// `target` is a variadic argument, which holds anything unless the flags call for it.
#[unsafe(no_mangle)]
unsafe extern "C" fn mremap(
    address: usize,
    old_bytes: usize,
    new_bytes: usize,
    flags: c_int,
    target: usize,
) -> isize {
    let target =
        if flags & (libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP) == 0 { 0 } else { target };
    // SAFETY: the caller's contract.
    to_c(unsafe { space::mremap(address, old_bytes, new_bytes, flags, target) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mprotect(address: usize, bytes: usize, protection: c_int) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { space::mprotect(address, bytes, protection, None) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pkey_mprotect(
    address: usize,
    bytes: usize,
    protection: c_int,
    key: c_int,
) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe {
        space::mprotect(address, bytes, protection, Some(key).filter(|&key| key != -1))
    })
}

farmem_sys::export_with_caller!(3, madvise_for: madvise);

unsafe extern "C" fn madvise_for(
    address: usize,
    bytes: usize,
    advice: c_int,
    caller: usize,
) -> c_int {
    if crate::restrictions::refuses_own_advice(caller, [address, bytes, farmem_sys::int(advice)]) {
        return to_c_int(Err(farmem_sys::Errno(libc::EPERM)));
    }
    // SAFETY: the caller's contract.
    to_c_int(unsafe { space::madvise(address, bytes, advice) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn process_madvise(
    pidfd: c_int,
    vector: *const libc::iovec,
    count: usize,
    advice: c_int,
    flags: c_uint,
) -> isize {
    // SAFETY: the caller's contract.
    to_c(unsafe { space::process_madvise(pidfd, vector, count, advice, flags) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mincore(address: usize, bytes: usize, states: *mut u8) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { space::mincore(address, bytes, states) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shmat(id: c_int, address: usize, flags: c_int) -> isize {
    // SAFETY: the caller's contract.
    to_c(unsafe { space::shmat(id, address, flags) })
}

#[unsafe(no_mangle)]
extern "C" fn mlock(address: usize, bytes: usize) -> c_int {
    to_c_int(space::mlock(address, bytes, 0))
}

#[unsafe(no_mangle)]
extern "C" fn mlock2(address: usize, bytes: usize, flags: c_uint) -> c_int {
    to_c_int(space::mlock(address, bytes, flags as usize))
}

#[unsafe(no_mangle)]
extern "C" fn munlock(address: usize, bytes: usize) -> c_int {
    to_c_int(space::munlock(address, bytes))
}

#[unsafe(no_mangle)]
extern "C" fn mlockall(flags: c_int) -> c_int {
    to_c_int(space::mlockall(flags))
}

#[unsafe(no_mangle)]
extern "C" fn munlockall() -> c_int {
    to_c_int(space::munlockall())
}

/// The kernel reads only the lower half of `request`.
#[unsafe(no_mangle)]
unsafe extern "C" fn ioctl(fd: c_int, request: usize, argument: usize) -> c_int {
    let low = crate::low_int(request).cast_unsigned();
    // SAFETY: the caller's contract.
    unsafe {
        if space::concerns_pager(low) {
            return to_c_int(space::userfaultfd_request(fd, low, argument));
        }
        crate::next::ioctl()(fd, request, argument)
    }
}
