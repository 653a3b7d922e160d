//! The pages that the engine is working on. Requests name bytes.
//!
//! A read fetches only the blocks that hold its bytes, and checks them here. A write, a second job that
//! needs other blocks, and a block that fails its check all fetch the page, which the store checks.
//!
//! A page has one frame for as long as any job needs it or the store lacks its newest bytes.
//! So jobs on the same page share one transfer, and a read always sees every earlier write.

use super::checks::Checks;
use super::slabs::{Slabs, locate};
use crate::limits::FRAMES;
use crate::link::{Journal, Span};
use crate::mapping::Mapping;
use farmem_store::{BLOCK_BYTES, Completion, Lane, MAX_RUN_PAGES, Op, PAGE_BYTES, Request, Result};
use hashbrown::HashMap;
use std::io;
use std::ops::Range;

/// The tag of every write. That of a read is its frame.
const WRITE_TAG: u64 = u64::MAX;

/// Neighbouring blocks of a page.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Blocks {
    first: u8,
    end: u8,
}

impl Blocks {
    const ALL: Self = Self::covering(0..PAGE_BYTES);

    #[expect(clippy::cast_possible_truncation, reason = "a page has few blocks")]
    const fn covering(bytes: Range<usize>) -> Self {
        Self {
            first: (bytes.start / BLOCK_BYTES) as u8,
            end: bytes.end.div_ceil(BLOCK_BYTES) as u8,
        }
    }

    fn contains(self, other: Self) -> bool {
        self.first <= other.first && other.end <= self.end
    }

    fn indices(self) -> Range<usize> {
        self.first.into()..self.end.into()
    }
}

#[derive(Clone, Copy, Default)]
struct Frame {
    page: u64,
    pins: u32,
    /// What it holds, once it is no longer loading.
    blocks: Blocks,
    loading: bool,
    /// Whether the whole page is to be loaded after the blocks that are on their way.
    wants_page: bool,
    dirty: bool,
}

pub struct Frames {
    /// Declared before `memory`, so that it stops using the buffers before they go.
    pub lane: Box<dyn Lane>,
    pub slabs: Slabs,
    checks: Checks,
    /// The frames, and then as many pages to write from, because a write may scramble its buffer.
    memory: Mapping,
    frames: Vec<Frame>,
    by_page: HashMap<u64, usize>,
    free: Vec<usize>,
    /// Frames to write back, and frames being written back. Each list holds a pin.
    dirty: Vec<usize>,
    flushing: Vec<usize>,
    writes_in_flight: usize,
    completions: Vec<Completion>,
    gathered: Vec<u8>,
}

/// The part of `page` that `span` covers.
#[expect(clippy::cast_possible_truncation, reason = "offsets within a page")]
fn within(span: Span, page: u64) -> Range<usize> {
    let start = page * PAGE_BYTES as u64;
    let end = (span.end() - start).min(PAGE_BYTES as u64);
    span.address.saturating_sub(start) as usize..end as usize
}

impl Frames {
    pub fn new(lane: Box<dyn Lane>, slabs: Slabs) -> io::Result<Self> {
        Ok(Self {
            lane,
            slabs,
            checks: Checks::default(),
            memory: Mapping::private(2 * FRAMES as usize * PAGE_BYTES)?,
            frames: vec![Frame::default(); FRAMES as usize],
            by_page: HashMap::with_capacity(2 * FRAMES as usize),
            free: (0..FRAMES as usize).rev().collect(),
            dirty: Vec::new(),
            flushing: Vec::new(),
            writes_in_flight: 0,
            completions: Vec::new(),
            gathered: Vec::new(),
        })
    }

    fn buffer(&self, index: usize) -> *mut u8 {
        self.memory.as_ptr().wrapping_add(index * PAGE_BYTES)
    }

