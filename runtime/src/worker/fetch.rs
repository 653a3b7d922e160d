//! Starting reads of far pages, and finishing them.

use super::staging::Buffer;
use super::{Scope, Worker};
use crate::fit;
use crate::ledger::Standing;
use crate::pages::word::{Claim, State};
use crate::pages::{PAGE_BYTES, Page, Run, table};
use crate::process::report;
use farmem_settings::stats::Counter;
use farmem_store::{MAX_RUN_PAGES, Op, Request, Slot};
use std::collections::VecDeque;
use std::time::Instant;

/// Longer reads go on the bulk lane, where they overlap with their caller.
const MAX_DEMAND_PAGES: usize = 8;
/// Past this many, the oldest parked page is mapped after all.
const MAX_PARKED: usize = 32;

/// When a read is needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Urgency {
    /// Somebody waits for it.
    #[default]
    Now,
    /// It is ahead of need.
    Ahead,
    /// It is ahead of need, and stays unmapped until it traps, as a marker that costs no round trip.
    Parked,
}

/// Why pages are brought in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Want {
    /// The pages that are certain to be touched. The others count as prefetched.
    pub needed: Run,
    pub urgency: Urgency,
    /// Whether the needed pages are about to be written.
    pub write: bool,
    /// Whether a tape or a hint says that all the pages will be written.
    pub foreseen_write: bool,
    pub priority: u8,
    /// Whether a hint asks, and so says beforehand when the pages are to be written.
    pub hinted: bool,
    /// Whether to leave far pages alone.
    pub only_zeros: bool,
    /// When a thread trapped on a needed page.
    pub trapped_at: Option<Instant>,
}

impl Want {
    /// How the pages join the resident set, as far as the asker can tell.
    pub(super) fn standing(&self) -> Standing {
        Standing { priority: self.priority, hinted: self.hinted, ..Standing::default() }
    }
}

struct Read {
    run: Run,
    buffer: Buffer,
    want: Want,
    standing: Standing,
    /// Whether the pages are copied straight from the store's memory, with no request.
    in_place: bool,
    requests_left: usize,
    failure: Option<farmem_store::Error>,
}

/// A worker's reads, by the number in their [`Claim`].
#[derive(Default)]
pub struct Reads {
    table: Vec<Option<Read>>,
    unused: Vec<u16>,
    parked: VecDeque<u16>,
    slots: Vec<Slot>,
    pub pages: usize,
    /// The reads that a trapped thread waits for.
    awaited: usize,
}

impl Reads {
    fn next_number(&mut self) -> u16 {
        self.unused.pop().unwrap_or_else(|| {
            self.table.push(None);
            fit(self.table.len() - 1)
        })
    }

    fn get(&mut self, number: u16) -> Option<&mut Read> {
        self.table.get_mut(usize::from(number))?.as_mut()
    }
}

pub(super) fn are_adjacent(a: &Slot, b: &Slot) -> bool {
    a.slab() == b.slab() && a.0 + 1 == b.0
}

impl Worker {
    /// Whether a trapped thread waits for one of this worker's reads.
    pub fn is_awaited(&self) -> bool {
        self.reads.awaited > 0
    }

    /// Starts to read the far pages of `run`, a part of one managed region, and maps its untouched
    /// ones. It leaves out what is busy or still being written, and stops when there is no room.
    pub fn bring(&mut self, scope: Scope<'_>, run: Run, want: Want) {
        let mut rest = run;
        while !rest.is_empty() {
            let like_first = |same: fn(State) -> bool| {
                let pages = rest.take(MAX_RUN_PAGES as usize).pages();
                rest.take(pages.take_while(|&page| same(table::state(page))).count().max(1))
            };
            let done = match table::state(rest.first) {
                State::Far { .. } if !want.only_zeros => {
                    self.fetch(scope, like_first(|state| matches!(state, State::Far { .. })), want)
                }
                State::Untouched => {
                    self.fill(scope, like_first(|state| state == State::Untouched), want)
                }
                _ => Some(1),
            };
            let Some(done) = done else { return };
            rest = rest.skip(done);
        }
    }

