//! Pages, and ranges of them.

/// The size of a page.
pub const PAGE_BYTES: usize = 4096;
/// The size of a huge page.
pub const HUGE_BYTES: usize = 2 << 20;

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
