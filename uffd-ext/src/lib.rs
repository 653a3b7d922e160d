//! userfaultfd and madvise for a pager, vectorized where the kernel allows.
//!
//! Everything works on Linux 6.1; [`Features`] says which faster calls this kernel has. Nothing here
//! allocates once a descriptor is open, or goes through a libc wrapper that farmem interposes.

mod access;
mod features;
mod handle;
pub mod sys;
mod unmap;

pub use access::{DEVICE_PATH, OpenError, open, open_device};
pub use features::Features;
pub use handle::{Fault, FaultKind, Protected, Short, Uffd, Wake};
pub use unmap::{Unmapped, open_own_pidfd, unmap};

/// The size of a page.
pub const PAGE_BYTES: usize = 4096;

/// A page-aligned range of addresses, laid out like `struct iovec` and `struct uffdio_range`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The first address.
    pub start: usize,
    /// The length.
    pub bytes: usize,
}

impl Extent {
    /// `pages` pages from `start`.
    pub const fn pages(start: usize, pages: usize) -> Self {
        Self { start, bytes: pages * PAGE_BYTES }
    }

    /// The first address past the range.
    pub const fn end(self) -> usize {
        self.start + self.bytes
    }
}