    /// Starts one read for a prefix of `run`. Gives the pages dealt with, or `None` without room.
    fn fetch(&mut self, scope: Scope<'_>, run: Run, want: Want) -> Option<usize> {
        let mut buffer = self.buffer_with_room(scope, run.len())?;
        let number = self.reads.next_number();
        let claim = self.claim(number);
        let mut slots = std::mem::take(&mut self.reads.slots);
        let standing = self.pager.ledger(|ledger| {
            let mut first_left_at = None;
            slots.clear();
            slots.extend(run.take(buffer.len()).pages().map_while(|page| {
                let word = table::word(page);
                let State::Far { slot, left_at } = word.state() else { return None };
                first_left_at.get_or_insert(left_at);
                (ledger.slots.is_settled(slot) && word.begin_fetch(slot, claim)).then_some(slot)
            }));
            ledger.standing(
                run,
                first_left_at.unwrap_or_default(),
                want.needed.within(run).is_empty(),
                // A marker is read alone, but goes the way of its stream.
                Standing { passing: want.urgency == Urgency::Parked, ..want.standing() },
            )
        });
        let run = run.take(slots.len());
        self.staging.give_back(buffer.start + run.len()..buffer.end);
        buffer.end = buffer.start + run.len();
        if run.is_empty() {
            self.reads.unused.push(number);
        } else {
            let needed = want.needed.within(run);
            let want =
                Want { needed, trapped_at: want.trapped_at.filter(|_| !needed.is_empty()), ..want };
            let in_place = self.copies_in_place(&slots, &buffer, want, standing);
            let requests_left =
                if in_place { 0 } else { self.submit_reads(number, &slots, &buffer, want) };
            self.pager.count(Counter::PagesFetched, run.len());
            self.pager.count(Counter::PagesPrefetched, run.len() - needed.len());
            self.reads.pages += run.len();
            self.reads.awaited += usize::from(want.trapped_at.is_some());
            self.reads.table[usize::from(number)] =
                Some(Read { run, buffer, want, standing, in_place, requests_left, failure: None });
        }
        self.reads.slots = slots;
        if self.reads.get(number).is_some_and(|read| read.in_place) {
            self.land(scope, number);
        }
        Some(run.len().max(1))
    }

    fn submit_reads(&mut self, number: u16, slots: &[Slot], buffer: &Buffer, want: Want) -> usize {
        self.staging.furnish(buffer.clone());
        let queue = match want.urgency {
            _ if slots.len() > MAX_DEMAND_PAGES => self.bulk_queue(),
            Urgency::Now => self.demand_queue(),
            Urgency::Ahead | Urgency::Parked => 0,
        };
        let mut address = self.staging.extent(buffer).start;
        let mut requests = 0;
        for adjacent in slots.chunk_by(are_adjacent) {
            let (tag, first, pages) = (number.into(), adjacent[0], fit(adjacent.len()));
            self.submit(
                queue,
                Request { tag, op: Op::Read, first, pages, buffer: address as *mut u8 },
            );
            address += adjacent.len() * PAGE_BYTES;
            requests += 1;
        }
        requests
    }

    fn read_of(&mut self, page: Page, claim: Claim) -> Option<&mut Read> {
        self.reads
            .get(claim.read)
            .filter(|read| claim.worker == self.index && read.run.contains(page))
    }

    /// Whether `claim`, on `page`, names a read of this worker's that has yet to be mapped.
    pub fn holds(&mut self, page: Page, claim: Claim) -> bool {
        self.read_of(page, claim).is_some()
    }

    /// Gives up the reads in flight, and says what they were for. They will map nothing.
    pub fn revoke_reads(&self) -> Vec<(Run, Want)> {
        let revoke = |(number, read): (usize, &Option<Read>)| {
            let Read { run, want, .. } = *read.as_ref()?;
            let (claim, left_at) = (self.claim(fit(number)), self.pager.ledger(|it| it.clock()));
            let pages = run.pages().filter(|&page| {
                table::existing(page).is_some_and(|word| word.revoke(claim, left_at))
            });
            (pages.count() > 0).then_some((run, want))
        };
        self.reads.table.iter().enumerate().filter_map(revoke).collect()
    }

