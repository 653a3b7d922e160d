//! The application's own way to the store while a sidecar runs. It serves a takeover, and reads that
//! have nothing to be batched with.

use crate::engine::slabs::{Slabs, locate};
use crate::engine::sleep_on;
use crate::link::Span;
use crate::mapping::Mapping;
use farmem_store::{Lane, Op, PAGE_BYTES, Request, Result};
use std::collections::VecDeque;
use std::io;

/// A longer read is worth the detour through the sidecar.
const DIRECT_PAGES: usize = 16;

pub struct Standby {
    /// Declared before `buffer`, so that it stops using that first.
    pub lane: Box<dyn Lane>,
    /// As of the head of the request ring.
    pub slabs: Slabs,
    /// The writes past the head, each with the end of its command.
    pub writes: VecDeque<(u64, Span)>,
    /// Whether the sidecar may be unaware of work or room.
    pub unannounced: bool,
    pub buffer: Mapping,
}

impl Standby {
    pub fn new(lane: Box<dyn Lane>) -> io::Result<Self> {
        let (slabs, writes, unannounced) = Default::default();
        Ok(Self {
            lane,
            slabs,
            writes,
            unannounced,
            buffer: Mapping::private(DIRECT_PAGES * PAGE_BYTES)?,
        })
    }

    pub fn retire(&mut self, head: u64) {
        while let Some(&(end, span)) = self.writes.front()
            && end <= head
        {
            self.slabs.set_written(span);
            self.writes.pop_front();
        }
    }

    /// Whether `span` is short, and the store has its latest bytes.
    pub fn can_read(&self, span: Span) -> bool {
        let pages = span.pages();
        let overlaps =
            |other: Span| other.pages().start < pages.end && pages.start < other.pages().end;
        pages.end - pages.start <= DIRECT_PAGES as u64
            && pages.clone().map(locate).all(|(flat, slot)| self.slabs.is_written(flat, slot))
            && !self.writes.iter().any(|&(_, write)| overlaps(write))
    }

    /// Reads a span for which [`Standby::can_read`] holds. After an error, drop the standby.
    pub fn read(&mut self, span: Span) -> Result<Vec<u8>> {
        let (start, mut done) = (self.buffer.as_ptr(), Vec::new());
        let skipped = usize::try_from(span.address % PAGE_BYTES as u64).expect("within a page");
        assert!(span.length == 0 || skipped + span.length <= DIRECT_PAGES * PAGE_BYTES);
        for (index, page) in span.pages().enumerate() {
            let (first, buffer) = (self.slabs.slot(page), start.wrapping_add(index * PAGE_BYTES));
            // SAFETY: the page lies in the buffer, which is left alone until it completes.
            unsafe { self.lane.submit(Request { tag: 0, op: Op::Read, first, pages: 1, buffer }) };
        }
        self.lane.poll(&mut done)?;
        while done.len() < span.pages().count() {
            sleep_on(&mut *self.lane, None);
            self.lane.poll(&mut done)?;
        }
        done.into_iter().try_for_each(|completion| completion.result)?;
        // SAFETY: the bytes lie in the buffer, and every read has completed.
        Ok(unsafe { std::slice::from_raw_parts(start.add(skipped), span.length) }.to_vec())
    }
}
