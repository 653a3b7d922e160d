//! The real kernel, through the descriptors of one table.

use crate::kernel::Kernel;
use farmem_sys::descriptors::Sheltered;
use farmem_sys::{Extent, PAGE_BYTES, Result, memory, report};
use farmem_uffd::{Fault, Protected, Short, Uffd, Unmapped, Wake};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::time::Instant;
use zerocopy::IntoBytes;

/// A userfaultfd, and the descriptors that go with it. Only threads of one table may use it.
pub struct Linux {
    /// The userfaultfd.
    pub descriptor: Sheltered,
    /// Opened at the first eviction.
    pidfd: OnceLock<Option<Sheltered>>,
    /// Unlike a load, a read of this file fails on a missing page rather than trapping.
    memory: Option<File>,
}

impl Linux {
    /// Unmaps by the vector only if `vectored`, and can peek only with `/proc/self/mem` as `memory`.
    pub fn new(descriptor: Sheltered, vectored: bool, memory: Option<File>) -> Self {
        let pidfd = if vectored { OnceLock::new() } else { OnceLock::from(None) };
        Self { descriptor, pidfd, memory }
    }

    /// The userfaultfd's requests.
    pub fn uffd(&self) -> Uffd<'_> {
        Uffd::new(self.descriptor.as_fd())
    }
}

impl Kernel for Linux {
    fn read_faults<'a>(&self, faults: &'a mut [Fault]) -> Result<&'a [Fault]> {
        self.uffd().read_faults(faults)
    }

    unsafe fn copy(&self, to: Extent, from: usize, protect: bool, wake: Wake) -> Result<(), Short> {
        // SAFETY: passed on to the caller.
        unsafe { self.uffd().copy(to, from, protect, wake) }
    }

    unsafe fn move_pages(&self, to: Extent, from: usize, wake: Wake) -> Result<(), Short> {
        // SAFETY: passed on to the caller.
        unsafe { self.uffd().move_pages(to, from, wake) }
    }

    unsafe fn zero(&self, to: Extent, wake: Wake) -> Result<(), Short> {
        // SAFETY: passed on to the caller.
        unsafe { self.uffd().zero(to, wake) }
    }

    fn protect(&self, extent: Extent) -> Result<()> {
        self.uffd().protect(extent)
    }

    fn protect_vector(&self, extents: &[Extent]) -> Result<Protected> {
        self.uffd().protect_vector(extents)
    }

    fn unprotect(&self, extent: Extent, wake: Wake) -> Result<()> {
        self.uffd().unprotect(extent, wake)
    }

    fn wake(&self, extent: Extent) -> Result<()> {
        self.uffd().wake(extent)
    }

    unsafe fn unmap(&self, extents: &[Extent]) -> Unmapped {
        let pidfd =
            self.pidfd.get_or_init(|| Sheltered::new(farmem_uffd::open_own_pidfd().ok()?).ok());
        // SAFETY: passed on to the caller.
        unsafe { farmem_uffd::unmap(pidfd.as_ref().map(AsFd::as_fd), extents) }
    }

    fn find_present(&self, extent: Extent, present: &mut [u8]) -> Result<()> {
        memory::find_present(extent, present)
    }

    fn populate(&self, extent: Extent) {
        // SAFETY: this changes no contents.
        let _ = unsafe { memory::madvise(extent, libc::MADV_POPULATE_WRITE) };
    }

    unsafe fn copy_out(&self, from: Extent, to: usize) {
        // SAFETY: passed on to the caller.
        unsafe {
            std::ptr::copy_nonoverlapping(from.start as *const u8, to as *mut u8, from.bytes)
        };
    }

    fn peek(&self, address: usize, words: &mut [usize]) -> usize {
        let read = |file: &File| file.read_at(words.as_mut_bytes(), address as u64).ok();
        self.memory.as_ref().and_then(read).unwrap_or(0) / size_of::<usize>()
    }

    fn map_buffers(&self, pages: usize) -> Result {
        let extent = Extent::pages(memory::map_anonymous(pages * PAGE_BYTES)?, pages);
        // SAFETY: the mapping is ours, and empty. `mlockall` may have locked and filled it.
        unsafe {
            self.discard(extent, extent);
            memory::madvise(extent, libc::MADV_DONTFORK)?;
        }
        self.uffd().register_as_destination(extent).map(|()| extent.start)
    }

    unsafe fn discard(&self, extent: Extent, buffers: Extent) {
        // SAFETY: passed on to the caller.
        let discard = || unsafe { memory::madvise(extent, libc::MADV_DONTNEED) };
        // The program's `mlockall` locks our buffers too.
        if let Err(errno) = discard().or_else(|_| memory::munlock(buffers).and_then(|()| discard()))
        {
            report::kernel_refused("free a buffer", errno);
        }
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn yield_cpu(&self) {
        std::thread::yield_now();
    }
}
