//! Serving one fault.

use super::peek::Peeker;
use super::{Advice, FaultHandler, Trap};
use crate::hints;
use crate::kernel::Scope;
use crate::observer::{Cause, Trapped};
use crate::worker::{FetchRequest, Urgency};
use farmem_pages::{Claim, Page, Run, State};
use farmem_policy::eviction::Heat;
use farmem_policy::readahead::{Memory, Miss, StreamId, ThreadHistory, Window};
use farmem_policy::tuning::faults::{
    CACHED_WINDOW_PAGES, FIRST_TOUCH_BLOCK_PAGES, ROUND_FAULTS, STEAL_AFTER,
};
use farmem_settings::stats::Counter;
use farmem_uffd::{Fault, FaultKind, Wake};
use std::time::Instant;

impl FaultHandler {
    /// True once the trap's thread is sure to be woken.
    pub(super) fn serve(&mut self, scope: Scope<'_>, trap: &mut Trap, now: Instant) -> bool {
        let page = Page::of(trap.fault.address);
        if trap.advice == Advice::Wait {
            trap.advice = self.planner.advise(&mut self.worker, scope, trap.fault, now);
        }
        let is_done = match self.worker.table().state(page) {
            _ if trap.advice == Advice::Wait => false,
            State::Far { .. } => return self.miss(scope, trap, false),
            State::Untouched | State::Foreign => return self.miss(scope, trap, true),
            State::Fetching { claim, .. } => return self.join(scope, trap, claim, now),
            State::Busy => false,
            State::Resident { protected, .. } if trap.fault.kind() == FaultKind::Protected => {
                if protected
                    && self.note(scope, trap, Some(Cause::WriteProtect), Window::single(page))
                {
                    self.worker.pager().count(Counter::FaultsWriteProtect, 1);
                }
                self.worker.make_room_to_copy(scope, page) && self.worker.unprotect(scope, page)
            }
            State::Resident { .. } => self.worker.confirm(scope, page),
        };
        if is_done {
            self.worker.resolved(scope, Run::new(page, 1), trap.at);
        }
        is_done
    }

    /// Tells the observer of a trap. True the first time.
    fn note(
        &mut self,
        scope: Scope<'_>,
        trap: &mut Trap,
        cause: Option<Cause>,
        window: Window,
    ) -> bool {
        let first = !std::mem::replace(&mut trap.noted, true);
        if first && self.threads.patterns.observed {
            let Fault { thread, address, .. } = trap.fault;
            let write = trap.fault.kind() != FaultKind::Read;
            let cause = cause.unwrap_or(if write { Cause::Write } else { Cause::Read });
            let (ahead_pages, stride_pages) = (window.pages - 1, window.stride);
            let trapped = Trapped { thread, address, cause, write, ahead_pages, stride_pages };
            let observer = self.worker.pager().config.observer;
            observer.trapped(
                &trapped,
                &mut Peeker { scope, worker: &mut self.worker, reader: &mut self.observers_reader },
            );
        }
        first
    }

    fn most_window_pages(&self) -> usize {
        let cap =
            if self.worker.pager().config.embedded { CACHED_WINDOW_PAGES } else { usize::MAX };
        // A round's windows must not push out its first page before that thread has been woken.
        let share = self.worker.pager().limit_pages() / (2 * ROUND_FAULTS);
        self.worker.batch_pages().min(cap).min(share)
    }

    /// Says whether patterns have explained most of the thread's recent faults.
    fn plan_read_ahead(&mut self, scope: Scope<'_>, fault: Fault, untouched: bool) -> bool {
        let peek = |address, words: &mut [usize]| scope.kernel.peek(address, words);
        let memory = Memory { table: self.worker.table(), regions: scope.regions, peek: &peek };
        let resident_pages = self.worker.pager().ledger.residents.totals().resident_pages;
        let most_pages = self.most_window_pages();
        let miss = Miss { address: fault.address, untouched, most_pages, resident_pages };
        let plan = |history: &mut ThreadHistory| {
            self.read_ahead.plan(history, memory, miss, &mut self.plan);
            history.follows_pattern()
        };
        self.threads.with_history(fault.thread, plan).unwrap_or(false)
    }

