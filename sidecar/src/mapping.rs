//! Zeroed anonymous memory.

use std::io;
use std::ptr;
use std::sync::atomic::AtomicU64;

const HUGE_BYTES: usize = 2 << 20;

/// Page-aligned memory that is unmapped on drop.
pub struct Mapping {
    address: usize,
    bytes: usize,
}

impl Mapping {
    /// Memory that a forked child shares.
    pub fn shared(bytes: usize) -> io::Result<Self> {
        Self::new(bytes, libc::MAP_SHARED)
    }

    /// Memory of this process alone, in huge pages if it is large and the kernel has them.
    pub fn private(bytes: usize) -> io::Result<Self> {
        if bytes < HUGE_BYTES {
            return Self::new(bytes, libc::MAP_PRIVATE);
        }
        // The kernel aligns a mapping for huge pages only if its length is a multiple of one.
        let mapping = Self::new(bytes.next_multiple_of(HUGE_BYTES), libc::MAP_PRIVATE)?;
        // SAFETY: the advice leaves the contents of our own range alone.
        unsafe { libc::madvise(mapping.as_ptr().cast(), mapping.bytes, libc::MADV_HUGEPAGE) };
        Ok(mapping)
    }

    fn new(bytes: usize, flags: libc::c_int) -> io::Result<Self> {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, flags | libc::MAP_ANONYMOUS);
        // SAFETY: the kernel picks a free address.
        match unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self { address: start as usize, bytes }),
        }
    }

    /// The first byte.
    pub fn as_ptr(&self) -> *mut u8 {
        self.address as *mut u8
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: we own the range.
        unsafe { libc::munmap(self.as_ptr().cast(), self.bytes) };
    }
}

/// Memory shared with a forked child, and only ever accessed as atomic words.
pub struct SharedWords(Mapping);

impl SharedWords {
    /// `count` words, all zero, with their first touches taken now.
    pub fn new(count: usize) -> io::Result<Self> {
        Mapping::new(count * size_of::<u64>(), libc::MAP_SHARED | libc::MAP_POPULATE).map(Self)
    }
}

impl AsRef<[AtomicU64]> for SharedWords {
    fn as_ref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, initialised, and reachable through this slice alone.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.bytes / 8) }
    }
}