    fn bytes(&mut self, index: usize) -> &mut [u8] {
        assert!(!self.frames[index].loading);
        // SAFETY: the frame lies in our mapping, and the lane has it only while it is loading.
        unsafe { std::slice::from_raw_parts_mut(self.buffer(index), PAGE_BYTES) }
    }

    pub fn can_pin(&self, span: Span) -> bool {
        span.pages().count() <= self.free.len()
    }

    /// Gives each page of `span` a frame, and starts to load those whose old bytes matter.
    /// Jobs must use their frames in the order that they pinned them.
    pub fn pin(&mut self, span: Span, op: Op) {
        for page in span.pages() {
            let bytes = within(span, page);
            let blocks = if op == Op::Read { Blocks::covering(bytes.clone()) } else { Blocks::ALL };
            let index = *self.by_page.entry(page).or_insert_with(|| {
                let index = self.free.pop().expect("the caller asked `can_pin`");
                self.frames[index] = Frame { page, ..Frame::default() };
                index
            });
            let frame = &mut self.frames[index];
            frame.pins += 1;
            match frame.pins {
                1 if op == Op::Write && bytes.len() == PAGE_BYTES => frame.blocks = Blocks::ALL,
                1 => self.load(index, blocks),
                _ if frame.blocks.contains(blocks) => {}
                _ if frame.loading => frame.wants_page = true,
                _ => self.load(index, Blocks::ALL),
            }
        }
        if op == Op::Write {
            self.slabs.set_written(span);
        }
    }

    fn load(&mut self, index: usize, wanted: Blocks) {
        let page = self.frames[index].page;
        let (flat, slot) = locate(page);
        self.frames[index].blocks = Blocks::ALL;
        if !self.slabs.is_written(flat, slot) {
            return self.bytes(index).fill(0);
        }
        let blocks = if self.checks.knows(page, wanted.first) { wanted } else { Blocks::ALL };
        let (first, buffer) = (self.slabs.slot(page), self.buffer(index));
        self.frames[index].blocks = blocks;
        if let Some(stored) = self.lane.address_of(first) {
            let (start, bytes) =
                (blocks.indices().start * BLOCK_BYTES, blocks.indices().len() * BLOCK_BYTES);
            // SAFETY: both are pages, the slab is held, and no write of this page is in flight.
            return unsafe { buffer.add(start).copy_from_nonoverlapping(stored.add(start), bytes) };
        }
        self.frames[index].loading = true;
        let request = Request { tag: index as u64, op: Op::Read, first, pages: 1, buffer };
        // SAFETY: the frame is pinned, and nothing touches it while it is loading.
        unsafe {
            match blocks {
                Blocks::ALL => self.lane.submit(request),
                _ => self.lane.submit_blocks(request, blocks.first..blocks.end),
            }
        }
    }

    fn finish_load(&mut self, index: usize) {
        let frame = &mut self.frames[index];
        let (page, blocks, wants_page) =
            (frame.page, frame.blocks, std::mem::take(&mut frame.wants_page));
        frame.loading = false;
        // SAFETY: the frame lies in our mapping, and the lane is done with it.
        let bytes = unsafe { std::slice::from_raw_parts(self.buffer(index), PAGE_BYTES) };
        if blocks == Blocks::ALL {
            if !self.checks.knows(page, 0) {
                self.checks.record(page, bytes);
            }
        } else if wants_page || !self.checks.matches(page, blocks.indices(), bytes) {
            self.load(index, Blocks::ALL);
        }
    }

    /// Makes whole slabs read as zeros again.
    pub fn discard(&mut self, span: Span) {
        self.slabs.discard(span);
        self.checks.discard(span);
    }

    fn unpin(&mut self, index: usize) {
        let frame = &mut self.frames[index];
        frame.pins -= 1;
        if frame.pins == 0 {
            self.by_page.remove(&frame.page);
            self.free.push(index);
        }
    }

    pub fn is_loaded(&self, span: Span) -> bool {
        span.pages().all(|page| !self.frames[self.by_page[&page]].loading)
    }

