//! The handlers that carry the pager across `fork`.
//!
//! They are registered before any others, so ours is the last to prepare and the first to run in the
//! child, and the other handlers may touch far memory.

use crate::next::{self, Handler};
use farmem_runtime::glibc::streams;
use farmem_runtime::process::{fork, shield};
use std::ffi::{c_int, c_void};
use std::sync::Once;

unsafe extern "C" {
    /// What jemalloc registers, to take all its locks.
    fn _rjem_je_jemalloc_prefork();
}

pub fn register_handlers() {
    static REGISTERED: Once = Once::new();
    // SAFETY: the handlers live as long as the process.
    let register = || unsafe {
        next::register_atfork()(Some(prepare), Some(parent), Some(child), std::ptr::null_mut())
    };
    REGISTERED.call_once(|| assert_eq!(shield::run(register), 0, "cannot register fork handlers"));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    library: *mut c_void,
) -> c_int {
    register_handlers();
    if !shield::is_inside() && !crate::allocators::get().is_linked() {
        // SAFETY: the size is not zero. This makes jemalloc register its own handlers now, so that
        // the caller's may allocate, as they may with glibc's `malloc`.
        unsafe { tikv_jemalloc_sys::nallocx(1, 0) };
    }
    let jemallocs = _rjem_je_jemalloc_prefork as *const ();
    if prepare.is_none_or(|prepare| prepare as *const () != jemallocs) {
        // SAFETY: the caller's contract.
        return unsafe { next::register_atfork()(prepare, parent, child, library) };
    }
    // `exit` removes a library's handlers, also in the middle of another thread's `fork`.
    let for_good = std::ptr::null_mut();
    // SAFETY: the handlers live as long as the process.
    unsafe {
        match next::register_atfork()(prepare, parent, child, for_good) {
            // The list of streams is locked first: its holder may wait for a stream, whose holder allocates.
            0 => next::register_atfork()(
                Some(streams::lock_list),
                Some(streams::unlock_list),
                None,
                for_good,
            ),
            error => error,
        }
    }
}

unsafe extern "C" fn prepare() {
    crate::warned::table();
    // SAFETY: the lock is recursive, and keeps the list of streams still. glibc would take it after
    // `seal`, when its holder could be waiting for a page.
    unsafe {
        streams::lock_list();
        fork::halt_eviction();
        streams::touch_all();
    }
    fork::seal();
}

unsafe extern "C" fn parent() {
    fork::parent();
    // SAFETY: `prepare` took the lock.
    unsafe { streams::unlock_list() };
}

unsafe extern "C" fn child() {
    // SAFETY: this is the child's only thread.
    unsafe { streams::reset_list_lock() };
    fork::child();
}

/// Makes a new process by a call that runs no handlers. `call` gives zero in the child.
pub fn around(call: impl FnOnce() -> isize) -> isize {
    fork::halt_eviction();
    seal_around(call)
}

/// The rest of [`around`], for a caller that has halted eviction and has more to keep resident.
pub fn seal_around(call: impl FnOnce() -> isize) -> isize {
    fork::seal();
    let result = call();
    let errno = crate::errno();
    if result == 0 {
        fork::child();
    } else {
        fork::parent();
    }
    if result < 0 { crate::fail(errno) } else { result }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _Fork() -> libc::pid_t {
    let bare_fork = next::bare_fork();
    // SAFETY: the caller's contract.
    crate::low_int(around(|| unsafe { bare_fork() } as isize).cast_unsigned())
}
