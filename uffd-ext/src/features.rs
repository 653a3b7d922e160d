//! Which of the faster calls this kernel has, found by trying each.

use crate::{Extent, PAGE_BYTES, Uffd, Wake, open_own_pidfd, sys, unmap};
use std::os::fd::AsFd;

/// The calls that Linux 6.1 lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// `UFFDIO_MOVE`: Linux 6.8.
    pub move_pages: bool,
    /// `process_madvise(MADV_DONTNEED)` on oneself: Linux 6.13, or `kernel-patches/`.
    pub process_madvise: bool,
    /// `UFFDIO_WRITEPROTECTV`: `kernel-patches/`.
    pub writeprotectv: bool,
}

impl Features {
    /// Tries each call on two pages of its own.
    pub fn probe(uffd: Uffd<'_>) -> Self {
        let Ok(start) = sys::map_anonymous(2 * PAGE_BYTES) else { return Self::default() };
        let (both, second) = (Extent::pages(start, 2), Extent::pages(start + PAGE_BYTES, 1));
        // SAFETY: both pages are ours, and nothing else refers to them.
        unsafe {
            (start as *mut u8).write_volatile(1);
            let features = Self {
                move_pages: uffd.register_as_destination(both).is_ok()
                    && uffd.move_pages(second, start, Wake::Later).is_ok(),
                process_madvise: open_own_pidfd()
                    .is_ok_and(|pidfd| unmap(Some(pidfd.as_fd()), &[both]).vectored_extents == 1),
                writeprotectv: uffd.protect_vector(&[]).is_ok(),
            };
            let _ = sys::munmap(both);
            features
        }
    }
}
