//! jemalloc's own functions.
//!
//! A program that links `libjemalloc.so` gets our `malloc`, so it must get these from us too, or one
//! allocator would be handed the other's blocks.

use crate::heap;
use farmem_runtime::process::local_heap;
use std::ffi::{c_char, c_int, c_void};
use tikv_jemalloc_sys as jemalloc;

type Writer = Option<unsafe extern "C" fn(*mut c_void, *const c_char)>;

/// Exports jemalloc's functions, each with what to do instead for a block of the local heap.
macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty $(, local $block:ident => $instead:expr)?;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the caller keeps to jemalloc's contract.
            unsafe {
                $(if local_heap::owns($block.cast()) { return $instead; })?
                jemalloc::$name($($argument),*)
            }
        }
    )*};
}

forward! {
    mallocx(bytes: usize, flags: c_int) -> *mut c_void;
    nallocx(bytes: usize, flags: c_int) -> usize;
    rallocx(block: *mut c_void, bytes: usize, flags: c_int) -> *mut c_void,
        local block => heap::transplant(block, jemalloc::mallocx(bytes, flags), bytes);
    xallocx(block: *mut c_void, bytes: usize, extra: usize, flags: c_int) -> usize, local block => heap::size_of(block);
    sallocx(block: *const c_void, flags: c_int) -> usize, local block => heap::size_of(block);
    dallocx(block: *mut c_void, flags: c_int) -> (), local block => heap::release(block);
    sdallocx(block: *mut c_void, bytes: usize, flags: c_int) -> (), local block => heap::release(block);
    mallctl(name: *const c_char, old: *mut c_void, old_bytes: *mut usize, new: *mut c_void, new_bytes: usize) -> c_int;
    mallctlnametomib(name: *const c_char, mib: *mut usize, length: *mut usize) -> c_int;
    mallctlbymib(mib: *const usize, length: usize, old: *mut c_void, old_bytes: *mut usize, new: *mut c_void, new_bytes: usize) -> c_int;
    malloc_stats_print(write: Writer, context: *mut c_void, options: *const c_char) -> ();
}
