//! The `malloc` family. The fast path is a thread-local test and two range tests before jemalloc.

use crate::heap::{self, NATURAL_ALIGN};
use farmem_runtime::glibc::callers::need_local;
use farmem_runtime::hinted::prefault;
use farmem_runtime::process::{local_heap, shield};
use farmem_sys::export_with_caller;
use farmem_uffd::PAGE_BYTES;
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use tikv_jemalloc_sys as jemalloc;

export_with_caller!(1, malloc_for: malloc, __libc_malloc);
export_with_caller!(2, calloc_for: calloc, __libc_calloc);
export_with_caller!(2, realloc_for: realloc, __libc_realloc);

extern "C" fn malloc_for(bytes: usize, caller: usize) -> *mut c_void {
    if shield::is_inside() || need_local(caller, bytes, false) {
        return heap::allocate_local(bytes, NATURAL_ALIGN, false);
    }
    // SAFETY: any size is valid.
    prefault(unsafe { jemalloc::malloc(bytes) }, bytes)
}

extern "C" fn calloc_for(count: usize, each_bytes: usize, caller: usize) -> *mut c_void {
    let bytes = count.saturating_mul(each_bytes);
    if shield::is_inside() || need_local(caller, bytes, true) {
        return heap::allocate_local(bytes, NATURAL_ALIGN, true);
    }
    // SAFETY: any sizes are valid.
    prefault(unsafe { jemalloc::calloc(count, each_bytes) }, bytes)
}

unsafe extern "C" fn realloc_for(block: *mut c_void, bytes: usize, caller: usize) -> *mut c_void {
    let to_local = shield::is_inside() || need_local(caller, bytes, false);
    // SAFETY: the caller's block is live or null.
    unsafe {
        if !to_local && !local_heap::owns(block.cast()) {
            return jemalloc::realloc(block, bytes);
        }
        if bytes == 0 && !block.is_null() {
            heap::release(block);
            return null_mut();
        }
        let new = if to_local {
            heap::allocate_local(bytes, NATURAL_ALIGN, false)
        } else {
            jemalloc::malloc(bytes)
        };
        heap::transplant(block, new, bytes)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(
    block: *mut c_void,
    count: usize,
    each_bytes: usize,
) -> *mut c_void {
    // SAFETY: as for `realloc`. An overflow becomes a size that no heap grants.
    unsafe { realloc_for(block, count.saturating_mul(each_bytes), 0) }
}

/// Exports one body under several names.
macro_rules! export {
    ([$($name:ident),*] $arguments:tt -> $result:ty $body:block) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name $arguments -> $result $body
    )*};
}

export!([free, __libc_free, free_sized, free_aligned_sized] (block: *mut c_void) -> () {
    // SAFETY: the caller gives the block up.
    unsafe { heap::release(block) }
});

export!([memalign, __libc_memalign, aligned_alloc] (align: usize, bytes: usize) -> *mut c_void {
    let Some(align) = align.max(NATURAL_ALIGN).checked_next_power_of_two() else {
        crate::fail(libc::EINVAL);
        return null_mut();
    };
    heap::allocate_aligned(bytes, align)
});

export!([valloc, __libc_valloc, pvalloc, __libc_pvalloc] (bytes: usize) -> *mut c_void {
    heap::allocate_aligned(bytes.checked_next_multiple_of(PAGE_BYTES).unwrap_or(usize::MAX), PAGE_BYTES)
});

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(place: *mut *mut c_void, align: usize, bytes: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = heap::allocate_aligned(bytes, align);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the caller passes a place for the pointer.
    unsafe { place.write(block) };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: *const c_void) -> usize {
    // SAFETY: the caller's block is live or null.
    unsafe { heap::size_of(block) }
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    // 4096 is jemalloc's name for all arenas.
    let [_, purged] = [c"thread.tcache.flush", c"arena.4096.purge"].map(|command| {
        // SAFETY: these commands take and give no value.
        unsafe { jemalloc::mallctl(command.as_ptr(), null_mut(), null_mut(), null_mut(), 0) == 0 }
    });
    purged.into()
}
