//! Finds the runtime once, before `main`.
//!
//! A weak reference would not do: linkers resolve it to zero in a position-dependent executable.

use core::ffi::{c_char, c_void};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use crate::layout::{Directory, Runtime, SYMBOL};

static RUNTIME: AtomicPtr<Runtime> = AtomicPtr::new(ptr::null_mut());
/// A copy of `Runtime::directory`, which saves the hit path one dependent load.
static DIRECTORY: AtomicPtr<Directory> = AtomicPtr::new(ptr::null_mut());

#[used]
#[unsafe(link_section = ".init_array")]
static FIND_AT_START: extern "C" fn() = find;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn dlerror() -> *mut c_char;
}

extern "C" fn find() {
    if runtime().is_some() {
        return;
    }
    // SAFETY: the symbol, where there is one, is a `Runtime` in a library that is never unloaded.
    if let Some(runtime) = unsafe { symbol(SYMBOL).cast::<Runtime>().as_ref() } {
        install(runtime);
    }
}

/// The address of a symbol in the global scope, or null.
pub(crate) fn symbol(name: &core::ffi::CStr) -> *mut c_void {
    // SAFETY: a null handle searches the global scope, and the name is a C string.
    let address = unsafe { dlsym(ptr::null_mut(), name.as_ptr()) };
    if address.is_null() {
        // SAFETY: it has no precondition. It takes back the error that the program must not see.
        unsafe { dlerror() };
    }
    address
}

/// Sends this program's hints to `runtime`. A runtime linked into the program calls it at start-up.
pub fn install(runtime: &'static Runtime) {
    // Release: pairs with the Acquire in `runtime` and `directory`.
    RUNTIME.store(ptr::from_ref(runtime).cast_mut(), Ordering::Release);
    DIRECTORY.store(ptr::from_ref(runtime.directory).cast_mut(), Ordering::Release);
}

/// The runtime that this program runs on, if any.
#[inline]
pub fn runtime() -> Option<&'static Runtime> {
    // SAFETY: only `install` stores it, from a static reference.
    unsafe { RUNTIME.load(Ordering::Acquire).as_ref() }
}

#[inline(always)]
pub(crate) fn directory() -> Option<&'static Directory> {
    // SAFETY: only `install` stores it, from a static reference.
    unsafe { DIRECTORY.load(Ordering::Acquire).as_ref() }
}