    /// Notes that a thread has trapped on a page that is being fetched. False unless `holds`.
    pub fn await_read(&mut self, scope: Scope<'_>, page: Page, claim: Claim, at: Instant) -> bool {
        let Some(read) = self.read_of(page, claim) else { return false };
        let newly_awaited = read.want.trapped_at.is_none();
        read.want.trapped_at.get_or_insert(at);
        read.want.urgency = Urgency::Now;
        let parked = read.requests_left == 0;
        self.reads.awaited += usize::from(newly_awaited);
        if parked {
            self.reads.parked.retain(|&number| number != claim.read);
            self.land(scope, claim.read);
        }
        true
    }

    /// Whether `claim`, on `page`, names a read of this worker's that is not to be mapped yet.
    pub fn is_parked(&self, page: Page, claim: Claim) -> bool {
        let read = self.reads.table.get(usize::from(claim.read)).and_then(Option::as_ref);
        claim.worker == self.index
            && read
                .is_some_and(|read| read.want.urgency == Urgency::Parked && read.run.contains(page))
    }

    /// Has `page` mapped after all, if it is parked.
    pub fn unpark(&mut self, scope: Scope<'_>, page: Page) {
        if let State::Fetching { claim, .. } = table::state(page)
            && self.is_parked(page, claim)
            && let Some(read) = self.reads.get(claim.read)
        {
            read.want.urgency = Urgency::Ahead;
            if read.requests_left == 0 {
                self.reads.parked.retain(|&number| number != claim.read);
                self.land(scope, claim.read);
            }
        }
    }

    pub(super) fn finish_read(
        &mut self,
        scope: Scope<'_>,
        number: u16,
        result: farmem_store::Result<()>,
    ) {
        let read = self.reads.get(number).expect("a completion names a read");
        read.requests_left -= 1;
        read.failure = read.failure.take().or(result.err());
        if read.requests_left > 0 {
            return;
        }
        if read.want.urgency != Urgency::Parked {
            return self.land(scope, number);
        }
        self.reads.parked.push_back(number);
        // A tape parks a few pages for each thread.
        let most = if crate::tape::is_steering() { usize::MAX } else { MAX_PARKED };
        if self.reads.parked.len() > most.min(self.batch_pages()) {
            let oldest = self.reads.parked.pop_front().expect("it is not empty");
            self.land(scope, oldest);
        }
    }

    /// Maps the pages of a completed read that are still wanted.
    fn land(&mut self, scope: Scope<'_>, number: u16) {
        let read = self.reads.table[usize::from(number)].take().expect("a claim names a read");
        let claim = self.claim(number);
        if let Some(error) = &read.failure {
            // A read that overlaps a cancelled page may fail for that page's sake, so only one that
            // is wanted whole is proof of loss. The others are read again when they are needed.
            let left_at = self.pager.ledger(|ledger| ledger.clock());
            let wanted = read.run.pages().filter(|&page| table::word(page).revoke(claim, left_at));
            if wanted.count() == read.run.len() {
                report::fatal(error);
            }
        }
        let mut slots = std::mem::take(&mut self.reads.slots);
        let mut rest = read.run;
        while !rest.is_empty() {
            slots.clear();
            slots.extend(rest.pages().map_while(|page| table::word(page).land(claim)));
            let buffer = read.buffer.end - rest.len()..read.buffer.end;
            let staged = (!read.in_place).then(|| self.staging.extent(&buffer).start);
            self.install(scope, rest.first, &slots, staged, read.want, read.standing);
            rest = rest.skip(slots.len() + 1);
        }
        self.reads.slots = slots;
        self.reads.pages -= read.run.len();
        self.reads.unused.push(number);
        self.staging.give_back(read.buffer);
        if let Some(trapped_at) = read.want.trapped_at {
            self.reads.awaited -= 1;
            self.resolved(read.run, trapped_at);
        }
    }

    /// Wakes the threads in `run`, one of which trapped at `trapped_at`.
    pub(super) fn resolved(&mut self, run: Run, trapped_at: Instant) {
        let latency_ns = u64::try_from(trapped_at.elapsed().as_nanos()).unwrap_or(u64::MAX);
        self.pager.statistics.status.record_latency_ns(latency_ns);
        self.wake(run);
    }
}
