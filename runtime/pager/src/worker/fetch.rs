//! Starting reads of far pages, and finishing them.

use super::Worker;
use super::install::Way;
use super::reads::{FetchRequest, Read, Urgency};
use crate::kernel::Scope;
use farmem_pages::{Claim, PAGE_BYTES, Page, Run, State, fit};
use farmem_policy::tuning::faults::MAX_MARKERS;
use farmem_settings::stats::Counter;
use farmem_store::{MAX_RUN_PAGES, Op, Request, Slot};
use std::time::{Duration, Instant};

pub(super) fn are_adjacent(a: &Slot, b: &Slot) -> bool {
    a.slab() == b.slab() && a.0 + 1 == b.0
}

impl Worker {
    /// Whether a trapped thread waits for one of this worker's reads.
    pub fn is_awaited(&self) -> bool {
        self.reads.awaited > 0
    }

    /// How long one page has lately taken to arrive on an idle lane. Zero until one has.
    pub fn latency(&self) -> Duration {
        self.reads.latency
    }

    /// Leaves the reads in flight out of [`Worker::latency`].
    pub fn cancel_timing(&mut self) {
        self.reads.timed = None;
    }

    /// Starts to read the far pages of `run`, a part of one managed region, and maps its untouched
    /// ones. It leaves out what is busy or still being written, and stops when there is no room.
    pub fn bring(&mut self, scope: Scope<'_>, run: Run, request: FetchRequest) {
        let (table, mut rest) = (self.table(), run);
        while !rest.is_empty() {
            let like_first = |same: fn(State) -> bool| {
                let pages = rest.take(MAX_RUN_PAGES as usize).pages();
                rest.take(pages.take_while(|&page| same(table.state(page))).count().max(1))
            };
            let done = match table.state(rest.first) {
                State::Far { slot, .. } if !request.only_zeros => self.fetch(
                    scope,
                    like_first(|state| matches!(state, State::Far { .. })),
                    slot,
                    request,
                ),
                State::Untouched => {
                    self.fill(scope, like_first(|state| state == State::Untouched), request)
                }
                _ => Some(1),
            };
            let Some(done) = done else { return };
            rest = rest.skip(done);
        }
    }

    /// Starts one read for a prefix of `run`, whose first page was seen in `slot`. Gives the pages
    /// dealt with, or `None` without room.
    fn fetch(
        &mut self,
        scope: Scope<'_>,
        run: Run,
        slot: Slot,
        request: FetchRequest,
    ) -> Option<usize> {
        if !self.pager.ledger.slots.is_readable(slot) {
            return Some(1);
        }
        let pages = Some(self.make_room(scope, run.len())).filter(|&pages| pages > 0)?;
        let (mut way, marker) = (self.way_in(pages, request), request.urgency == Urgency::Parked);
        // A marker is read now and mapped later, which takes a buffer.
        let mut buffer = if marker || self.lanes.first().address_of(slot).is_none() {
            Some(self.take_buffer(pages, true)?)
        } else if way == Way::Move {
            self.staging.take_only(pages, true)
        } else {
            None
        };
        if way == Way::Move && buffer.is_none() {
            way = Way::Copy;
        }
        let claim = Claim { worker: self.number, read: self.reads.next_number(), marker };
        let left_at =
            self.claim(run.take(buffer.as_ref().map_or(pages, ExactSizeIterator::len)), claim);
        let run = run.take(self.reads.slots.len());
        if let Some(buffer) = &mut buffer {
            self.staging.give_back(buffer.start + run.len()..buffer.end);
            buffer.end = buffer.start + run.len();
        }
        let Some(left_at) = left_at else { return Some(1) };
        let request = request.narrowed_to(run);
        self.credit.spend(run.len());
        self.pager.count(Counter::PagesFetched, run.len());
        self.pager.count(Counter::PagesPrefetched, run.len() - request.needed.len());
        let mut read = Read {
            run,
            claim,
            buffer,
            request,
            way,
            left_at,
            drawn_pages: run.len(),
            requests_left: 0,
            failure: None,
        };
        if read.buffer.is_some() {
            self.submit(scope, &mut read);
            self.reads.insert(read);
        } else {
            self.land(scope, read);
        }
        Some(run.len())
    }

