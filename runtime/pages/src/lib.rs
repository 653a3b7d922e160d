//! Page numbers, the state of each page, and the mappings that are managed.
//!
//! The crate serves farmem's runtime, and may change with it.

pub mod contents;
pub mod regions;
mod table;
mod word;

pub use farmem_store::Slot;
pub use farmem_sys::PAGE_BYTES;
pub use table::PageTable;
pub use word::{Claim, MAX_WORKERS, NodeId, PageWord, State};

use farmem_sys::Extent;
use std::sync::atomic::{AtomicU64, Ordering};

/// Converts a count that is known to fit.
#[track_caller]
pub fn fit<To: TryFrom<From>, From>(value: From) -> To {
    To::try_from(value).unwrap_or_else(|_| panic!("a count is out of range"))
}

/// An address divided by the page size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page(pub usize);

impl Page {
    /// The first page past those that the table describes.
    pub const LIMIT: Self = Self(1 << 35);

    /// The page that holds `address`.
    #[inline]
    pub fn of(address: usize) -> Self {
        Self(address / PAGE_BYTES)
    }

    /// Its first address.
    #[inline]
    pub fn address(self) -> usize {
        self.0 * PAGE_BYTES
    }

    /// The page `pages` further on, stopping at either end of the table.
    #[inline]
    pub fn offset(self, pages: isize) -> Self {
        Self(self.0.saturating_add_signed(pages)).min(Self::LIMIT)
    }

    /// A hash that is the same throughout each aligned zone of `zone_pages`.
    #[inline]
    pub fn hash(self, zone_pages: usize) -> usize {
        (self.0 / zone_pages).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40
    }

    /// How many pages this one lies after `other`.
    #[inline]
    pub fn since(self, other: Self) -> isize {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

impl std::ops::Add<usize> for Page {
    type Output = Self;

    fn add(self, pages: usize) -> Self {
        Self(self.0 + pages)
    }
}

/// Consecutive pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    /// The first page.
    pub first: Page,
    /// The page after the last.
    pub end: Page,
}

impl Run {
    /// No page.
    pub const EMPTY: Self = Self { first: Page(0), end: Page(0) };
    /// Every page.
    pub const ALL: Self = Self { first: Page(0), end: Page::LIMIT };

    /// `pages` pages from `first`.
    #[inline]
    pub fn new(first: Page, pages: usize) -> Self {
        Self { first, end: first + pages }
    }

    /// The pages that hold any of `bytes` bytes at `address`.
    #[inline]
    pub fn covering(address: usize, bytes: usize) -> Self {
        let end = Page(address.saturating_add(bytes).div_ceil(PAGE_BYTES));
        Self { first: Page::of(address), end }.within(Self::ALL)
    }

    /// How many pages it has.
    #[inline]
    pub fn len(self) -> usize {
        self.end.0 - self.first.0
    }

    /// Whether it has none.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.first == self.end
    }

    /// Whether `page` is one of them.
    #[inline]
    pub fn contains(self, page: Page) -> bool {
        self.first <= page && page < self.end
    }

    /// The part that lies in `bounds`.
    #[inline]
    pub fn within(self, bounds: Self) -> Self {
        let first = self.first.max(bounds.first);
        Self { first, end: self.end.min(bounds.end).max(first) }
    }

    /// At most the first `pages` pages.
    #[inline]
    pub fn take(self, pages: usize) -> Self {
        Self::new(self.first, pages.min(self.len()))
    }

    /// All but the first `pages` pages.
    #[inline]
    pub fn skip(self, pages: usize) -> Self {
        Self { first: self.take(pages).end, end: self.end }
    }

    /// Each of its pages.
    #[inline]
    pub fn pages(self) -> impl DoubleEndedIterator<Item = Page> {
        (self.first.0..self.end.0).map(Page)
    }

    /// Its addresses.
    #[inline]
    pub fn extent(self) -> Extent {
        Extent::pages(self.first.address(), self.len())
    }
}
