//! Dropping many ranges of pages at once.

use crate::Extent;
use crate::sys::{self, Result, int};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

const MAX_VECTOR: usize = 1024;

/// How far [`unmap`] got, and at what cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unmapped {
    /// The leading extents that are gone. The kernel refused the next, as it does locked memory.
    pub done_extents: usize,
    /// Of those, the ones that `process_madvise` dropped.
    pub vectored_extents: usize,
    /// The system calls made.
    pub calls: usize,
}

/// A descriptor for this process, for [`unmap`].
pub fn open_own_pidfd() -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    unsafe { farmem_sys::call_for_descriptor(libc::SYS_pidfd_open, [std::process::id() as usize]) }
}

/// Drops the pages of `extents`: with `process_madvise` (Linux 6.13) if `pidfd` is given and the
/// kernel accepts, else with one `madvise` each.
///
/// # Safety
/// Nobody may rely on their contents.
pub unsafe fn unmap(pidfd: Option<BorrowedFd<'_>>, extents: &[Extent]) -> Unmapped {
    let mut outcome = Unmapped::default();
    if let Some(pidfd) = pidfd {
        for vector in extents.chunks(MAX_VECTOR) {
            let advice = int(libc::MADV_DONTNEED);
            let args = [int(pidfd.as_raw_fd()), vector.as_ptr() as usize, vector.len(), advice];
            // SAFETY: an `Extent` is an `iovec`; the caller gives up the contents.
            let mut bytes = unsafe { sys::call(libc::SYS_process_madvise, args) }.unwrap_or(0);
            let covered = |extent: &&Extent| {
                bytes.checked_sub(extent.bytes).map(|rest| bytes = rest).is_some()
            };
            let done = vector.iter().take_while(covered).count();
            outcome.calls += 1;
            outcome.vectored_extents += done;
            if done < vector.len() {
                break;
            }
        }
    }
    outcome.done_extents = outcome.vectored_extents;
    for &extent in &extents[outcome.vectored_extents..] {
        outcome.calls += 1;
        // SAFETY: the caller gives up the contents.
        if unsafe { sys::madvise(extent, libc::MADV_DONTNEED) }.is_err() {
            break;
        }
        outcome.done_extents += 1;
    }
    outcome
}
