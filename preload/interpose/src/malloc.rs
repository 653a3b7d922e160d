//! The `malloc` family. The fast path is a thread-local test and two range tests before the allocator.
//!
//! A call that succeeds leaves `errno` alone, whatever system calls failed inside it.

use crate::allocators::{self, Functions};
use crate::heap::{self, NATURAL_ALIGN};
use crate::jemalloc_api::mallctl;
use farmem_runtime::glibc::callers;
use farmem_runtime::process::{local_heap, shield};
use farmem_sys::{PAGE_BYTES, export_with_caller};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

/// Tells the standard names from glibc's own, such as `__libc_malloc`.
const STANDARD: bool = true;
const LIBCS: bool = false;

#[inline]
fn allocator<const NAMES: bool>() -> &'static Functions {
    let allocators = allocators::get();
    if NAMES == STANDARD { &allocators.standard } else { &allocators.libcs }
}

#[inline]
fn need_local(caller: usize, bytes: usize, zeroed: bool) -> bool {
    shield::is_inside()
        || callers::need_local(caller, bytes, zeroed, || allocators::get().is_linked())
}

/// Exports the family under one set of names.
macro_rules! family {
    ($names:ident: $malloc:ident $calloc:ident $realloc:ident $free:ident, $($memalign:ident)*, $($valloc:ident)*) => {
        const _: () = {
            extern "C" fn malloc_from(bytes: usize, caller: usize) -> *mut c_void {
                malloc_for::<$names>(bytes, caller)
            }

            extern "C" fn calloc_from(count: usize, each_bytes: usize, caller: usize) -> *mut c_void {
                calloc_for::<$names>(count.saturating_mul(each_bytes), caller)
            }

            unsafe extern "C" fn realloc_from(block: *mut c_void, bytes: usize, caller: usize) -> *mut c_void {
                // SAFETY: the caller's block is live or null.
                unsafe { realloc_for::<$names>(block, bytes, caller) }
            }

            export_with_caller!(1, malloc_from: $malloc);
            export_with_caller!(2, calloc_from: $calloc);
            export_with_caller!(2, realloc_from: $realloc);

            #[unsafe(no_mangle)]
            unsafe extern "C" fn $free(block: *mut c_void) {
                // SAFETY: the caller gives the block up.
                unsafe { heap::release(allocator::<$names>, block) }
            }

            $(#[unsafe(no_mangle)]
            extern "C" fn $memalign(align: usize, bytes: usize) -> *mut c_void {
                let Some(align) = align.max(NATURAL_ALIGN).checked_next_power_of_two() else {
                    crate::fail(libc::EINVAL);
                    return null_mut();
                };
                aligned::<$names>(bytes, align)
            })*

            $(#[unsafe(no_mangle)]
            extern "C" fn $valloc(bytes: usize) -> *mut c_void {
                let bytes = bytes.checked_next_multiple_of(PAGE_BYTES).unwrap_or(usize::MAX);
                aligned::<$names>(bytes, PAGE_BYTES)
            })*
        };
    };
}

family!(STANDARD: malloc calloc realloc free, memalign aligned_alloc, valloc pvalloc);
family!(LIBCS: __libc_malloc __libc_calloc __libc_realloc __libc_free, __libc_memalign, __libc_valloc __libc_pvalloc);

#[inline]
fn malloc_for<const NAMES: bool>(bytes: usize, caller: usize) -> *mut c_void {
    if need_local(caller, bytes, false) {
        return heap::allocate_local(bytes, NATURAL_ALIGN, false);
    }
    // SAFETY: any size is valid.
    heap::allocate(bytes, || unsafe { (allocator::<NAMES>().malloc)(bytes) })
}

#[inline]
fn calloc_for<const NAMES: bool>(bytes: usize, caller: usize) -> *mut c_void {
    if need_local(caller, bytes, true) {
        return heap::allocate_local(bytes, NATURAL_ALIGN, true);
    }
    // SAFETY: any size is valid.
    heap::allocate(bytes, || unsafe { (allocator::<NAMES>().calloc)(1, bytes) })
}

/// # Safety
/// The block must be live or null.
#[inline]
unsafe fn realloc_for<const NAMES: bool>(
    block: *mut c_void,
    bytes: usize,
    caller: usize,
) -> *mut c_void {
    let to_local = need_local(caller, bytes, false);
    // SAFETY: passed on to the caller.
    unsafe {
        if !to_local && !local_heap::owns(block.cast()) {
            return heap::attempt(bytes, || (allocator::<NAMES>().realloc)(block, bytes));
        }
        if bytes == 0 && !block.is_null() {
            heap::release(allocator::<NAMES>, block);
            return null_mut();
        }
        let new = if to_local {
            heap::allocate_local(bytes, NATURAL_ALIGN, false)
        } else {
            heap::attempt(bytes, || (allocator::<NAMES>().malloc)(bytes))
        };
        heap::transplant(allocator::<NAMES>, block, new, bytes)
    }
}

fn aligned<const NAMES: bool>(bytes: usize, align: usize) -> *mut c_void {
    if shield::is_inside() {
        return heap::allocate_local(bytes, align, false);
    }
    heap::allocate_aligned(allocator::<NAMES>(), bytes, align)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(place: *mut *mut c_void, align: usize, bytes: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = aligned::<STANDARD>(bytes, align);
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
    unsafe { heap::size_of(allocator::<STANDARD>, block) }
}

// An executable with an allocator of its own may leave these three out. glibc's would call its
// `realloc` and `free`, and so do ours.

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(
    block: *mut c_void,
    count: usize,
    each_bytes: usize,
) -> *mut c_void {
    let Some(bytes) = count.checked_mul(each_bytes) else {
        crate::fail(libc::ENOMEM);
        return null_mut();
    };
    // SAFETY: as for `realloc`.
    unsafe { (allocators::get().outermost.realloc)(block, bytes) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: *mut c_void) {
    // SAFETY: as for `free`.
    unsafe { (allocators::get().outermost.free)(block) }
}

farmem_sys::export_alias!(free_sized: free_aligned_sized);

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    // 4096 is jemalloc's name for all arenas.
    let [_, purged] = [c"thread.tcache.flush", c"arena.4096.purge"].map(|command| {
        // SAFETY: these commands take and give no value.
        unsafe { mallctl(command.as_ptr(), null_mut(), null_mut(), null_mut(), 0) == 0 }
    });
    purged.into()
}
