//! userfaultfd and madvise on the fake page tables, with the refusals that Linux gives.

use super::memory::{Memory, PINNED, PRESENT, PROTECTED, READ_WRITE, SHARED, page_run};
use super::scheduler::{self, notify, pause};
use super::{GARBAGE, load, one_in};
use farmem_pager::Kernel;
use farmem_pages::{PAGE_BYTES, Page};
use farmem_sys::{Errno, Extent, Result};
use farmem_uffd::{Fault, Features, Protected, Short, Unmapped, Wake};
use std::cell::{RefCell, RefMut};
use std::time::{Duration, Instant};

pub struct FakeKernel {
    pub features: Features,
    /// One in so many pages is refused a move or an unmap, for no lasting reason.
    pub refusal_odds: u32,
    pub memory: RefCell<Memory>,
}

/// Does `step` for each page of `extent` and its offset in bytes, until one is refused.
fn each_page(
    extent: Extent,
    mut step: impl FnMut(Page, usize) -> Result<(), i32>,
) -> Result<(), Short> {
    page_run(extent).pages().enumerate().try_for_each(|(done_pages, page)| {
        step(page, done_pages * PAGE_BYTES).map_err(|it| Short { done_pages, errno: Errno(it) })
    })
}

fn refuse_if(condition: bool, errno: i32) -> Result<(), i32> {
    if condition { Err(errno) } else { Ok(()) }
}

impl FakeKernel {
    /// One system call. Other actors may run just before it, and just after.
    fn call<T>(&self, wake: Option<Extent>, work: impl FnOnce(&mut Memory) -> T) -> T {
        pause();
        let outcome = work(&mut self.memory());
        if let Some(run) = wake.map(page_run) {
            self.memory().waiting.retain(|(fault, _)| !run.contains(Page::of(fault.address)));
            notify();
        }
        pause();
        outcome
    }

    pub fn memory(&self) -> RefMut<'_, Memory> {
        self.memory.borrow_mut()
    }

    fn fill(&self, to: Extent, wake: Wake, entry: impl Fn(usize) -> u32) -> Result<(), Short> {
        self.call((wake == Wake::Now).then_some(to), |memory| {
            let is_one_mapping = memory.mapping_of(page_run(to)).is_some();
            each_page(to, |page, offset| {
                refuse_if(!is_one_mapping, libc::ENOENT)?;
                refuse_if(memory.has(page, PRESENT), libc::EEXIST)?;
                memory.map_page(page, entry(offset));
                Ok(())
            })
        })
    }

    fn set_protection(&self, memory: &mut Memory, extent: Extent, bit: u32) -> Result<()> {
        let run = page_run(extent);
        let mapped_pages: usize = memory.mappings.within(run).map(|(part, _)| part.len()).sum();
        // The kernels that have a faster call can also go from one mapping into the next.
        let can_span = self.features.move_pages || self.features.writeprotectv;
        if mapped_pages < run.len() || !can_span && memory.mapping_of(run).is_none() {
            return Err(Errno(libc::ENOENT));
        }
        for page in run.pages() {
            if memory.has(page, PRESENT) {
                *memory.entry(page) = *memory.entry(page) & !PROTECTED | bit;
            }
        }
        Ok(())
    }
}

