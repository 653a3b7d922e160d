//! The constants and structures of [`crate::abi`].

use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicPtr, AtomicU64};

/// The exported data symbol that holds the [`Runtime`].
pub const SYMBOL: &CStr = c"farmem_runtime_v1";

/// A page is 4 KiB.
pub const PAGE_SHIFT: u32 = 12;
/// A leaf describes 1 GiB.
pub const LEAF_SHIFT: u32 = 30;
/// Page words in a leaf.
pub const LEAF_WORDS: usize = 1 << (LEAF_SHIFT - PAGE_SHIFT);
/// Leaves in the directory, which covers 47 bits of address.
pub const DIRECTORY_ENTRIES: usize = 1 << 17;
/// Set in a page word when a read hint has nothing to do.
pub const READ_HIT: u64 = 1;
/// Set in a page word when a write hint has nothing to do.
pub const WRITE_HIT: u64 = 2;

/// The leaves of page words.
pub type Directory = [AtomicPtr<AtomicU64>; DIRECTORY_ENTRIES];

/// The arguments of a hint that failed the hit test.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Hint {
    /// The first byte. Any value is harmless.
    pub address: usize,
    /// Bytes from `address`; zero counts as one. The runtime brings in what the budget allows.
    pub size: usize,
    /// Further pages to fetch if convenient: after the region, or before it if negative.
    pub rdahead: i32,
    /// Pages with a higher value leave first under the priority policy.
    pub ev_prio: u8,
    /// Whether the program is about to write.
    pub write: bool,
    /// Where the hint is written, or null.
    pub site: *const Site,
}

/// The place of a hint in the source.
#[repr(C)]
#[derive(Debug)]
pub struct Site {
    /// The file name, NUL-terminated.
    pub file: *const c_char,
    /// The line.
    pub line: u32,
}

// SAFETY: a site points to an immutable string.
unsafe impl Sync for Site {}

/// What the runtime offers. No call changes `errno`, and any thread may finish what another began.
#[repr(C)]
pub struct Runtime {
    /// The size of this structure in the running release.
    pub size: usize,
    /// The page words.
    pub directory: &'static Directory,
    /// Queues the reads that a hint needs, without sending them. True if nothing is left to wait
    /// for. Call it once a miss, and then `poll` or `wait`.
    pub begin: extern "C" fn(&Hint) -> bool,
    /// Sends what is queued and maps what has arrived. True once the hint's pages are there.
    pub poll: extern "C" fn(&Hint) -> bool,
    /// Blocks the thread until the hint's pages are there.
    pub wait: extern "C" fn(&Hint),
    /// Starts to fetch the pages of `count` addresses, and does not wait for them.
    pub prefetch: unsafe extern "C" fn(addresses: *const usize, count: usize),
    /// This process's value of the statistic with this name, or zero.
    pub statistic: unsafe extern "C" fn(name: *const c_char) -> u64,
}
