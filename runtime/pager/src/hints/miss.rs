//! One miss: `begin` issues every read that it needs, and `advance` only collects them.

use super::{HintContext, index_of, is_ready, pages_of};
use crate::worker::{FetchRequest, Urgency, Worker};
use farmem_hints::abi::Hint;
use farmem_pages::{Page, Run, State};
use farmem_policy::tuning::faults::{HINT_PATIENCE, HINT_SHARE, HINTED_FIRST_TOUCH_PAGES};
use farmem_settings::stats::Counter;
use std::os::fd::RawFd;
use std::time::Duration;

/// The most unmanaged pages that one hint marks. A longer region is never tested inline.
const MAX_FOREIGN_PAGES: usize = 512;
/// Nothing signals the end of another thread's work on a page.
const BUSY_SLEEP: Duration = Duration::from_micros(50);

/// What a miss is waiting for.
#[derive(Clone, Copy)]
pub enum Pending {
    /// A read by the worker with this index.
    Read(usize),
    /// Another thread is mapping or evicting a page.
    Busy,
}

/// The `pages` pages after `run`, or before it if negative.
fn beyond(run: Run, pages: isize) -> Run {
    if pages < 0 {
        Run { first: run.first.offset(pages), end: run.first }
    } else {
        Run { first: run.end, end: run.end.offset(pages) }
    }
}