    fn miss(&mut self, scope: Scope<'_>, trap: &mut Trap, untouched: bool) -> bool {
        let (pager, page) = (self.worker.pager(), Page::of(trap.fault.address));
        let needed = Run::new(page, 1);
        let Some((region, _)) = scope.regions.find(page) else {
            // The program grew a mapping by a raw system call. That part stays local.
            // SAFETY: no page outside the regions is ever evicted.
            let _ = unsafe { scope.kernel.zero(needed.extent(), Wake::Later) };
            self.wakes().push(needed.extent());
            return true;
        };
        let guesses = trap.advice == Advice::Usual;
        let reads_ahead = guesses && pager.config.settings.readahead;
        self.plan.reset(Window::single(page));
        let plans = !trap.noted && (reads_ahead || guesses && untouched);
        let follows_pattern = plans && self.plan_read_ahead(scope, trap.fault, untouched);
        if self.note(scope, trap, untouched.then_some(Cause::FirstTouch), self.plan.window) {
            pager.count(
                if untouched { Counter::FaultsFirstTouch } else { Counter::FaultsBlocking },
                1,
            );
            let is_explained = follows_pattern || self.plan.streamed || self.plan.runs.len() > 1;
            if guesses && !untouched && !is_explained {
                self.unexplained.push((trap.fault, false));
            }
        }
        let (write, only_zeros) = (trap.fault.kind() != FaultKind::Read, untouched && !reads_ahead);
        let request = FetchRequest {
            needed,
            write,
            only_zeros,
            trapped_at: Some(trap.at),
            ..FetchRequest::default()
        };
        let wakes = self.wakes().len();
        if untouched && guesses && self.plan.is_single() {
            self.fill_block(scope, region, request);
        }
        for &run in &self.plan.runs {
            if run.within(region) == run && run.contains(page) {
                self.worker.bring(scope, run, request);
                continue;
            }
            for (part, _) in scope.regions.within(run).filter(|(_, traits)| traits.takes_guesses())
            {
                self.worker.bring(scope, part, request);
            }
        }
        if let Some((window, stream)) = self.plan.ahead {
            self.read_window_ahead(scope, trap.fault.thread, region, window, stream);
        }
        let is_woken = self.wakes()[wakes..]
            .iter()
            .any(|woken| Run::covering(woken.start, woken.bytes).contains(page));
        is_woken
            || matches!(pager.table().state(page), State::Fetching { claim, .. } if self.worker.await_read(scope, page, claim, trap.at))
    }

    /// Maps zeros all around a lone first touch, if there is room and it is not the block's first.
    fn fill_block(&mut self, scope: Scope<'_>, region: Run, request: FetchRequest) {
        let (pager, pages) =
            (self.worker.pager(), FIRST_TOUCH_BLOCK_PAGES.min(self.most_window_pages()));
        let block = Run::new(Page(request.needed.first.0 / pages * pages), pages);
        let roomy = pager.room_pages() > pager.limit_pages() / 2;
        if roomy && block.pages().any(|page| pager.table().state(page) != State::Untouched) {
            self.worker.bring(
                scope,
                block.within(region),
                FetchRequest { only_zeros: true, ..request },
            );
        }
    }

    /// Reads `window`, keeping its first far page back as the stream's marker.
    fn read_window_ahead(
        &mut self,
        scope: Scope<'_>,
        thread: i32,
        region: Run,
        window: Window,
        stream: StreamId,
    ) {
        let table = self.worker.table();
        let Some(index) = (0..window.pages).find(|&index| table.is_far(window.nth(index))) else {
            return;
        };
        let rest =
            Window { first: window.nth(index + 1), pages: window.pages - index - 1, ..window };
        let request = |urgency| FetchRequest { urgency, ..FetchRequest::default() };
        for run in rest.runs() {
            self.worker.bring(scope, run.within(region), request(Urgency::Ahead));
        }
        // Read last, so that the thread that waits for it wakes to a whole window.
        let marker = window.nth(index);
        self.worker.bring(scope, Run::new(marker, 1).within(region), request(Urgency::Parked));
        self.threads.with_history(thread, |history| history.set_marker(stream, marker));
    }

    /// Serves a fault on a page that is being fetched.
    fn join(&mut self, scope: Scope<'_>, trap: &mut Trap, claim: Claim, now: Instant) -> bool {
        let (pager, page) = (self.worker.pager(), Page::of(trap.fault.address));
        let mut is_served = self.worker.await_read(scope, page, claim, trap.at);
        if !is_served {
            // Another handler finishes its read, unless it is a marker. A hinting thread may have
            // stalled, or be the very thread that trapped.
            let hinter = hints::index_of(claim.worker);
            let is_coming = hinter
                .is_none_or(|index| self.hints.is_attended(index) && now - trap.at < STEAL_AFTER);
            let left_at = Heat::default().stamp(pager.ledger.residents.totals().clock);
            if is_coming && !claim.marker || !pager.table().word(page).revoke(claim, left_at) {
                return false;
            }
            pager.count(Counter::FaultsStolen, hinter.is_some().into());
            if !claim.marker {
                return self.miss(scope, trap, false);
            }
        }
        let (thread, most_pages) = (trap.fault.thread, self.most_window_pages());
        let ahead = self
            .threads
            .with_history(thread, |history| history.on_marker(page, most_pages))
            .flatten();
        let window = ahead.map_or(Window::single(page), |(window, _)| window);
        if self.note(scope, trap, None, window)
            && claim.marker
            && ahead.is_none()
            && trap.advice == Advice::Usual
        {
            self.unexplained.push((trap.fault, true));
        }
        is_served = is_served || self.miss(scope, trap, false);
        if let Some(((window, stream), (region, _))) = ahead.zip(scope.regions.find(page)) {
            self.read_window_ahead(scope, thread, region, window, stream);
        }
        is_served
    }
}
