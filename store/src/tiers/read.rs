//! Reads: from RAM at once, and from a lower tier with one transfer for records that lie together.
//!
//! A reader pins nothing. It notes the generation of a record's segment while the location still
//! points there, and starts again if that has changed by the time it has the bytes.

use super::buffers::Buffer;
use super::lane::{TieredLane, Transfer};
use super::location::{Location, Place};
use super::record::{self, Page};
use super::share::Company;
use super::write::Class;
use super::{RAM, Shared, fit};
use crate::{Completion, Error, ErrorKind, Op, PAGE_BYTES, Request, Result, SlabId, Slot};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

/// A long read is cut into transfers of this size, so that opening one overlaps with the next.
const MAX_TRANSFER_PAGES: usize = 64;
/// Reading this many unwanted pages between two records is cheaper than a second transfer.
const MAX_GAP_PAGES: usize = 4;
/// A transfer of more records than this is part of a stream, which should not flush RAM.
const MAX_SCATTERED_RECORDS: usize = 2;

/// What a record is read for.
#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// To be unpacked for a request, which has this index.
    Page(usize, *mut Page),
    /// To be moved into RAM.
    Move(Class),
}

// SAFETY: the page belongs to the lane until its request completes, on whichever thread.
unsafe impl Send for Goal {}

/// A record that is wanted from a lower tier.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub slot: Slot,
    pub place: Place,
    pub generation: u32,
    pub goal: Goal,
}

struct Unfinished {
    completion: Completion,
    pages_left: u32,
    company: Company,
}

#[derive(Default)]
pub(super) struct Reads {
    requests: Vec<Option<Unfinished>>,
    vacant: Vec<usize>,
    /// Records that were asked for since the last `poll`.
    pub new: Vec<Wanted>,
    /// The pages that were asked for since then.
    pub asked_pages: usize,
    /// Records that wait for a buffer.
    waiting: VecDeque<Wanted>,
    /// Lists that are kept for their capacity.
    spare_lists: Vec<Vec<Wanted>>,
}

impl Reads {
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }
}

impl Shared {
    /// Copies the record of `slot` if it is in RAM. Gives its location, and its segment's generation.
    fn look_up(&self, slot: Slot, page: &mut Page, compressed: &mut Page) -> (Location, u32) {
        loop {
            let location = self.locations.get(slot);
            let Location::Record(place) = location else { return (location, 0) };
            let segment = self.logs[place.tier].segment(place.segment);
            let generation = segment.generation();
            if self.locations.get(slot) != location {
                continue;
            }
            if place.tier == RAM {
                self.ram.copy_out(place, if place.is_compressed() { compressed } else { page });
            }
            if segment.generation() == generation {
                return (location, generation);
            }
        }
    }
}

#[cold]
fn damaged(tier: usize) -> Error {
    let (place, fix) = match tier {
        RAM => ("in RAM", "check this machine's memory, and the program for stray writes"),
        _ => ("on a server or disk", "check that server or disk, and leave FARMEM_VERIFY on"),
    };
    Error::new(ErrorKind::Corrupt, format!("a compressed page was damaged {place}"), fix)
}

impl TieredLane {
    pub(super) fn begin_read(&mut self, request: Request) {
        let Reads { requests, vacant, asked_pages, .. } = &mut self.reads;
        let index = vacant.pop().unwrap_or_else(|| {
            requests.push(None);
            requests.len() - 1
        });
        let completion = Completion { tag: request.tag, result: Ok(()) };
        *asked_pages += request.pages as usize;
        self.tally.reads += request.pages as usize;
        let company = match () {
            () if *asked_pages <= MAX_SCATTERED_RECORDS => Company::Alone,
            () if request.pages as usize <= MAX_GAP_PAGES => Company::Batch,
            () => Company::Stream,
        };
        requests[index] = Some(Unfinished { completion, pages_left: request.pages, company });
        for at in 0..request.pages {
            let page = request.buffer.cast::<Page>().wrapping_add(at as usize);
            self.read_page(Slot(request.first.0 + at), index, page);
        }
    }

    fn read_page(&mut self, slot: Slot, request: usize, buffer: *mut Page) {
        // SAFETY: the caller of `submit` lends the buffer.
        let (shared, page) = (&*self.shared, unsafe { &mut *buffer });
        let company = self.reads.requests[request].as_ref().map_or(Company::Batch, |it| it.company);
        let mut result = Ok(());
        match shared.look_up(slot, page, &mut self.scratch) {
            (Location::Empty, _) => page.fill(0),
            (Location::Word(word), _) => record::fill(page, word),
            (Location::Record(place), generation) if place.tier != RAM => {
                self.tally.note_far_read(company);
                let goal = Goal::Page(request, buffer);
                return self.reads.new.push(Wanted { slot, place, generation, goal });
            }
            (Location::Record(place), _) if place.is_compressed() => {
                let used_at = shared.logs[RAM].segment(place.segment).used_at.load(Relaxed);
                shared.share.note_read(&mut self.tally, used_at, place.bytes, company);
                let unpacked = self.unpacker.unpack(slot, &self.scratch[..place.bytes], page);
                result = unpacked.map_err(|_| damaged(RAM));
            }
            (Location::Record(_), _) => {}
        }
        self.finish_page(request, result);
    }

