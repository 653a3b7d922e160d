//! Which process the runtime's state describes. A `vfork` child shares it, but has other threads and
//! other descriptors.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Zero until the library's constructor has run.
static OWNER: AtomicUsize = AtomicUsize::new(0);

/// Makes the calling process the owner.
pub fn claim() {
    OWNER.store(process_id().unwrap_or(0), Relaxed);
}

/// Whether the calling process is the owner.
pub fn is_current() -> bool {
    process_id().is_none_or(|id| [0, id].contains(&OWNER.load(Relaxed)))
}

/// A seccomp filter may forbid asking, but only in a process that stays local.
fn process_id() -> Option<usize> {
    // SAFETY: the call takes no argument.
    unsafe { farmem_sys::call(libc::SYS_getpid, []) }.ok()
}
