//! Starting the pager's threads.

use super::setup::Setup;
use crate::glibc::loader;
use farmem_sys::{self as sys, registry, seccomp, shield};
use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::SeqCst;

const STACK_BYTES: usize = 1 << 20;
/// A stack also holds the program's thread-local storage, which may be large.
const MAX_STACK_BYTES: usize = 1 << 32;

type Life = (&'static CStr, Box<dyn FnOnce() + Send>);

/// Starts a thread that runs until it is dismissed, and stays inside the shield. The caller is shielded.
pub fn spawn(
    setup: &Setup,
    name: &'static CStr,
    life: impl FnOnce() + Send + 'static,
) -> sys::Result<()> {
    extern "C" fn run(life: *mut c_void) -> *mut c_void {
        let _entered = shield::Entered::new();
        registry::register();
        // SAFETY: `spawn` boxed it for this thread alone; the name is a string.
        let life = unsafe {
            let (name, life) = *Box::from_raw(life.cast::<Life>());
            let _ =
                sys::call(libc::SYS_prctl, [sys::int(libc::PR_SET_NAME), name.as_ptr() as usize]);
            life
        };
        life();
        std::ptr::null_mut()
    }
    if seccomp::stays_local() {
        return Err(sys::Errno(libc::EPERM));
    }
    let life: *mut Life = Box::into_raw(Box::new((name, Box::new(life))));
    let mut bytes = STACK_BYTES;
    if let Some(theirs) = setup.foreign_calloc {
        loader::divert(theirs);
    }
    loop {
        let (mut attributes, mut thread) = (MaybeUninit::uninit(), 0);
        // SAFETY: the attributes are initialised first, and the stack is never unmapped.
        let error = unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstack(
                attributes.as_mut_ptr(),
                shield::map_stack(bytes) as *mut _,
                bytes,
            );
            libc::pthread_create(&raw mut thread, attributes.as_ptr(), run, life.cast())
        };
        match error {
            0 => break,
            libc::EINVAL if bytes < MAX_STACK_BYTES => bytes *= 4,
            error => {
                // SAFETY: no thread has taken it.
                drop(unsafe { Box::from_raw(life) });
                return Err(sys::Errno(error));
            }
        }
    }
    registry::count_started();
    // Uncounted, so that the process still exits when the last of the program's threads does.
    if let Some(count) = setup.libc_thread_count {
        count.fetch_sub(1, SeqCst);
    }
    Ok(())
}