impl Kernel for FakeKernel {
    fn read_faults<'a>(&self, faults: &'a mut [Fault]) -> Result<&'a [Fault]> {
        let count = self.call(None, |memory| {
            let unread = memory.waiting.iter_mut().filter(|(_, is_read)| !is_read);
            let pairs = faults.iter_mut().zip(unread);
            pairs.map(|(place, (fault, is_read))| (*place, *is_read) = (*fault, true)).count()
        });
        Ok(&faults[..count])
    }

    unsafe fn copy(&self, to: Extent, from: usize, protect: bool, wake: Wake) -> Result<(), Short> {
        let protection = if protect { PROTECTED } else { 0 };
        // SAFETY: the caller passes readable pages.
        self.fill(to, wake, |offset| protection | unsafe { load(from + offset) })
    }

    unsafe fn move_pages(&self, to: Extent, from: usize, wake: Wake) -> Result<(), Short> {
        assert!(self.features.move_pages, "this kernel cannot move pages");
        self.call((wake == Wake::Now).then_some(to), |memory| {
            let is_out = memory.framed(Page::of(to.start)).is_some();
            let programs = page_run(if is_out { Extent { start: from, ..to } } else { to });
            let traits = memory.mapping_of(programs);
            let is_allowed = traits.is_some_and(|it| it.protection == READ_WRITE && !it.locked);
            each_page(to, |target, offset| {
                let source = Page::of(from + offset);
                refuse_if(!is_allowed, libc::EINVAL)?;
                refuse_if(one_in(self.refusal_odds), libc::ENOMEM)?;
                if is_out {
                    refuse_if(memory.framed(target).is_some_and(|it| *it), libc::EEXIST)?;
                    refuse_if(!memory.has(source, PRESENT), libc::ENOENT)?;
                    refuse_if(memory.has(source, PINNED | SHARED), libc::EBUSY)?;
                    let tag = memory.unmap_page(source);
                    memory.set_buffer(target, Some(tag));
                } else {
                    refuse_if(memory.has(target, PRESENT), libc::EEXIST)?;
                    let tag = memory.set_buffer(source, None).ok_or(libc::ENOENT)?;
                    memory.map_page(target, tag);
                }
                Ok(())
            })
        })
    }

    unsafe fn zero(&self, to: Extent, wake: Wake) -> Result<(), Short> {
        self.fill(to, wake, |_| SHARED)
    }

    fn protect(&self, extent: Extent) -> Result<()> {
        self.call(None, |memory| self.set_protection(memory, extent, PROTECTED))
    }

    fn protect_vector(&self, extents: &[Extent]) -> Result<Protected> {
        assert!(self.features.writeprotectv, "this kernel cannot protect by the vector");
        self.call(None, |memory| {
            extents.iter().try_for_each(|&it| self.set_protection(memory, it, PROTECTED))?;
            let pages = extents.iter().flat_map(|&extent| page_run(extent).pages());
            let pinned_pages = pages.filter(|&page| memory.has(page, PINNED)).count();
            Ok(Protected { done_extents: extents.len(), pinned_pages })
        })
    }

    fn unprotect(&self, extent: Extent, wake: Wake) -> Result<()> {
        self.call((wake == Wake::Now).then_some(extent), |memory| {
            self.set_protection(memory, extent, 0)
        })
    }

    fn wake(&self, extent: Extent) -> Result<()> {
        self.call(Some(extent), |_| Ok(()))
    }

    unsafe fn unmap(&self, extents: &[Extent]) -> Unmapped {
        self.call(None, |memory| {
            let mut drop_page = |page, _| {
                refuse_if(one_in(self.refusal_odds), libc::EINVAL)?;
                assert!(!memory.has(page, PINNED), "{page:?} was taken from a device");
                memory.unmap_page(page);
                Ok(())
            };
            let done_extents =
                extents.iter().take_while(|&&it| each_page(it, &mut drop_page).is_ok()).count();
            let vectored_extents = if self.features.process_madvise { done_extents } else { 0 };
            Unmapped { done_extents, vectored_extents, calls: 1 + done_extents - vectored_extents }
        })
    }

    fn find_present(&self, extent: Extent, present: &mut [u8]) -> Result<()> {
        self.call(None, |memory| {
            let pages = page_run(extent).pages().zip(present);
            pages.for_each(|(page, byte)| *byte = memory.has(page, PRESENT).into());
        });
        Ok(())
    }

    fn populate(&self, extent: Extent) {
        self.call(None, |memory| {
            for page in page_run(extent).pages() {
                match memory.framed(page) {
                    Some(true) => {}
                    Some(false) => _ = memory.set_buffer(page, Some(0)),
                    None => {
                        let would_trap = !memory.has(page, PRESENT) || memory.has(page, PROTECTED);
                        assert!(!would_trap, "the pager waits for itself at {page:?}");
                        *memory.entry(page) &= !SHARED;
                    }
                }
            }
        });
    }

    unsafe fn copy_out(&self, from: Extent, to: usize) {
        self.call(None, |memory| {
            for (index, page) in page_run(from).pages().enumerate() {
                assert!(memory.has(page, PRESENT), "the pager waits for itself at {page:?}");
                let tag = *memory.entry(page) & GARBAGE;
                memory.set_buffer(Page::of(to) + index, Some(tag));
            }
        });
    }

    /// The simulated pages hold no addresses.
    fn peek(&self, _: usize, _: &mut [usize]) -> usize {
        0
    }

    fn map_buffers(&self, pages: usize) -> Result {
        let start = farmem_sys::memory::map_anonymous(pages * PAGE_BYTES)?;
        self.memory().add_buffers(page_run(Extent::pages(start, pages)));
        Ok(start)
    }

    /// It does not pause, since a handler may hold a hinting worker's lock.
    unsafe fn discard(&self, extent: Extent, _: Extent) {
        let mut memory = self.memory();
        page_run(extent).pages().for_each(|page| _ = memory.set_buffer(page, None));
    }

    fn now(&self) -> Instant {
        scheduler::now()
    }

    fn yield_cpu(&self) {
        scheduler::sleep(Duration::from_micros(10));
    }
}