    /// Claims the far pages at the start of `run`, and lists their slots. Gives when the first left.
    fn claim(&mut self, run: Run, claim: Claim) -> Option<u16> {
        let (ledger, mut first_left_at) = (self.pager.ledger, None);
        self.reads.slots.clear();
        for word in run.pages().map(|page| ledger.table.word(page)) {
            let State::Far { slot, left_at } = word.state() else { break };
            if !word.begin_fetch(slot, claim) {
                break;
            }
            // Only now: until it was claimed, the page could come in and leave again for the same slot.
            if !ledger.slots.is_readable(slot) {
                let _ = word.revoke(claim, left_at);
                break;
            }
            first_left_at.get_or_insert(left_at);
            self.reads.slots.push(slot);
        }
        first_left_at
    }

    /// Asks the store for the slots that `claim` has just listed.
    fn submit(&mut self, scope: Scope<'_>, read: &mut Read) {
        let buffer = read.buffer.clone().expect("a request has a buffer");
        let mut address = self.staging.extent(&buffer).start;
        self.staging.furnish(scope.kernel, buffer);
        self.charge_frames();
        let queue = self.lanes.route(read.run.len(), read.request.urgency == Urgency::Now);
        if read.run.len() == 1 && self.lanes.is_idle(queue) && !self.pager.config.embedded {
            self.reads.timed.get_or_insert_with(|| (read.claim.read, scope.kernel.now()));
        }
        for adjacent in self.reads.slots.chunk_by(are_adjacent) {
            let (tag, first, pages) = (read.claim.read.into(), adjacent[0], fit(adjacent.len()));
            let request = Request { tag, op: Op::Read, first, pages, buffer: address as *mut u8 };
            // SAFETY: the buffer stays taken until the completion, and staging is never unmapped.
            unsafe { self.lanes.submit(queue, request) };
            address += adjacent.len() * PAGE_BYTES;
            read.requests_left += 1;
        }
    }

    fn read_of(&self, page: Page, claim: Claim) -> Option<&Read> {
        self.reads.get(claim.read).filter(|read| read.claim == claim && read.run.contains(page))
    }

    /// Whether `claim`, on `page`, names a read of this worker's that has yet to be mapped.
    pub(crate) fn holds(&self, page: Page, claim: Claim) -> bool {
        self.read_of(page, claim).is_some()
    }

    /// Whether `claim`, on `page`, names a read of this worker's that is not to be mapped yet.
    pub fn is_parked(&self, page: Page, claim: Claim) -> bool {
        self.read_of(page, claim).is_some_and(|read| read.request.urgency == Urgency::Parked)
    }

    /// What `page` holds, if it is a marker of this worker's that has arrived.
    pub fn parked_contents(&self, page: Page) -> Option<&[u8; PAGE_BYTES]> {
        let State::Fetching { claim, .. } = self.table().state(page) else { return None };
        let read = self.read_of(page, claim).filter(|it| it.requests_left == 0)?;
        let index = read.buffer.as_ref()?.start + (page.0 - read.run.first.0);
        read.failure.is_none().then(|| self.staging.page(index))
    }

    /// Gives up the reads in flight, and says what they were for. They will map nothing.
    pub(crate) fn revoke_reads(&self) -> Vec<(Run, FetchRequest)> {
        let revoked = self.reads.iter().filter(|read| self.revoke(read) > 0);
        revoked.map(|read| (read.run, read.request)).collect()
    }

    /// The same, and gives back their room at once, since nobody may ever collect them.
    pub(crate) fn abandon_reads(&mut self) -> Vec<(Run, FetchRequest)> {
        self.credit.refund(self.reads.take_drawn_pages());
        self.revoke_reads()
    }

    /// Ends the markers that were stolen or unmapped, and those for which a smaller budget has no room.
    pub(crate) fn expire_markers(&mut self, scope: Scope<'_>) {
        for _ in 0..self.reads.parked.len() {
            let number = self.reads.parked.pop_front().expect("each goes round once");
            let read = self.reads.get(number).expect("a marker is a read");
            let state = self.table().state(read.run.first);
            let is_wanted = matches!(state, State::Fetching { claim, .. } if claim == read.claim);
            if (is_wanted || read.run.len() > 1) && self.reads.parked.len() < self.batch_pages() {
                self.reads.parked.push_back(number);
            } else {
                let read = self.reads.remove(number);
                self.land(scope, read);
            }
        }
    }

