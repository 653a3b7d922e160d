//! The heap that is never far: for the runtime, and for libc's own records.
//!
//! It grows upward from a random address in a stretch that the kernel leaves empty, so it reserves
//! no address space, and one comparison tells its blocks from the program's.

use crate::memory::{READ_WRITE, map_at};
use crate::{Extent, PAGE_BYTES, shield, zones};
use dlmalloc::Dlmalloc;
use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Mutex, MutexGuard};

const MIN_ALIGN: usize = 16;

/// The heap's first address and size. Whoever frees a block has seen the growth that made it.
static START: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicUsize = AtomicUsize::new(0);
static HEAP: Mutex<Dlmalloc<Zone>> = Mutex::new(Dlmalloc::new_with_allocator(Zone));

/// A short-lived process makes a hundred or so small allocations here, and the shield would cost
/// each two system calls. So the first are cut from one block, without a lock, and never reused.
const NURSERY_BYTES: usize = 32 << 10;
const MAX_NURSLING_BYTES: usize = 1 << 10;
/// In place of the alignment, in the header of a block that came from the nursery.
const NURSLING: usize = 0;
static NURSERY: AtomicUsize = AtomicUsize::new(0);
static NURSERY_USED: AtomicUsize = AtomicUsize::new(0);

struct Zone;

// SAFETY: `alloc` gives fresh, zeroed mappings, and nothing is ever taken back.
unsafe impl dlmalloc::Allocator for Zone {
    fn alloc(&self, bytes: usize) -> (*mut u8, usize, u32) {
        if BYTES.load(Relaxed) == 0 {
            START.store(zones::local_heap_start(), Relaxed);
        }
        let end = START.load(Relaxed) + BYTES.load(Relaxed);
        let flags = libc::MAP_PRIVATE | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: the flags keep the mapping from replacing another.
        if unsafe { map_at(Extent { start: end, bytes }, READ_WRITE, flags) }.is_err() {
            return (null_mut(), 0, 0);
        }
        BYTES.fetch_add(bytes, Relaxed);
        (end as *mut u8, bytes, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        PAGE_BYTES
    }
}

/// Whether `block` came from this heap.
#[inline]
pub fn owns(block: *const u8) -> bool {
    (block as usize).wrapping_sub(START.load(Relaxed)) < BYTES.load(Relaxed)
}

/// Each block is preceded by its size and alignment, which `free` is not told.
fn header(block: *const u8) -> *mut [usize; 2] {
    block.cast::<[usize; 2]>().cast_mut().wrapping_sub(1)
}

/// Allocates `bytes` at a power-of-two alignment, or gives null.
#[cold]
pub fn allocate(bytes: usize, align: usize) -> *mut u8 {
    let align = align.max(MIN_ALIGN);
    let Some(total) = bytes.max(1).checked_add(align) else { return null_mut() };
    if align == MIN_ALIGN
        && total <= MAX_NURSLING_BYTES
        && let Some(block) = nurse(total)
    {
        return block;
    }
    // SAFETY: the header and the block lie within what was allocated.
    shield::run(move || unsafe {
        let mut heap = lock();
        if NURSERY.load(Relaxed) == 0 {
            // Release: pairs with the Acquire in `nurse`, whose caller must see the heap's growth.
            NURSERY.store(heap.malloc(NURSERY_BYTES, MIN_ALIGN) as usize, Release);
        }
        let start = heap.malloc(total, align);
        if start.is_null() {
            return start;
        }
        header(start.add(align)).write([total - align, align]);
        start.add(align)
    })
}

/// Cuts a block that takes `total` bytes with its header from the nursery, if there is room.
fn nurse(total: usize) -> Option<*mut u8> {
    let nursery = Some(NURSERY.load(Acquire)).filter(|&start| start != 0)?;
    let total = total.next_multiple_of(MIN_ALIGN);
    let take = |used| Some(used + total).filter(|&end| end <= NURSERY_BYTES);
    let offset = NURSERY_USED.fetch_update(Relaxed, Relaxed, take).ok()?;
    let block = (nursery + offset + MIN_ALIGN) as *mut u8;
    // SAFETY: the header is within the bytes that were taken.
    unsafe { header(block).write([total - MIN_ALIGN, NURSLING]) };
    Some(block)
}

/// The size of a block.
///
/// # Safety
/// `block` must be a live block of this heap.
pub unsafe fn size_of(block: *const u8) -> usize {
    // SAFETY: `allocate` wrote the header.
    unsafe { header(block).read()[0] }
}

/// Frees a block.
///
/// # Safety
/// `block` must be a live block of this heap, and is not used again.
#[cold]
pub unsafe fn free(block: *mut u8) {
    // SAFETY: the header gives back the arguments of the allocation.
    unsafe {
        let [bytes, align] = header(block).read();
        if align != NURSLING {
            shield::run(move || lock().free(block.sub(align), bytes + align, align));
        }
    }
}

/// Keeps every other thread out of the heap until it is dropped.
pub struct Held {
    _heap: MutexGuard<'static, Dlmalloc<Zone>>,
}

/// Keeps the heap still across a `fork`.
pub fn hold() -> Held {
    Held { _heap: lock() }
}

/// A panic ends the process, so the lock is never poisoned.
fn lock() -> MutexGuard<'static, Dlmalloc<Zone>> {
    HEAP.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
