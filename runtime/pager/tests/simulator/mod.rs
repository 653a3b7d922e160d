//! The real pager on a fake machine, for the tests in `simulation` and the example `simulate`.
//!
//! A page's contents are one number, its *tag*, so a heap costs a few bytes a page. Everything runs on
//! one thread, in simulated time, and all chance comes from that thread's seeded generator.

pub mod host;
pub mod kernel;
pub mod memory;
pub mod process;
pub mod replay;
pub mod scale;
pub mod scheduler;
pub mod solo;
pub mod store;

use farmem_pages::PAGE_BYTES;

/// Stands for a page's contents. Zero stands for zeros.
pub type Tag = u32;

/// Contents that no program wrote.
pub const GARBAGE: Tag = (1 << 28) - 1;

/// True once in so many calls, and never for zero.
pub fn one_in(calls: u32) -> bool {
    calls > 0 && fastrand::u32(..calls) == 0
}

/// The tag in a page of real memory.
///
/// # Safety
/// The page must be readable.
pub unsafe fn load(address: usize) -> Tag {
    // SAFETY: passed on to the caller.
    unsafe { *(address as *const Tag) }
}

/// Puts a tag into a page of real memory, whose other bytes are all zero.
///
/// # Safety
/// The page must be writable, and not borrowed.
pub unsafe fn store(address: usize, tag: Tag) {
    debug_assert!(address.is_multiple_of(PAGE_BYTES));
    // SAFETY: passed on to the caller.
    unsafe { *(address as *mut Tag) = tag };
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}