impl HintContext<'_> {
    fn any(self, run: Run, test: impl Fn(State) -> bool) -> bool {
        run.pages().any(|page| test(self.table().state(page)))
    }

    /// The pages that may be resident.
    pub fn limit_pages(self) -> usize {
        self.pager.limit_pages()
    }

    fn most_pages(self) -> usize {
        self.limit_pages() / HINT_SHARE
    }

    /// The managed pages that `hint` is about, and their region.
    fn target(self, hint: &Hint) -> Option<(Run, Run)> {
        let run = pages_of(hint);
        let Some((region, traits)) = self.scope.regions.find(run.first) else {
            let unmanaged = |&page: &Page| {
                self.table().existing(page).is_some() && self.scope.regions.find(page).is_none()
            };
            let pages = run.take(MAX_FOREIGN_PAGES).pages().take_while(unmanaged);
            pages.for_each(|page| self.table().word(page).mark_foreign());
            return None;
        };
        (traits.takes_guesses() && !self.pager.is_steered())
            .then(|| (run.within(region).take(self.most_pages()), region))
    }

    /// Starts the reads of a new miss. True if nothing is left to wait for.
    pub fn begin(self, hint: &Hint) -> bool {
        let Some((needed, region)) = self.target(hint) else { return true };
        if needed
            .pages()
            .filter(|&page| self.table().existing(page).is_some_and(|word| !word.touch(hint.write)))
            .count()
            == 0
        {
            return true;
        }
        let far = self.any(needed, |state| matches!(state, State::Far { .. }));
        self.pager.count(Counter::FaultsHinted, 1);
        self.pager.count(Counter::FaultsBlocking, far.into());
        self.pager.config.observer.hint_missed(hint);

        let most = self.most_pages().cast_signed();
        let ahead = match hint.rdahead {
            0 if far || !self.any(needed, |state| state == State::Untouched) => 0,
            0 if self.table().is_resident(needed.first.offset(-1)) => HINTED_FIRST_TOUCH_PAGES,
            0 if self.table().is_resident(needed.end) => -HINTED_FIRST_TOUCH_PAGES,
            pages => (pages as isize).clamp(-most, most),
        };
        let only_zeros = hint.rdahead == 0 && ahead != 0;
        let (write, priority) = (hint.write, hint.ev_prio);
        let request = FetchRequest {
            needed,
            write,
            foreseen_write: write,
            priority,
            hinted: true,
            ..FetchRequest::default()
        };
        let window = beyond(needed, ahead);
        let run = Run { first: window.first.min(needed.first), end: window.end.max(needed.end) };
        let begun = self.with_worker(self.own, |worker| {
            self.bring(worker, run.within(region), FetchRequest { only_zeros, ..request });
            self.insist(worker, request);
            // In a scan, the next window travels while the program works through this one.
            let scans = || {
                hint.rdahead != 0 && self.table().is_resident(beyond(needed, -ahead.signum()).first)
            };
            if !self.pager.config.embedded && scans() {
                let next = beyond(window, ahead.signum() * ahead.abs().min(most - ahead.abs()));
                self.bring(
                    worker,
                    next.within(region),
                    FetchRequest { urgency: Urgency::Ahead, ..request },
                );
                worker.poll(self.scope);
            }
        });
        begun.is_none() || needed.pages().all(|page| is_ready(self.table(), page, hint.write))
    }

    /// Starts to bring in `runs`, as far as they are managed.
    pub fn bring_ahead(self, runs: impl Iterator<Item = Run>) {
        if self.pager.is_steered() {
            return;
        }
        let request =
            FetchRequest { urgency: Urgency::Ahead, hinted: true, ..FetchRequest::default() };
        self.with_worker(self.own, |worker| {
            for (run, traits) in runs.flat_map(|run| self.scope.regions.within(run)) {
                if traits.takes_guesses() {
                    self.bring(worker, run, request);
                }
            }
            worker.poll(self.scope);
        });
    }

    /// Maps the untouched pages at the start of `run`, a block that is about to be filled.
    pub fn prefault(self, run: Run) {
        if let Some((region, _)) =
            self.scope.regions.find(run.first).filter(|_| !self.pager.is_steered())
        {
            let run = run.within(region).take(self.most_pages());
            let request =
                FetchRequest { only_zeros: true, hinted: true, ..FetchRequest::default() };
            self.with_worker(self.own, |worker| self.bring(worker, run, request));
        }
    }

    /// Starts to bring in `run`. What the embedded store delivers is mapped while it is in the cache.
    fn bring(self, worker: &mut Worker, mut run: Run, request: FetchRequest) {
        while !run.is_empty() {
            let part = run.take(worker.batch_pages());
            worker.bring(self.scope, part, request);
            if self.pager.config.embedded {
                worker.poll(self.scope);
            }
            run = run.skip(part.len());
        }
    }

    /// Goes once over the needed pages, for those that were protected, in transit or short of room.
    fn insist(self, worker: &mut Worker, request: FetchRequest) {
        let mut began = None;
        for page in request.needed.pages() {
            let is_under_way = || {
                is_ready(self.table(), page, request.write)
                    || matches!(self.table().state(page), State::Fetching { .. })
            };
            while !is_under_way() {
                if self.table().is_resident(page) {
                    worker.unprotect(self.scope, page);
                } else {
                    worker.poll(self.scope);
                    let rest = Run { first: page, end: request.needed.end };
                    self.bring(worker, rest.take(worker.batch_pages()), request);
                }
                if is_under_way() {
                    break;
                }
                let now = self.scope.kernel.now();
                if now - *began.get_or_insert(now) > HINT_PATIENCE {
                    return;
                }
                self.scope.kernel.yield_cpu();
            }
        }
    }

    /// Maps what has arrived of the hint's pages, whichever hinting thread is reading them.
    pub fn advance(self, hint: &Hint) -> Option<Pending> {
        self.pending(hint, |_| true)
    }

    /// Whether a hint that has begun has something to wait for. It leaves queued reads unsent.
    pub fn is_under_way(self, hint: &Hint) -> bool {
        self.pending(hint, |_| false).is_some()
    }

    /// [`HintContext::advance`] for many hints, with one poll of each worker. Notes which are `done`,
    /// lists what to sleep on for the others, and gives the longest sleep.
    pub fn advance_all(
        self,
        hints: &[Hint],
        done: &mut [bool],
        watch: &mut Vec<(RawFd, i16)>,
    ) -> Duration {
        let is_new = |seen: &mut Vec<usize>, index| {
            !seen.contains(&index) && {
                seen.push(index);
                true
            }
        };
        let (mut polled, mut awaited, mut limit) = (vec![self.own], Vec::new(), Duration::MAX);
        self.with_worker(self.own, |worker| worker.poll(self.scope));
        for (hint, done) in hints.iter().zip(done) {
            let pending = self.pending(hint, |index| is_new(&mut polled, index));
            *done = pending.is_none();
            match pending {
                Some(Pending::Read(index)) if is_new(&mut awaited, index) => {
                    let arm = self.with_worker(index, |worker| worker.arm(watch));
                    limit = limit.min(arm.unwrap_or(BUSY_SLEEP));
                }
                Some(Pending::Busy) => limit = limit.min(BUSY_SLEEP),
                _ => {}
            }
        }
        limit
    }

    /// What a hint waits for, after polling each worker in its way that `polls` agrees to.
    fn pending(self, hint: &Hint, mut polls: impl FnMut(usize) -> bool) -> Option<Pending> {
        let (needed, _) = self.target(hint)?;
        needed.pages().find_map(|page| self.collect(page, hint.write, &mut polls))
    }

    fn collect(
        self,
        page: Page,
        write: bool,
        polls: &mut impl FnMut(usize) -> bool,
    ) -> Option<Pending> {
        if let State::Fetching { claim, .. } = self.table().state(page) {
            // A trap is the only way to wait for a handler, and then shares its read.
            let index = index_of(claim.worker)?;
            let in_flight = self.with_worker(index, |worker| {
                worker.unpark(self.scope, page);
                if polls(index) {
                    worker.poll(self.scope);
                }
                worker.holds(page, claim)
            })?;
            if in_flight {
                return Some(Pending::Read(index));
            }
        }
        match self.table().state(page) {
            State::Busy => Some(Pending::Busy),
            State::Resident { protected: true, .. } if write => {
                self.with_worker(self.own, |worker| worker.unprotect(self.scope, page));
                None
            }
            _ => None,
        }
    }
}
