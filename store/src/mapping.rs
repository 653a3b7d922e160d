//! Slab-sized mappings on huge-page boundaries.
//!
//! These use bare system calls, because the preloaded library interposes libc's wrappers.

use crate::SLAB_BYTES;
use libc::{c_int, c_long};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The size of a huge page.
pub const HUGE_BYTES: usize = 2 << 20;

/// An address to suggest for a mapping, so that it does not land in a range that the program has
/// unmapped and means to map again.
pub fn address_aside(bytes: usize) -> usize {
    const ZONE_START: usize = 0x5100_0000_0000;
    const ZONE_BYTES: usize = 4 << 40;
    static USED: AtomicUsize = AtomicUsize::new(0);
    let random = (&raw const USED).addr() & !(HUGE_BYTES - 1);
    let used = USED.fetch_add(bytes.min(ZONE_BYTES).next_multiple_of(HUGE_BYTES), Relaxed);
    ZONE_START + random.wrapping_add(used) % ZONE_BYTES
}

/// An address range of [`SLAB_BYTES`] that can be read at every moment until it is dropped.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
}

impl Mapping {
    /// A range with no memory behind it.
    pub fn reserve() -> io::Result<Self> {
        let padded = SLAB_BYTES + HUGE_BYTES;
        let hint = address_aside(padded);
        // SAFETY: the kernel picks a free address, and only the padding is unmapped.
        unsafe {
            let start =
                map(hint, padded, libc::PROT_READ, libc::MAP_PRIVATE | libc::MAP_NORESERVE)?;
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

    /// Puts zeroed private memory behind the range, in huge pages where the kernel has them.
    pub fn back_private(&self) -> io::Result<()> {
        self.replace(libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE)?;
        self.hint(libc::MADV_HUGEPAGE);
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
        // SAFETY: we own the range, and hand out only raw pointers into it.
        unsafe { map(self.address, SLAB_BYTES, protection, flags | libc::MAP_FIXED) }.map(drop)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: we own the range.
        unsafe { unmap(self.address, SLAB_BYTES) };
    }
}

pub(crate) unsafe fn map(
    address: usize,
    bytes: usize,
    protection: c_int,
    flags: c_int,
) -> io::Result<usize> {
    let (protection, flags) = (c_long::from(protection), c_long::from(flags | libc::MAP_ANONYMOUS));
    // SAFETY: the caller owns whatever a fixed mapping replaces.
    let start =
        unsafe { libc::syscall(libc::SYS_mmap, address, bytes, protection, flags, -1_i64, 0_i64) };
    usize::try_from(start).map_err(|_| io::Error::last_os_error())
}

pub(crate) unsafe fn unmap(address: usize, bytes: usize) {
    if bytes > 0 {
        // SAFETY: the caller owns the range.
        unsafe { libc::syscall(libc::SYS_munmap, address, bytes) };
    }
}

/// Says whether the kernel took the advice.
pub(crate) unsafe fn advise(address: usize, bytes: usize, advice: c_int) -> bool {
    // SAFETY: the caller owns the range.
    unsafe { libc::syscall(libc::SYS_madvise, address, bytes, advice) == 0 }
}
