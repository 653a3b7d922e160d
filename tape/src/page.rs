//! Names for threads, mappings and pages that are the same in every run of a program.

/// The size of a page.
pub const PAGE_BYTES: usize = 4096;
/// The most mappings that one trace can name.
pub(crate) const MAX_MAPPINGS: usize = 1 << 24;

/// A thread, by order of creation. The main thread is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Thread(pub u32);

/// A mapping, as the `nth` of its size that its thread made.
///
/// Neither addresses, nor the timing of other threads, nor mappings of other sizes affect it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MappingName {
    /// The thread that made it.
    pub thread: Thread,
    /// Its size.
    pub pages: u64,
    /// How many of that size the thread had made before.
    pub nth: u32,
}

/// A page, as an index into a file's table of mappings and an offset in that mapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page(pub(crate) u64);

impl Page {
    pub(crate) fn new(mapping: u32, offset: u32) -> Self {
        Self(u64::from(mapping) << 32 | u64::from(offset))
    }

    /// The index of its mapping.
    pub fn mapping(self) -> usize {
        (self.0 >> 32) as usize
    }

    /// How many pages into the mapping it lies.
    pub fn offset(self) -> usize {
        (self.0 & 0xffff_ffff) as usize
    }
}
