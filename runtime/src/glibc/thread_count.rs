//! glibc's count of the threads that keep the process alive.

use std::sync::atomic::AtomicU32;

/// The count, if this glibc has it. The thread that takes it to zero calls `exit`.
pub fn find() -> Option<&'static AtomicU32> {
    // SAFETY: both names are strings; glibc changes that `unsigned` only atomically.
    unsafe {
        let count = libc::dlvsym(
            libc::RTLD_DEFAULT,
            c"__nptl_nthreads".as_ptr(),
            c"GLIBC_PRIVATE".as_ptr(),
        );
        count.cast::<AtomicU32>().as_ref()
    }
}
