//! The buffers that pages pass through on their way in and out.
//!
//! An evicted page's frame is moved here, and later refilled and moved back in as another page, so
//! a stream neither frees nor allocates memory. Each staging page is therefore either *framed* or
//! bare: a move in needs a bare page, and a move out leaves one.

use crate::pages::PAGE_BYTES;
use crate::pages::contents::is_zero;
use crate::process::report;
use farmem_uffd::{Extent, Uffd, sys};
use std::ops::Range;

/// A shorter run of the preferred kind is not worth its system call.
const USEFUL_RUN_PAGES: usize = 16;

const FRAMED: u8 = 1;
const TAKEN: u8 = 2;

/// Consecutive staging pages, by index.
pub type Buffer = Range<usize>;

pub struct Staging {
    start: usize,
    flags: Vec<u8>,
    /// Where the next search for bare, and for framed, pages begins.
    cursors: [usize; 2],
    /// Pages that are not taken: bare, and framed.
    idle: [usize; 2],
}

impl Staging {
    pub fn new(pages: usize, uffd: Uffd<'_>) -> sys::Result<Self> {
        let extent = Extent::pages(sys::map_anonymous(pages * PAGE_BYTES)?, pages);
        // SAFETY: the mapping is ours, and empty. `mlockall` may have locked and filled it.
        unsafe {
            sys::call(libc::SYS_munlock, [extent.start, extent.bytes])?;
            sys::madvise(extent, libc::MADV_DONTNEED)?;
            sys::madvise(extent, libc::MADV_DONTFORK)?;
        }
        uffd.register_as_destination(extent)?;
        Ok(Self { start: extent.start, flags: vec![0; pages], cursors: [0; 2], idle: [pages, 0] })
    }

    pub fn extent(&self, buffer: &Buffer) -> Extent {
        Extent::pages(self.start + buffer.start * PAGE_BYTES, buffer.len())
    }

    /// The page at `address`.
    pub fn index_of(&self, address: usize) -> usize {
        (address - self.start) / PAGE_BYTES
    }

    pub fn is_framed(&self, buffer: &Buffer) -> bool {
        self.flags[buffer.clone()].iter().all(|flags| flags & FRAMED != 0)
    }

    /// The contents of a taken page.
    pub fn page(&self, index: usize) -> &[u8; PAGE_BYTES] {
        assert!(self.flags[index] & TAKEN != 0);
        // SAFETY: the page is inside our mapping, and its taker does not look while a read fills it.
        unsafe { &*((self.start + index * PAGE_BYTES) as *const _) }
    }

    /// Takes from 1 to `most` consecutive pages, `framed` or bare if possible.
    pub fn take(&mut self, most: usize, framed: bool) -> Option<Buffer> {
        let kind = usize::from(framed);
        let least = most.min(USEFUL_RUN_PAGES);
        let preferred =
            || self.find(self.cursors[kind], least..most, |flags| flags == u8::from(framed));
        let any = |least| self.find(self.cursors[kind], least..most, |flags| flags & TAKEN == 0);
        let buffer = (self.idle[kind] >= least)
            .then(preferred)
            .flatten()
            .or_else(|| any(least))
            .or_else(|| any(1))?;
        for flags in &mut self.flags[buffer.clone()] {
            self.idle[usize::from(*flags)] -= 1;
            *flags |= TAKEN;
        }
        self.cursors[kind] = buffer.end;
        Some(buffer)
    }

    fn find(
        &self,
        from: usize,
        lengths: Range<usize>,
        fits: impl Fn(u8) -> bool,
    ) -> Option<Buffer> {
        for mut at in [from, 0] {
            while let Some(skipped) = self.flags[at..].iter().position(|&flags| fits(flags)) {
                let first = at + skipped;
                at = first
                    + self.flags[first..]
                        .iter()
                        .take(lengths.end)
                        .take_while(|&&flags| fits(flags))
                        .count();
                if at - first >= lengths.start {
                    return Some(first..at);
                }
            }
        }
        None
    }

    pub fn give_back(&mut self, buffer: Buffer) {
        for flags in &mut self.flags[buffer] {
            *flags &= !TAKEN;
            self.idle[usize::from(*flags)] += 1;
        }
    }

    /// Records that frames were moved into taken pages, or out of them.
    pub fn set_framed(&mut self, buffer: Buffer, framed: bool) {
        self.flags[buffer].fill(TAKEN | u8::from(framed));
    }

    /// Gives frames to taken pages that are about to be written.
    pub fn furnish(&mut self, buffer: Buffer) {
        if !self.is_framed(&buffer) {
            // SAFETY: this changes no contents. If it fails, the writes fault the pages in.
            let _ = unsafe { sys::madvise(self.extent(&buffer), libc::MADV_POPULATE_WRITE) };
            self.set_framed(buffer, true);
        }
    }

    /// Frees the frames of taken pages, and says whether that took a system call.
    pub fn strip(&mut self, buffer: Buffer) -> bool {
        let framed = self.flags[buffer.clone()].iter().any(|flags| flags & FRAMED != 0);
        if framed {
            self.drop_frames(&buffer);
            self.set_framed(buffer, false);
        }
        framed
    }

    /// Makes taken pages bare again, if the first holds only zeros. Whatever reads this process's
    /// memory at large, such as a debugger or a stack search, maps the zero page over a bare one.
    #[cold]
    pub fn clear_stray(&mut self, buffer: Buffer) -> bool {
        let is_stray = is_zero(self.page(buffer.start));
        if is_stray {
            self.drop_frames(&buffer);
        }
        is_stray
    }

    /// Frees idle frames until at most `keep` are left.
    pub fn trim(&mut self, keep: usize) {
        while self.idle[1] > keep {
            let idle_framed =
                self.find(self.cursors[1], 1..self.idle[1] - keep, |flags| flags == FRAMED);
            let buffer = idle_framed.expect("idle frames were counted");
            self.drop_frames(&buffer);
            self.idle = [self.idle[0] + buffer.len(), self.idle[1] - buffer.len()];
            self.flags[buffer].fill(0);
        }
    }

    fn drop_frames(&self, buffer: &Buffer) {
        let extent = self.extent(buffer);
        // SAFETY: the pages are ours, and hold nothing that is wanted.
        let discard = || unsafe { sys::madvise(extent, libc::MADV_DONTNEED) };
        // SAFETY: unlocking changes no contents.
        let unlock =
            || unsafe { sys::call(libc::SYS_munlock, [self.start, self.flags.len() * PAGE_BYTES]) };
        // The program's `mlockall` locks our buffers too.
        if let Err(errno) = discard().or_else(|_| unlock().and_then(|_| discard())) {
            report::kernel_refused("free a buffer", errno);
        }
    }
}