    /// Says how many pages still wanted the read.
    fn revoke(&self, read: &Read) -> usize {
        let words = read.run.pages().filter_map(|page| self.table().existing(page));
        words.filter(|word| word.revoke(read.claim, read.left_at)).count()
    }

    /// Notes that a thread has trapped on a page that is being fetched. False unless `holds`.
    pub(crate) fn await_read(
        &mut self,
        scope: Scope<'_>,
        page: Page,
        claim: Claim,
        at: Instant,
    ) -> bool {
        let Some(read) = self.read_of(page, claim) else { return false };
        let trapped_at = read.request.trapped_at;
        self.reads.awaited += usize::from(trapped_at.is_none());
        self.hasten(scope, claim.read, Urgency::Now, trapped_at.or(Some(at)));
        true
    }

    /// Has `page` mapped after all, if it is a marker of this worker's.
    pub fn unpark(&mut self, scope: Scope<'_>, page: Page) {
        if let State::Fetching { claim, .. } = self.table().state(page)
            && self.is_parked(page, claim)
        {
            self.hasten(scope, claim.read, Urgency::Ahead, None);
        }
    }

    fn hasten(
        &mut self,
        scope: Scope<'_>,
        number: u16,
        urgency: Urgency,
        trapped_at: Option<Instant>,
    ) {
        let read = self.reads.get_mut(number).expect("the caller has found the read");
        (read.request.urgency, read.request.trapped_at) = (urgency, trapped_at);
        if read.requests_left == 0 {
            self.reads.parked.retain(|&parked| parked != number);
            let read = self.reads.remove(number);
            self.land(scope, read);
        }
    }

    pub(super) fn finish_read(
        &mut self,
        scope: Scope<'_>,
        mut number: u16,
        result: farmem_store::Result<()>,
    ) {
        if let Some((_, began)) = self.reads.timed.take_if(|(timed, _)| *timed == number) {
            let (took, mean) = (scope.kernel.now() - began, self.reads.latency);
            // A completion that was noticed late says little, so it counts as twice the mean at most.
            self.reads.latency =
                if mean.is_zero() { took } else { (mean * 7 + took.min(mean * 2)) / 8 };
        }
        let read = self.reads.get_mut(number).expect("a completion names a read");
        read.requests_left -= 1;
        read.failure = read.failure.take().or(result.err());
        if read.requests_left > 0 {
            return;
        }
        if read.request.urgency == Urgency::Parked {
            self.reads.parked.push_back(number);
            // A tape parks a few pages for each thread.
            let most = if self.pager.is_steered() { usize::MAX } else { MAX_MARKERS };
            if self.reads.parked.len() <= most.min(self.batch_pages()) {
                return;
            }
            number = self.reads.parked.pop_front().expect("it is not empty");
        }
        let read = self.reads.remove(number);
        self.land(scope, read);
    }

    /// Maps the pages of a completed read that are still wanted.
    fn land(&mut self, scope: Scope<'_>, read: Read) {
        // A read that overlaps a cancelled page may fail for that page's sake, so only one that is
        // wanted whole is proof of loss. The others are read again when they are needed.
        if let Some(error) = &read.failure
            && self.revoke(&read) == read.run.len()
        {
            self.pager.config.observer.lost(error);
        }
        self.credit.refund(read.drawn_pages);
        let (table, mut slots) = (self.table(), std::mem::take(&mut self.reads.slots));
        let mut rest = read.run;
        while !rest.is_empty() {
            slots.clear();
            slots.extend(rest.pages().map_while(|page| table.existing(page)?.land(read.claim)));
            if !slots.is_empty() {
                self.install(scope, &read, rest.first, &slots);
            }
            rest = rest.skip(slots.len() + 1);
        }
        self.reads.slots = slots;
        read.buffer.into_iter().for_each(|buffer| self.staging.give_back(buffer));
        if let Some(trapped_at) = read.request.trapped_at {
            self.resolved(scope, read.run, trapped_at);
        }
    }
}
