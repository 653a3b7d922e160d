//! The process's address space: its lock, and what that guards.
//!
//! Pages move under the read lock; mappings change under the write lock.

use crate::paging::Paging;
use crate::sharded_lock::{ReadGuard, ShardedLock, WriteGuard};
use farmem_pager::{Gate, Linux, Pager, Scope};
use farmem_pages::PageTable;
use farmem_pages::regions::Regions;
use farmem_sys::{registry, shield};
use std::mem::ManuallyDrop;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

/// The state of each page. Hints read it without a lock.
pub static PAGES: PageTable = PageTable::new();
/// Shut during a fork or a move, whether or not the pager has started.
pub static GATE: LazyLock<Gate> = LazyLock::new(Gate::default);
/// Cleared for good once the kernel may hold a page that it has not pinned.
pub static FRAMES_REUSABLE: AtomicBool = AtomicBool::new(true);

/// Stops the frames of evicted pages from being filled with other pages.
pub fn stop_reusing_frames() {
    FRAMES_REUSABLE.store(false, SeqCst);
}

/// The memory that the program's own userfaultfds have registered.
pub struct Loans {
    /// What would be managed, were it not lent.
    pub lent: Regions,
    /// A set of pages, which may go on holding some that are unmapped.
    pub watched: Regions,
}

pub struct Space {
    pub regions: Regions,
    /// The pager, and the kernel as the program's threads reach it.
    pub paging: Option<(&'static Paging, ManuallyDrop<Linux>)>,
    /// Whether `mlockall(MCL_FUTURE)` is in force, and if so whether it fills new mappings.
    pub locks_future: Option<bool>,
    pub loans: Loans,
}

static SPACE: ShardedLock<Space> = ShardedLock::new(Space {
    regions: Regions::new(),
    paging: None,
    locks_future: None,
    loans: Loans { lent: Regions::new(), watched: Regions::new() },
});

pub fn read() -> ReadGuard<'static, Space> {
    let space = SPACE.read();
    if registry::must_stop() {
        drop(space);
        registry::exit_thread();
    }
    space
}

pub fn write() -> WriteGuard<'static, Space> {
    SPACE.write()
}

/// Runs `work` while no thread of the program is inside the pager.
pub fn exclusively<T>(work: impl FnOnce() -> T) -> T {
    shield::run(move || {
        let _space = write();
        work()
    })
}

impl Space {
    pub fn paging(&self) -> Option<&'static Paging> {
        self.paging.as_ref().map(|(paging, _)| *paging)
    }

    pub fn pager(&self) -> Option<&'static Pager> {
        self.paging().map(|paging| paging.pager)
    }

    /// The kernel as a thread of the program reaches it, if the pager has started.
    pub fn kernel(&self) -> Option<&Linux> {
        self.paging.as_ref().map(|(_, kernel)| &**kernel)
    }

    /// The scope for a thread of the program, if the pager has started.
    pub fn scope(&self) -> Option<Scope<'_>> {
        Some(Scope { regions: &self.regions, kernel: self.kernel()? })
    }

    /// Tells the pager of a change, if it has started.
    pub fn tell_pager(&self, change: impl FnOnce(&Pager)) {
        if let Some(paging) = self.paging() {
            change(paging.pager);
            paging.statistics.publish();
        }
    }
}
