//! Leading libc's own symbols to our wrappers.

use crate::{glibc, space};

/// Makes libc's own symbols for its function at `theirs` lead to `ours`. The caller is shielded.
///
/// # Safety
/// `ours` must stand in for that function.
pub unsafe fn redirect(theirs: usize, ours: usize) {
    // SAFETY: passed on to the caller.
    unsafe { glibc::libraries::redirect(theirs, ours, |work| space::exclusively(work)) }
}
