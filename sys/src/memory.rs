//! Mappings of farmem's own.

pub use crate::presence::find_present;
pub use crate::zones::address_aside;
use crate::{Extent, Result, call, call_for_descriptor, int};
use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

/// The protection of ordinary memory.
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// `mmap` of anonymous memory, at or near `extent.start`.
///
/// # Safety
/// The caller owns whatever a fixed mapping replaces.
pub unsafe fn map_at(extent: Extent, protection: i32, flags: i32) -> Result {
    let flags = int(flags | libc::MAP_ANONYMOUS);
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_mmap, [extent.start, extent.bytes, int(protection), flags, int(-1)]) }
}

/// Maps anonymous memory where the program's mappings are not. `MAP_FIXED` is ignored.
pub fn map_aside(bytes: usize, protection: i32, flags: i32) -> Result {
    let extent = Extent { start: address_aside(bytes), bytes };
    // SAFETY: the kernel picks an unused address.
    unsafe { map_at(extent, protection, flags & !libc::MAP_FIXED) }
}

/// Maps `bytes` of private, zeroed memory that costs nothing until it is touched.
pub fn map_anonymous(bytes: usize) -> Result {
    let start = map_aside(bytes, READ_WRITE, libc::MAP_PRIVATE | libc::MAP_NORESERVE)?;
    // SAFETY: this advice changes no contents. Without huge pages in the kernel it fails harmlessly.
    let _ = unsafe { madvise(Extent { start, bytes }, libc::MADV_NOHUGEPAGE) };
    Ok(start)
}

/// Maps part of a file, shared, where the program's mappings are not.
pub fn map_file(file: BorrowedFd<'_>, offset: usize, bytes: usize, protection: i32) -> Result {
    let (flags, fd) = (int(libc::MAP_SHARED), int(file.as_raw_fd()));
    // SAFETY: the kernel picks an unused address.
    unsafe {
        call(libc::SYS_mmap, [address_aside(bytes), bytes, int(protection), flags, fd, offset])
    }
}

/// A file of `bytes` zeros in memory, which only this user may open through `/proc`.
pub fn memfd(name: &CStr, bytes: usize) -> Result<OwnedFd> {
    let args = [name.as_ptr() as usize, libc::MFD_CLOEXEC as usize];
    // SAFETY: the name is a string, and the other calls take no pointer.
    unsafe {
        let file = call_for_descriptor(libc::SYS_memfd_create, args)?;
        call(libc::SYS_fchmod, [int(file.as_raw_fd()), 0o600])?;
        call(libc::SYS_ftruncate, [int(file.as_raw_fd()), bytes])?;
        Ok(file)
    }
}

/// `munmap`.
///
/// # Safety
/// Nothing may use the range again.
pub unsafe fn munmap(extent: Extent) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_munmap, [extent.start, extent.bytes]) }.map(drop)
}

/// `madvise`.
///
/// # Safety
/// The advice must not discard contents that anybody relies on.
pub unsafe fn madvise(extent: Extent, advice: i32) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_madvise, [extent.start, extent.bytes, int(advice)]) }.map(drop)
}

/// `mprotect`.
///
/// # Safety
/// Nobody may make an access that the new protection forbids.
pub unsafe fn mprotect(extent: Extent, protection: i32) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { call(libc::SYS_mprotect, [extent.start, extent.bytes, int(protection)]) }.map(drop)
}

/// `munlock`.
pub fn munlock(extent: Extent) -> Result<()> {
    // SAFETY: unlocking changes no contents.
    unsafe { call(libc::SYS_munlock, [extent.start, extent.bytes]) }.map(drop)
}
