//! Where slabs lie.
//!
//! The kernel gives a process about 65,000 mappings, so slabs are cut from extents of up to 1 GiB. An
//! extent is mapped when it is first needed, and stays. A slab takes memory only as it is written, and
//! gives it back when it is freed, which leaves zeros for the next.

use farmem_store::SLAB_BYTES;
use farmem_sys::HUGE_BYTES;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap_anonymous, munmap};
use parking_lot::Mutex;
use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::Arc;

const EXTENT_SLABS: usize = 256;

pub struct Arena(Mutex<Extents>);

struct Extents {
    /// The start and length of each.
    mapped: Vec<(usize, usize)>,
    /// The addresses of the slabs that are not lent.
    free: Vec<usize>,
    /// How many slabs of the capacity have no address yet.
    unmapped_slabs: usize,
}

/// [`SLAB_BYTES`] that start as zeros, on a huge page's boundary.
pub struct Memory {
    arena: Arc<Arena>,
    address: usize,
}

impl Arena {
    pub fn new(capacity_slabs: u64) -> Arc<Self> {
        let unmapped_slabs = capacity_slabs.try_into().unwrap_or(usize::MAX);
        Arc::new(Self(Mutex::new(Extents { mapped: Vec::new(), free: Vec::new(), unmapped_slabs })))
    }

    pub fn take(self: &Arc<Self>) -> nix::Result<Memory> {
        let mut extents = self.0.lock();
        // Under a limit on address space, a smaller extent may still fit.
        let mut slabs = extents.unmapped_slabs.clamp(1, EXTENT_SLABS);
        loop {
            if let Some(address) = extents.free.pop() {
                return Ok(Memory { arena: self.clone(), address });
            }
            match extents.grow(slabs) {
                Err(error) if slabs == 1 => return Err(error),
                _ => slabs = slabs.div_ceil(2),
            }
        }
    }
}

impl Extents {
    fn grow(&mut self, slabs: usize) -> nix::Result<()> {
        let bytes = NonZeroUsize::MIN.saturating_add(slabs * SLAB_BYTES + HUGE_BYTES - 1);
        let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: the kernel picks the address, and the advice changes no contents.
        let start = unsafe {
            let start = mmap_anonymous(None, bytes, protection, flags)?;
            let _ = madvise(start, bytes.get(), MmapAdvise::MADV_HUGEPAGE);
            let _ = madvise(start, bytes.get(), MmapAdvise::MADV_DONTDUMP);
            start.as_ptr() as usize
        };
        self.mapped.push((start, bytes.get()));
        self.unmapped_slabs = self.unmapped_slabs.saturating_sub(slabs);
        let first = start.next_multiple_of(HUGE_BYTES);
        self.free.extend((0..slabs).rev().map(|slab| first + slab * SLAB_BYTES));
        Ok(())
    }
}

impl Drop for Extents {
    fn drop(&mut self) {
        for &(start, bytes) in &self.mapped {
            // SAFETY: each `Memory` keeps its arena, so none is left.
            let _ = unsafe { munmap(pointer(start), bytes) };
        }
    }
}

impl Memory {
    pub fn as_ptr(&self) -> *mut u8 {
        self.address as *mut u8
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: the range is ours alone until it is back on the list.
        unsafe {
            // The kernel refuses for memory that is locked.
            if madvise(pointer(self.address), SLAB_BYTES, MmapAdvise::MADV_DONTNEED).is_err() {
                self.as_ptr().write_bytes(0, SLAB_BYTES);
            }
        }
        self.arena.0.lock().free.push(self.address);
    }
}

fn pointer(address: usize) -> NonNull<c_void> {
    NonNull::new(address as *mut c_void).expect("a mapping is never at zero")
}
