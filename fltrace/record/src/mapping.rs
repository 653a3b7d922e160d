//! A shared mapping of a file, made behind the back of the interposed `mmap`.

use farmem_sys::Extent;
use farmem_sys::memory::{map_file, munmap};
use std::io;
use std::os::fd::{BorrowedFd, RawFd};

/// Unmapped on drop.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
    bytes: usize,
}

impl Mapping {
    pub fn new(fd: RawFd, offset: u64, bytes: usize, protection: i32) -> io::Result<Self> {
        let offset = usize::try_from(offset).map_err(|_| io::ErrorKind::FileTooLarge)?;
        // SAFETY: the caller keeps the descriptor open meanwhile.
        let address = map_file(unsafe { BorrowedFd::borrow_raw(fd) }, offset, bytes, protection)?;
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
        let _ = unsafe { munmap(Extent { start: self.address, bytes: self.bytes }) };
    }
}
