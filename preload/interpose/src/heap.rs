//! The two heaps: the program's, whose mappings are managed, and the runtime's local one.
//!
//! Functions that take a block also take a way to get the allocator that owns it if the local heap
//! does not. The loader frees local blocks before that allocator can be looked up.

use crate::allocators::{BUILT_IN, Functions};
use farmem_runtime::hinted::prefault;
use farmem_runtime::process::{local_heap, note_allocation, shield};
use farmem_runtime::space::is_absurd;
use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use tikv_jemalloc_sys as jemalloc;

/// Freed pages go back within about a second, and with them their far slots.
#[unsafe(export_name = "_rjem_malloc_conf")]
static JEMALLOC_OPTIONS: &u8 = &b"dirty_decay_ms:1000,muzzy_decay_ms:0\0"[0];

/// The alignment that every block has, if it is at least that large.
pub const NATURAL_ALIGN: usize = 16;

/// Allocates from the local heap, with `errno` set on failure.
#[cold]
pub fn allocate_local(bytes: usize, align: usize, zeroed: bool) -> *mut c_void {
    let block = local_heap::allocate(bytes, align);
    if block.is_null() {
        crate::fail(libc::ENOMEM);
    } else if zeroed {
        // SAFETY: the block is new, and that large.
        unsafe { block.write_bytes(0, bytes) };
    }
    block.cast()
}

/// Asks an allocator for `bytes`. Only a failure changes `errno`.
#[inline]
pub fn attempt(bytes: usize, call: impl FnOnce() -> *mut c_void) -> *mut c_void {
    let block = if is_absurd(bytes) { std::ptr::null_mut() } else { crate::keeping_errno(call) };
    // `realloc` to no bytes frees the block, and gives null.
    if block.is_null() && bytes != 0 {
        crate::fail(libc::ENOMEM);
    }
    note_allocation(block.addr(), bytes);
    block
}

/// [`attempt`], for a new block.
#[inline]
pub fn allocate(bytes: usize, call: impl FnOnce() -> *mut c_void) -> *mut c_void {
    prefault(attempt(bytes, call), bytes)
}

/// Allocates at a power-of-two alignment that is no less than a pointer's.
pub fn allocate_aligned(allocator: &Functions, bytes: usize, align: usize) -> *mut c_void {
    allocate(bytes, || {
        let mut block = std::ptr::null_mut();
        // SAFETY: the call checks its arguments, and leaves `block` alone if it fails.
        unsafe { (allocator.posix_memalign)(&raw mut block, align, bytes) };
        block
    })
}

/// Gives the allocator that owns a block.
pub trait Owner: Fn() -> &'static Functions + Copy {}
impl<T: Fn() -> &'static Functions + Copy> Owner for T {}

/// The usable size of a block of either heap, or of null.
///
/// # Safety
/// The block must be live.
pub unsafe fn size_of(owner: impl Owner, block: *const c_void) -> usize {
    // SAFETY: each heap is asked about its own block.
    unsafe {
        if local_heap::owns(block.cast()) {
            local_heap::size_of(block.cast())
        } else {
            (owner().malloc_usable_size)(block)
        }
    }
}

/// Frees a block of either heap, or null.
///
/// # Safety
/// The block must be live, and is not used again.
#[inline]
pub unsafe fn release(owner: impl Owner, block: *mut c_void) {
    // SAFETY: each heap is given its own block.
    unsafe {
        if local_heap::owns(block.cast()) {
            local_heap::free(block.cast());
        } else if !block.is_null() {
            crate::keeping_errno(|| (owner().free)(block));
        }
    }
}

/// Moves up to `bytes` of `old` to `new` and frees `old`, unless `new` is null. Gives `new`.
///
/// # Safety
/// `old` must be live or null, and `new` must hold `bytes`.
#[cold]
pub unsafe fn transplant(
    owner: impl Owner,
    old: *mut c_void,
    new: *mut c_void,
    bytes: usize,
) -> *mut c_void {
    if !new.is_null() && !old.is_null() {
        // SAFETY: both blocks hold what is copied.
        unsafe {
            let bytes = bytes.min(size_of(owner, old));
            std::ptr::copy_nonoverlapping(old.cast::<u8>(), new.cast(), bytes);
            release(owner, old);
        }
    }
    new
}

/// The global allocator of a Rust program that links farmem.
#[derive(Clone, Copy, Debug, Default)]
pub struct Allocator;

fn align_flag(layout: Layout, bytes: usize) -> i32 {
    if layout.align() <= NATURAL_ALIGN.min(bytes) {
        0
    } else {
        jemalloc::MALLOCX_ALIGN(layout.align())
    }
}

// SAFETY: both heaps honour the layout, and each block goes back to the heap that it came from.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if shield::is_inside() {
            return local_heap::allocate(layout.size(), layout.align());
        }
        let flags = align_flag(layout, layout.size());
        // SAFETY: the size is not zero.
        allocate(layout.size(), || unsafe { jemalloc::mallocx(layout.size(), flags) }).cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if shield::is_inside() {
            return allocate_local(layout.size(), layout.align(), true).cast();
        }
        let flags = align_flag(layout, layout.size()) | jemalloc::MALLOCX_ZERO;
        // SAFETY: the size is not zero.
        allocate(layout.size(), || unsafe { jemalloc::mallocx(layout.size(), flags) }).cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller gives the block up.
        unsafe { release(|| &BUILT_IN, block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: the block is live, and the caller has checked the new size.
        unsafe {
            if shield::is_inside() || local_heap::owns(block) {
                let new = self.alloc(Layout::from_size_align_unchecked(bytes, layout.align()));
                return transplant(|| &BUILT_IN, block.cast(), new.cast(), bytes).cast();
            }
            attempt(bytes, || jemalloc::rallocx(block.cast(), bytes, align_flag(layout, bytes)))
                .cast()
        }
    }
}
