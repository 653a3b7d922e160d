//! Which process the runtime's state describes. A `vfork` child shares it, but has other threads and
//! other descriptors.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Zero until the library's constructor has run.
static OWNER: AtomicU32 = AtomicU32::new(0);

/// Makes the calling process the owner.
pub fn claim() {
    OWNER.store(std::process::id(), Relaxed);
}

/// Whether the calling process is the owner.
pub fn is_current() -> bool {
    [0, std::process::id()].contains(&OWNER.load(Relaxed))
}