    fn finish_page(&mut self, index: usize, result: Result<()>) {
        let Some(request) = &mut self.reads.requests[index] else { return };
        request.pages_left -= 1;
        if result.is_err() {
            request.completion.result = result;
        }
        if let Some(request) = self.reads.requests[index].take_if(|it| it.pages_left == 0) {
            self.done.push(request.completion);
            self.reads.vacant.push(index);
        }
    }

    /// Starts transfers for the wanted records, as far as the buffers go.
    pub(super) fn send_reads(&mut self) -> Result<()> {
        if !self.reads.new.is_empty() {
            self.reads.new.sort_unstable_by_key(|wanted| wanted.place);
            self.reads.waiting.extend(self.reads.new.drain(..));
        }
        while let Some(&Wanted { place: first, .. }) = self.reads.waiting.front() {
            let most_pages = MAX_TRANSFER_PAGES.min(self.buffers.long_pages(&self.shared) / 2);
            let is_torn = self.shared.logs[first.tier].is_torn.load(Relaxed);
            let (mut span, gap) = (first.pages(), if is_torn { 0 } else { MAX_GAP_PAGES });
            let joins = |next: &&Wanted| {
                let pages = next.place.pages();
                let joins = (next.place.tier, next.place.segment) == (first.tier, first.segment)
                    && (span.start..=span.end + gap).contains(&pages.start)
                    && pages.end - span.start <= most_pages;
                span.end = if joins { span.end.max(pages.end) } else { span.end };
                joins
            };
            let count = self.reads.waiting.iter().take_while(joins).count();
            let Some(buffer) = self.buffers.take(&self.shared, span.len())? else { break };
            let mut records = self.reads.spare_lists.pop().unwrap_or_default();
            records.extend(self.reads.waiting.drain(..count));
            let slot = Slot::new(SlabId(first.segment), fit(span.start));
            self.transfer(first.tier, Op::Read, slot, span.len(), buffer, Transfer::Read(records));
        }
        Ok(())
    }

    /// Hands out the records of a finished transfer. An error means that one could not be moved.
    pub(super) fn finish_read(
        &mut self,
        mut records: Vec<Wanted>,
        buffer: &mut Buffer,
        result: &Result<()>,
    ) -> Result<()> {
        let Place { tier, segment, .. } = records[0].place;
        let start = records[0].place.pages().start * PAGE_BYTES;
        let generation = self.shared.logs[tier].segment(segment).generation();
        let is_scattered = records.len() <= MAX_SCATTERED_RECORDS;
        // SAFETY: the transfer is over.
        let bytes = unsafe { buffer.bytes() };
        let mut used = 0;
        for Wanted { slot, place, goal, generation: noted } in records.drain(..) {
            let record = &bytes[place.offset - start..][..place.bytes];
            match (goal, result) {
                (Goal::Move(class), _) => {
                    self.compaction.note_read();
                    result.clone()?;
                    let copy = self.appender.append(&self.shared, class, slot, record)?;
                    self.shared.relocate(slot, place, copy);
                }
                (Goal::Page(request, page), _) if noted != generation => {
                    self.read_page(slot, request, page);
                }
                (Goal::Page(request, _), Err(_)) => self.finish_page(request, result.clone()),
                (Goal::Page(request, page), Ok(())) => {
                    // SAFETY: the caller of `submit` lends the buffer.
                    let unpacked = self.unpacker.unpack(slot, record, unsafe { &mut *page });
                    if unpacked.is_ok() && place.is_compressed() && is_scattered {
                        self.promote(slot, place, noted, record);
                    }
                    self.finish_page(request, unpacked.map_err(|_| damaged(tier)));
                    used += 1;
                }
            }
        }
        if used > 0 {
            self.shared.logs[tier].reads.fetch_add(used, Relaxed);
            self.shared.mark_used(tier, segment);
        }
        self.reads.spare_lists.push(records);
        Ok(())
    }

    /// Keeps in RAM a compressed page that has come back from below.
    fn promote(&mut self, slot: Slot, from: Place, generation: u32, record: &[u8]) {
        let shared = &*self.shared;
        if !shared.share.is_useful() || shared.is_overfull() {
            return;
        }
        // Without the pin the slot could be rewritten, and get the very same place again.
        let log = &shared.logs[from.tier];
        if log.pin_if_current(from.segment, generation) {
            if let Ok(copy) = self.appender.append(shared, Class::Fresh, slot, record) {
                shared.relocate(slot, from, copy);
            }
            log.unpin(from.segment);
        }
    }
}
