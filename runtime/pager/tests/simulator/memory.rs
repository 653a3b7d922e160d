//! The fake kernel's page tables, and what the program should find in each page.

use super::scheduler::notify;
use super::{GARBAGE, Tag, load, store};
use farmem_pages::regions::{Regions, Traits};
use farmem_pages::{PAGE_BYTES, Page, Run};
use farmem_sys::Extent;
use farmem_uffd::{Fault, FaultKind};

/// The program's first page.
pub const BASE: Page = Page(1 << 32);

/// An entry is a tag, and these bits.
pub const PRESENT: u32 = 1 << 28;
pub const PROTECTED: u32 = 1 << 29;
/// A device may write to the frame.
pub const PINNED: u32 = 1 << 30;
/// A forked child has the frame too.
pub const SHARED: u32 = 1 << 31;

pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

pub fn page_run(extent: Extent) -> Run {
    Run::covering(extent.start, extent.bytes)
}

#[derive(Default)]
pub struct Memory {
    /// The kernel's own list of mappings.
    pub mappings: Regions,
    entries: Vec<u32>,
    expected: Vec<Tag>,
    last_tag: Tag,
    /// The pager's buffers, which are real memory, and which of their pages have frames.
    buffers: Vec<(Run, Vec<bool>)>,
    /// The frames of the program and of the buffers.
    pub frames: usize,
    /// The threads that wait, and whether a handler has read each one's fault.
    pub waiting: Vec<(Fault, bool)>,
}

impl Memory {
    pub fn new(pages: usize) -> Self {
        let mut memory = Self::default();
        (memory.entries, memory.expected) = (vec![0; pages], vec![0; pages]);
        memory
    }

    pub fn entry(&mut self, page: Page) -> &mut u32 {
        &mut self.entries[page.0 - BASE.0]
    }

    pub fn has(&self, page: Page, bit: u32) -> bool {
        self.entries.get(page.0.wrapping_sub(BASE.0)).is_some_and(|entry| entry & bit != 0)
    }

    /// The mapping that holds all of `run`.
    pub fn mapping_of(&self, run: Run) -> Option<Traits> {
        let (mapping, traits) = self.mappings.find(run.first)?;
        (run.end <= mapping.end).then_some(traits)
    }

    /// Whether the mappings let the program make this access.
    pub fn permits(&self, page: Page, write: bool) -> bool {
        self.mappings.find(page).is_some_and(|(_, it)| !write || it.protection == READ_WRITE)
    }

    pub fn map_page(&mut self, page: Page, entry: u32) {
        *self.entry(page) = entry | PRESENT;
        self.frames += 1;
    }

    pub fn unmap_page(&mut self, page: Page) -> Tag {
        let entry = std::mem::take(self.entry(page));
        self.frames -= usize::from(entry & PRESENT != 0);
        entry & GARBAGE
    }

    /// Checks a page's contents, and if `write` changes them. False if `thread` has to wait instead.
    pub fn access(&mut self, thread: i32, page: Page, write: bool) -> bool {
        let entry = *self.entry(page);
        if entry & PRESENT == 0 || write && entry & PROTECTED != 0 {
            let missing = if write { FaultKind::Write } else { FaultKind::Read };
            let kind = if entry & PRESENT == 0 { missing } else { FaultKind::Protected };
            self.waiting.push((fault(thread, page, kind), false));
            notify();
            return false;
        }
        assert_eq!(entry & GARBAGE, self.expected[page.0 - BASE.0], "{page:?} has wrong contents");
        if write {
            self.last_tag = self.last_tag % (GARBAGE - 1) + 1;
            self.write(page, self.last_tag);
        }
        true
    }

    /// Writes to a present page as a device does, whatever its protection.
    pub fn write(&mut self, page: Page, tag: Tag) {
        *self.entry(page) = *self.entry(page) & !(GARBAGE | SHARED) | tag;
        self.expected[page.0 - BASE.0] = tag;
    }

    pub fn is_waiting(&self, thread: i32) -> bool {
        self.waiting.iter().any(|(fault, _)| fault.thread == thread)
    }

    pub fn has_unread_faults(&self) -> bool {
        self.waiting.iter().any(|(_, is_read)| !is_read)
    }

    /// As in Linux, this wakes nobody.
    pub fn munmap(&mut self, run: Run) {
        for page in run.pages() {
            self.unmap_page(page);
            self.expected[page.0 - BASE.0] = 0;
        }
        self.mappings.remove(run);
    }

    /// Moves the pages of `from` to a hole. They lose their protection, unless it is `kept`.
    pub fn move_entries(&mut self, from: Run, to: Page, kept: bool) {
        for (old, new) in from.pages().zip(Run::new(to, from.len()).pages()) {
            let dropped = if kept { 0 } else { PROTECTED };
            *self.entry(new) = std::mem::take(self.entry(old)) & !dropped;
            self.expected.swap(old.0 - BASE.0, new.0 - BASE.0);
        }
    }

    /// The frames that count against the budget.
    pub fn unlocked_frames(&self) -> usize {
        let locked = self.mappings.within(Run::ALL).filter(|(_, traits)| traits.locked);
        let pages = locked.flat_map(|(run, _)| run.pages());
        self.frames - pages.filter(|&page| self.has(page, PRESENT)).count()
    }

    pub fn add_buffers(&mut self, run: Run) {
        self.buffers.push((run, vec![false; run.len()]));
    }

    /// Whether a page of the buffers has a frame. `None` for any other page.
    pub fn framed(&mut self, page: Page) -> Option<&mut bool> {
        let (run, framed) = self.buffers.iter_mut().find(|(run, _)| run.contains(page))?;
        Some(&mut framed[page.0 - run.first.0])
    }

    /// Gives a page of the buffers a frame with a tag, or no frame. Says what it had.
    pub fn set_buffer(&mut self, page: Page, tag: Option<Tag>) -> Option<Tag> {
        let framed = self.framed(page).expect("the page is a buffer");
        let had_frame = std::mem::replace(framed, tag.is_some());
        self.frames = self.frames + usize::from(tag.is_some()) - usize::from(had_frame);
        // SAFETY: buffers are never unmapped, and the pager borrows none across a call.
        unsafe {
            let before = had_frame.then(|| load(page.address()));
            store(page.address(), tag.unwrap_or(0));
            before
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        for (run, _) in &self.buffers {
            // SAFETY: the pager that used them has stopped for good.
            let _ = unsafe { farmem_sys::memory::munmap(run.extent()) };
        }
    }
}

fn fault(thread: i32, page: Page, kind: FaultKind) -> Fault {
    const PAGE_FAULT: usize = 0x12;
    let flags = match kind {
        FaultKind::Read => 0,
        FaultKind::Write => 1,
        FaultKind::Protected => 3,
    };
    let message = [PAGE_FAULT, flags, page.0 * PAGE_BYTES, thread.cast_unsigned() as usize];
    // SAFETY: a `Fault` is the kernel's `uffd_msg`, and any bytes are a valid one.
    unsafe { std::mem::transmute::<[usize; 4], Fault>(message) }
}
