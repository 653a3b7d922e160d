//! How the pager tells the rest of farmem what happens.

use farmem_hints::abi::Hint;
use farmem_pages::{PAGE_BYTES, Page, Run};
use std::fmt::Display;

/// Why an access trapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A read of a far page.
    Read,
    /// A write to a far page.
    Write,
    /// The first write to a clean page.
    WriteProtect,
    /// An access to a page that has no contents yet.
    FirstTouch,
}

/// A fault that trapped.
#[derive(Clone, Copy, Debug)]
pub struct Trapped {
    /// The thread, which is blocked in the kernel.
    pub thread: i32,
    /// The exact address.
    pub address: usize,
    /// Why it trapped.
    pub cause: Cause,
    /// Whether the access writes.
    pub write: bool,
    /// How many further pages read-ahead brings in for it.
    pub ahead_pages: usize,
    /// The distance between those, in pages.
    pub stride_pages: isize,
}

/// A look at the program's pages that leaves them where they are.
pub trait Peek {
    /// Whether `page` is in a managed mapping.
    fn manages(&self, page: Page) -> bool;

    /// Copies `page` from the store. False if it is not far, or cannot be read just now.
    fn copy(&mut self, page: Page, contents: &mut [u8; PAGE_BYTES]) -> bool;
}

/// Hears from the pager. Its methods run under the pager's locks, so they must not touch the program's
/// memory.
pub trait Observer: Sync {
    /// Whether it wants to hear of each fault and miss. The answer never changes.
    fn records(&self) -> bool {
        false
    }

    /// On a pager's thread, before the fault is resolved.
    fn trapped(&self, _fault: &Trapped, _memory: &mut dyn Peek) {}

    /// The threads that have trapped in `run` are about to be woken.
    fn resolved(&self, _run: Run) {}

    /// On the program's thread, for each miss that a hint catches.
    fn hint_missed(&self, _hint: &Hint) {}

    /// The supplier has work to do, and should be run soon.
    fn supplier_wanted(&self);

    /// Something that the user should know.
    fn warn(&self, message: &dyn Display);

    /// A page cannot be brought back, so the program must end.
    fn lost(&self, message: &dyn Display) -> !;
}
