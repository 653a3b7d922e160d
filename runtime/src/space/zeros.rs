//! Unmapping pages of zeros, which read-ahead may have mapped where the program touched nothing.

use super::Space;
use super::hold::runs_where;
use super::regions::Traits;
use farmem_pages::contents::is_zero;
use farmem_pages::{PAGE_BYTES, Page, Run, State};
use farmem_sys::report;
use farmem_uffd::sys::{self, Errno};
use farmem_uffd::{Extent, Uffd, Wake};

impl Space {
    /// Unmaps the resident pages of zeros in `part` of a region. The caller then forgets the part.
    pub(super) fn drop_zero_pages(&mut self, part: Run, traits: Traits) {
        if traits.locked || traits.pinned || traits.protection & libc::PROT_READ == 0 {
            return;
        }
        self.make_dirty(part);
        let Some(uffd) = self.kernel().map(farmem_pager::Linux::uffd) else { return };
        let Ok(start) = sys::map_anonymous(PAGE_BYTES) else { return };
        let spare = Extent::pages(start, 1);
        let _ = uffd.register_as_destination(spare);
        for run in runs_where(part, |state| matches!(state, State::Resident { .. })) {
            // SAFETY: the pages are readable, and were just found mapped. None can leave under the lock.
            unsafe {
                for page in run.pages().filter(|&page| holds_zeros(page.address())) {
                    drop_unless_written(uffd, page, spare);
                }
            }
        }
        // SAFETY: the page is ours.
        let _ = unsafe { sys::munmap(spare) };
    }
}

unsafe fn holds_zeros(address: usize) -> bool {
    // SAFETY: the caller names a page that is mapped.
    is_zero(unsafe { &*(address as *const _) })
}

/// Takes the page from the program as an eviction does, so that no write is lost, even a device's.
unsafe fn drop_unless_written(uffd: Uffd<'_>, page: Page, spare: Extent) {
    let extent = Run::new(page, 1).extent();
    // SAFETY: the page is mapped and unprotected, and only zeros are discarded.
    unsafe {
        // A page that is shared with a fork cannot be moved.
        let _ = sys::madvise(extent, libc::MADV_POPULATE_WRITE);
        match uffd.move_pages(spare, extent.start, Wake::Now).map_err(|short| short.errno) {
            Ok(()) => {
                if !holds_zeros(spare.start) {
                    uffd.copy(extent, spare.start, false, Wake::Now)
                        .unwrap_or_else(|short| report::kernel_refused("map a page", short.errno));
                }
                let _ = sys::madvise(spare, libc::MADV_DONTNEED);
            }
            // The kernel has no such move, or not for this protection.
            Err(Errno(libc::EINVAL)) => {
                if uffd.protect(extent).is_ok() && holds_zeros(extent.start) {
                    let _ = sys::madvise(extent, libc::MADV_DONTNEED);
                }
                let _ = uffd.unprotect(extent, Wake::Now);
            }
            Err(_) => {}
        }
    }
}
