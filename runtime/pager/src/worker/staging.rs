//! The buffers that pages pass through on their way in and out.
//!
//! An evicted page's frame is moved here, and later refilled and moved back in as another page, so
//! a stream neither frees nor allocates memory. Each staging page is therefore either *framed* or
//! bare: a move in needs a bare page, and a move out leaves one.

use crate::kernel::Kernel;
use farmem_pages::PAGE_BYTES;
use farmem_pages::contents::is_zero;
use farmem_sys::Extent;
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
    /// The pages that have frames, and the most that have had since the last look.
    frames: usize,
    peak_frames: usize,
    /// The fewest idle frames since the last look. So many have not been needed.
    unused_frames: usize,
}

impl Staging {
    pub fn new(pages: usize, kernel: &dyn Kernel) -> farmem_sys::Result<Self> {
        let start = kernel.map_buffers(pages)?;
        Ok(Self {
            start,
            flags: vec![0; pages],
            cursors: [0; 2],
            idle: [pages, 0],
            frames: 0,
            peak_frames: 0,
            unused_frames: 0,
        })
    }

    pub fn taken_pages(&self) -> usize {
        self.flags.len() - self.idle[0] - self.idle[1]
    }

    pub fn peak_frames(&self) -> usize {
        self.peak_frames
    }

    /// Frees the frames that have not been needed since the last call, or `all` that are idle. Gives how
    /// many it has needed, and starts to count again.
    pub fn shed(&mut self, kernel: &dyn Kernel, all: bool) -> usize {
        let before = self.frames;
        self.trim(kernel, if all { 0 } else { self.idle[1] - self.unused_frames });
        let needed = if all { self.frames } else { self.peak_frames - (before - self.frames) };
        (self.peak_frames, self.unused_frames) = (self.frames, self.idle[1]);
        needed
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
        self.take_only(most, framed).or_else(|| {
            let from = self.cursors[usize::from(framed)];
            let any = |least| self.find(from, least..most, |flags| flags & TAKEN == 0);
            let buffer = any(most.min(USEFUL_RUN_PAGES)).or_else(|| any(1))?;
            Some(self.mark_taken(buffer, framed))
        })
    }

    /// The same, but only if there is a useful run of that kind.
    pub fn take_only(&mut self, most: usize, framed: bool) -> Option<Buffer> {
        let (kind, least) = (usize::from(framed), most.min(USEFUL_RUN_PAGES));
        let find = || self.find(self.cursors[kind], least..most, |flags| flags == u8::from(framed));
        let buffer = (self.idle[kind] >= least).then(find)??;
        Some(self.mark_taken(buffer, framed))
    }

    fn mark_taken(&mut self, buffer: Buffer, wanted_framed: bool) -> Buffer {
        for flags in &mut self.flags[buffer.clone()] {
            self.idle[usize::from(*flags)] -= 1;
            *flags |= TAKEN;
        }
        self.cursors[usize::from(wanted_framed)] = buffer.end;
        self.unused_frames = self.unused_frames.min(self.idle[1]);
        buffer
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
        // Pages that kept their frames are the next to be used, while they are in the cache.
        if !buffer.is_empty() && self.is_framed(&buffer) && self.cursors[1] >= buffer.end {
            self.cursors[1] = buffer.start;
        }
        for flags in &mut self.flags[buffer] {
            *flags &= !TAKEN;
            self.idle[usize::from(*flags)] += 1;
        }
    }

    /// Records that frames were moved into taken pages, or out of them.
    pub fn set_framed(&mut self, buffer: Buffer, framed: bool) {
        for flags in &mut self.flags[buffer] {
            self.frames = self.frames + usize::from(framed) - usize::from(*flags & FRAMED);
            *flags = TAKEN | u8::from(framed);
        }
        self.peak_frames = self.peak_frames.max(self.frames);
    }

    /// Gives frames to taken pages that are about to be written.
    pub fn furnish(&mut self, kernel: &dyn Kernel, buffer: Buffer) {
        if !self.is_framed(&buffer) {
            kernel.populate(self.extent(&buffer));
            self.set_framed(buffer, true);
        }
    }

    /// Frees the frames of taken pages, and says whether that took a system call.
    pub fn strip(&mut self, kernel: &dyn Kernel, buffer: Buffer) -> bool {
        let framed = self.flags[buffer.clone()].iter().any(|flags| flags & FRAMED != 0);
        if framed {
            self.drop_frames(kernel, &buffer);
            self.set_framed(buffer, false);
        }
        framed
    }

    /// Makes taken pages bare again, if the first holds only zeros. Whatever reads this process's
    /// memory at large, such as a debugger or a stack search, maps the zero page over a bare one.
    #[cold]
    pub fn clear_stray(&mut self, kernel: &dyn Kernel, buffer: Buffer) -> bool {
        let is_stray = is_zero(self.page(buffer.start));
        if is_stray {
            self.drop_frames(kernel, &buffer);
        }
        is_stray
    }

    /// Frees idle frames until at most `keep` are left.
    pub fn trim(&mut self, kernel: &dyn Kernel, keep: usize) {
        while self.idle[1] > keep {
            let idle_framed =
                self.find(self.cursors[1], 1..self.idle[1] - keep, |flags| flags == FRAMED);
            let buffer = idle_framed.expect("idle frames were counted");
            self.drop_frames(kernel, &buffer);
            self.idle = [self.idle[0] + buffer.len(), self.idle[1] - buffer.len()];
            self.frames -= buffer.len();
            self.flags[buffer].fill(0);
        }
        self.unused_frames = self.unused_frames.min(self.idle[1]);
    }

    fn drop_frames(&self, kernel: &dyn Kernel, buffer: &Buffer) {
        // SAFETY: the pages are ours, and hold nothing that is wanted.
        unsafe { kernel.discard(self.extent(buffer), self.extent(&(0..self.flags.len()))) };
    }
}
