//! What the pager asks of the kernel. [`crate::Linux`] is the real one; the simulation has a fake.

use farmem_pages::regions::Regions;
use farmem_sys::{Extent, Result};
use farmem_uffd::{Fault, Protected, Short, Unmapped, Wake};
use std::time::Instant;

/// Proof that the mappings cannot change, and the kernel as the calling thread reaches it.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    /// The managed mappings, under the address space's read lock.
    pub regions: &'a Regions,
    /// The descriptors in the calling thread's table.
    pub kernel: &'a dyn Kernel,
}

/// The calls of the fault path. Those that share a name with one of [`farmem_uffd::Uffd`] are that one.
#[allow(missing_docs, clippy::missing_safety_doc, reason = "see `Uffd`")]
pub trait Kernel {
    fn read_faults<'a>(&self, faults: &'a mut [Fault]) -> Result<&'a [Fault]>;
    unsafe fn copy(&self, to: Extent, from: usize, protect: bool, wake: Wake) -> Result<(), Short>;
    unsafe fn move_pages(&self, to: Extent, from: usize, wake: Wake) -> Result<(), Short>;
    unsafe fn zero(&self, to: Extent, wake: Wake) -> Result<(), Short>;
    fn protect(&self, extent: Extent) -> Result<()>;
    fn protect_vector(&self, extents: &[Extent]) -> Result<Protected>;
    fn unprotect(&self, extent: Extent, wake: Wake) -> Result<()>;
    fn wake(&self, extent: Extent) -> Result<()>;

    /// Drops the program's pages, as [`farmem_uffd::unmap`] does.
    ///
    /// # Safety
    /// Nobody may rely on their contents.
    unsafe fn unmap(&self, extents: &[Extent]) -> Unmapped;

    /// Sets a byte to 1 for each page of `extent` that is mapped, and to 0 for the others.
    fn find_present(&self, extent: Extent, present: &mut [u8]) -> Result<()>;

    /// Gives each page a frame that is writable and this process's alone, as far as it can. None may
    /// be a managed page that is missing or protected.
    fn populate(&self, extent: Extent);

    /// Copies the program's pages to the address `to`.
    ///
    /// # Safety
    /// They must be present and readable, and `to` must be valid for as many bytes.
    unsafe fn copy_out(&self, from: Extent, to: usize);

    /// Fills a prefix of `words` from the program's memory, and gives its length. Never traps.
    fn peek(&self, address: usize, words: &mut [usize]) -> usize;

    /// Maps bare pages that frames can be moved into, for good.
    fn map_buffers(&self, pages: usize) -> Result;

    /// Frees the frames of `extent`, a part of the `buffers` from [`Kernel::map_buffers`].
    ///
    /// # Safety
    /// Nobody may rely on their contents.
    unsafe fn discard(&self, extent: Extent, buffers: Extent);

    /// The time.
    fn now(&self) -> Instant;

    /// Lets other threads run.
    fn yield_cpu(&self);
}
