//! A shared mapping of a file, made behind the back of the interposed `mmap`.

use std::io;
use std::os::fd::RawFd;

/// Unmapped on drop.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
    bytes: usize,
}

impl Mapping {
    pub fn new(fd: RawFd, offset: u64, bytes: usize, protection: i32) -> io::Result<Self> {
        let (protection, flags, fd) =
            (i64::from(protection), i64::from(libc::MAP_SHARED), i64::from(fd));
        let aside = farmem_store::mapping::address_aside(bytes);
        // SAFETY: without `MAP_FIXED`, a new mapping disturbs no other.
        let result =
            unsafe { libc::syscall(libc::SYS_mmap, aside, bytes, protection, flags, fd, offset) };
        let address = usize::try_from(result).map_err(|_| io::Error::last_os_error())?;
        Ok(Self { address, bytes })
    }

    /// A pointer to the `T` at `offset`, which must lie inside.
    pub fn at<T>(&self, offset: usize) -> *mut T {
        assert!(offset + size_of::<T>() <= self.bytes);
        (self.address + offset) as *mut T
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no reference into it outlives `self`.
        unsafe { libc::syscall(libc::SYS_munmap, self.address, self.bytes) };
    }
}
