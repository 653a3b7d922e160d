//! A seam for tools that watch faults.

use crate::pages::{PAGE_BYTES, Page};
use farmem_hints::abi::Hint;
use std::sync::OnceLock;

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

/// A watcher of faults. Its methods run inside the runtime, so they must not touch the program's
/// memory.
pub trait Observer: Sync {
    /// On a pager's thread, before the fault is resolved.
    fn trapped(&self, fault: &Trapped, memory: &mut dyn Peek);

    /// On the program's thread, for each miss that a hint catches.
    fn hint_missed(&self, hint: &Hint);

    /// On the control thread, once it has its private descriptor table. Again in each forked child.
    fn pager_started(&'static self);
}

static OBSERVER: OnceLock<&'static dyn Observer> = OnceLock::new();

/// Installs the process's one observer, before the pager starts.
pub fn install(observer: &'static dyn Observer) {
    assert!(OBSERVER.set(observer).is_ok(), "a process has one observer");
}

pub(crate) fn current() -> Option<&'static dyn Observer> {
    OBSERVER.get().copied()
}