    /// Unpins a loaded span, and returns its bytes.
    pub fn read(&mut self, span: Span) -> &[u8] {
        let pages = span.pages();
        if pages.end - pages.start == 1 {
            let index = self.by_page[&pages.start];
            self.unpin(index);
            return &self.bytes(index)[within(span, pages.start)];
        }
        let mut gathered = std::mem::take(&mut self.gathered);
        gathered.clear();
        for page in pages {
            let index = self.by_page[&page];
            gathered.extend_from_slice(&self.bytes(index)[within(span, page)]);
            self.unpin(index);
        }
        self.gathered = gathered;
        &self.gathered
    }

    /// Changes and unpins a loaded span.
    pub fn write(&mut self, span: Span, mut data: &[u8]) {
        for page in span.pages() {
            let (index, part) = (self.by_page[&page], within(span, page));
            let (piece, rest) = data.split_at(part.len());
            self.bytes(index)[part].copy_from_slice(piece);
            data = rest;
            if std::mem::replace(&mut self.frames[index].dirty, true) {
                self.unpin(index);
            } else {
                self.dirty.push(index);
            }
        }
    }

    /// Whether a write-back is under way. Only one is, so writes reach a slot in order.
    pub fn is_flushing(&self) -> bool {
        self.writes_in_flight > 0
    }

    /// Starts to write back every changed frame, neighbours as one run.
    pub fn flush(&mut self, journal: Option<&Journal>) {
        assert!(!self.is_flushing());
        std::mem::swap(&mut self.dirty, &mut self.flushing);
        self.flushing.sort_unstable_by_key(|&index| self.frames[index].page);
        if let Some(journal) = journal {
            journal.set_count(0);
            for entry in 0..self.flushing.len() {
                let index = self.flushing[entry];
                // SAFETY: we are the engine.
                unsafe { journal.record(entry, self.frames[index].page, self.bytes(index)) };
            }
            journal.set_count(self.flushing.len());
        }
        let mut run: Option<Request> = None;
        for position in 0..self.flushing.len() {
            let index = self.flushing[position];
            self.frames[index].dirty = false;
            let buffer = self.buffer(FRAMES as usize + position);
            // SAFETY: both pages are in our mapping, and no request uses either.
            unsafe { buffer.copy_from_nonoverlapping(self.buffer(index), PAGE_BYTES) };
            let page = self.frames[index].page;
            // SAFETY: as above.
            self.checks.record(page, unsafe { std::slice::from_raw_parts(buffer, PAGE_BYTES) });
            let first = self.slabs.slot(page);
            match &mut run {
                Some(run) if continues(run, first) => run.pages += 1,
                _ => {
                    let next = Request { tag: WRITE_TAG, op: Op::Write, first, pages: 1, buffer };
                    self.submit_write(run.replace(next));
                }
            }
        }
        self.submit_write(run);
    }

    fn submit_write(&mut self, run: Option<Request>) {
        if let Some(run) = run {
            self.writes_in_flight += 1;
            // SAFETY: the pages to write from are left alone until this write-back is over.
            unsafe { self.lane.submit(run) };
        }
    }

    /// Sends and receives. Returns whether anything completed.
    pub fn poll(&mut self) -> Result<bool> {
        self.lane.poll(&mut self.completions)?;
        let progressed = !self.completions.is_empty();
        while let Some(Completion { tag, result }) = self.completions.pop() {
            result?;
            match usize::try_from(tag).ok().filter(|&index| index < self.frames.len()) {
                Some(index) => self.finish_load(index),
                None => self.writes_in_flight -= 1,
            }
        }
        while !self.is_flushing()
            && let Some(index) = self.flushing.pop()
        {
            self.unpin(index);
        }
        Ok(progressed)
    }
}

fn continues(run: &Request, slot: farmem_store::Slot) -> bool {
    run.pages < MAX_RUN_PAGES && slot.index() != 0 && slot.0 == run.first.0 + run.pages
}
