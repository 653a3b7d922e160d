//! Slab-sized mappings on huge-page boundaries.

use crate::SLAB_BYTES;
use farmem_sys::Extent;
pub use farmem_sys::HUGE_BYTES;
pub use farmem_sys::memory::address_aside;
use farmem_sys::memory::{madvise, map_aside, map_at, munmap};
use libc::c_int;
use std::io;

/// An address range of [`SLAB_BYTES`] that can be read at every moment until it is dropped.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
}

impl Mapping {
    /// A range with no memory behind it.
    pub fn reserve() -> io::Result<Self> {
        let padded = SLAB_BYTES + HUGE_BYTES;
        let start = map_aside(padded, libc::PROT_READ, libc::MAP_PRIVATE | libc::MAP_NORESERVE)?;
        // SAFETY: only the padding is unmapped.
        unsafe {
            let address = start.next_multiple_of(HUGE_BYTES);
            unmap(start, address - start);
            unmap(address + SLAB_BYTES, start + HUGE_BYTES - address);
            Ok(Self { address })
        }
    }

    /// Puts zeroed memory behind the range, which forked children share.
    pub fn back_shared(&self) -> io::Result<()> {
        self.replace(libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED)?;
        self.hint(libc::MADV_DONTDUMP);
        Ok(())
    }

    /// Lets go of the memory behind the range, which then reads as zeros.
    pub fn vacate(&self) -> io::Result<()> {
        self.replace(libc::PROT_READ, libc::MAP_PRIVATE | libc::MAP_NORESERVE)
    }

    /// The first byte.
    pub fn as_ptr(&self) -> *mut u8 {
        self.address as *mut u8
    }

    fn hint(&self, advice: c_int) {
        // SAFETY: we own the range.
        unsafe { advise(self.address, SLAB_BYTES, advice) };
    }

    fn replace(&self, protection: c_int, flags: c_int) -> io::Result<()> {
        let extent = Extent { start: self.address, bytes: SLAB_BYTES };
        // SAFETY: we own the range, and hand out only raw pointers into it.
        unsafe { map_at(extent, protection, flags | libc::MAP_FIXED) }?;
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: we own the range.
        unsafe { unmap(self.address, SLAB_BYTES) };
    }
}

pub(crate) unsafe fn unmap(address: usize, bytes: usize) {
    if bytes > 0 {
        // SAFETY: the caller owns the range.
        let _ = unsafe { munmap(Extent { start: address, bytes }) };
    }
}

/// Says whether the kernel took the advice.
pub(crate) unsafe fn advise(address: usize, bytes: usize, advice: c_int) -> bool {
    // SAFETY: the caller owns the range.
    unsafe { madvise(Extent { start: address, bytes }, advice) }.is_ok()
}
