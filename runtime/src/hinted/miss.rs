//! One miss: `begin` issues every read that it needs, and `advance` only collects them.

use super::seats::{Visit, own_seat, seat_of};
use super::{is_ready, span, touch};
use crate::pages::table::is_resident;
use crate::pages::word::State;
use crate::pages::{Page, Run, table};
use crate::worker::{Urgency, Want, Worker};
use crate::{observer, tape};
use farmem_hints::abi::Hint;
use farmem_settings::stats::Counter;
use std::time::{Duration, Instant};

/// A hint's region, and its read-ahead, are each at most this fraction of the budget.
const BUDGET_SHARE: usize = 4;
/// The fresh pages that are mapped at once when a hint follows on from used memory.
const FIRST_TOUCH_PAGES: isize = 32;
/// The most unmanaged pages that one hint marks. A longer region is never tested inline.
const MAX_FOREIGN_PAGES: usize = 512;
/// How long a miss waits for pages that another thread is evicting.
const PATIENCE: Duration = Duration::from_millis(2);

/// What a miss is waiting for.
#[derive(Clone, Copy)]
pub(super) enum Pending {
    Read {
        seat: usize,
    },
    /// Another thread is mapping or evicting a page.
    Busy,
}

fn any(run: Run, test: impl Fn(State) -> bool) -> bool {
    run.pages().any(|page| test(table::state(page)))
}

/// The `pages` pages after `run`, or before it if negative.
fn beyond(run: Run, pages: isize) -> Run {
    if pages < 0 {
        Run { first: run.first.offset(pages), end: run.first }
    } else {
        Run { first: run.end, end: run.end.offset(pages) }
    }
}

impl Visit<'_> {
    pub fn most_pages(self) -> usize {
        self.pager.limit_pages() / BUDGET_SHARE
    }

    /// The managed pages that `hint` is about, and their region.
    fn target(self, hint: &Hint) -> Option<(Run, Run)> {
        let run = span(hint);
        let Some((region, traits)) = self.scope.regions.find(run.first) else {
            let unmanaged = |&page: &Page| {
                table::existing(page).is_some() && self.scope.regions.find(page).is_none()
            };
            let pages = run.take(MAX_FOREIGN_PAGES).pages().take_while(unmanaged);
            pages.for_each(|page| table::word(page).mark_foreign());
            return None;
        };
        (traits.takes_guesses() && !tape::is_steering())
            .then(|| (run.within(region).take(self.most_pages()), region))
    }

    /// Starts the reads of a new miss. True if nothing is left to wait for.
    pub fn begin(self, hint: &Hint) -> bool {
        let Some((needed, region)) = self.target(hint) else { return true };
        if needed.pages().filter(|&page| !touch(page, hint.write)).count() == 0 {
            return true;
        }
        let far = any(needed, |state| matches!(state, State::Far { .. }));
        self.pager.count(Counter::FaultsHinted, 1);
        self.pager.count(Counter::FaultsBlocking, far.into());
        observer::current().inspect(|observer| observer.hint_missed(hint));

        let most = self.most_pages().cast_signed();
        let ahead = match hint.rdahead {
            0 if far || !any(needed, |state| state == State::Untouched) => 0,
            0 if is_resident(needed.first.offset(-1)) => FIRST_TOUCH_PAGES,
            0 if is_resident(needed.end) => -FIRST_TOUCH_PAGES,
            pages => (pages as isize).clamp(-most, most),
        };
        let only_zeros = hint.rdahead == 0 && ahead != 0;
        let (write, priority) = (hint.write, hint.ev_prio);
        let want = Want {
            needed,
            write,
            foreseen_write: write,
            priority,
            hinted: true,
            ..Want::default()
        };
        let window = beyond(needed, ahead);
        let run = Run { first: window.first.min(needed.first), end: window.end.max(needed.end) };
        let begun = self.with_worker(own_seat(), |worker| {
            self.bring(worker, run.within(region), Want { only_zeros, ..want });
            self.insist(worker, want);
            // In a scan, the next window travels while the program works through this one.
            let scans = || hint.rdahead != 0 && is_resident(beyond(needed, -ahead.signum()).first);
            if self.pager.is_remote() && scans() {
                let next = beyond(window, ahead.signum() * ahead.abs().min(most - ahead.abs()));
                self.bring(worker, next.within(region), Want { urgency: Urgency::Ahead, ..want });
                worker.poll(self.scope);
            }
        });
        begun.is_none() || needed.pages().all(|page| is_ready(page, hint.write))
    }

    /// Starts to bring in `run`. What the embedded store delivers is mapped while it is in the cache.
    pub fn bring(self, worker: &mut Worker, mut run: Run, want: Want) {
        while !run.is_empty() {
            let part = run.take(worker.batch_pages());
            worker.bring(self.scope, part, want);
            if !self.pager.is_remote() {
                worker.poll(self.scope);
            }
            run = run.skip(part.len());
        }
    }

    /// Goes once over the needed pages, for those that were protected, in transit or short of room.
    fn insist(self, worker: &mut Worker, want: Want) {
        let mut began = None;
        for page in want.needed.pages() {
            let is_under_way = || {
                is_ready(page, want.write) || matches!(table::state(page), State::Fetching { .. })
            };
            while !is_under_way() {
                if is_resident(page) {
                    worker.unprotect(self.scope, page);
                } else {
                    worker.poll(self.scope);
                    let rest = Run { first: page, end: want.needed.end };
                    self.bring(worker, rest.take(worker.batch_pages()), want);
                }
                if is_under_way() {
                    break;
                }
                if began.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                    return;
                }
                std::thread::yield_now();
            }
        }
    }

    /// Maps what has arrived of the hint's pages, on whichever seat they are being read.
    pub fn advance(self, hint: &Hint) -> Option<Pending> {
        let (needed, _) = self.target(hint)?;
        needed.pages().find_map(|page| self.collect(page, hint.write))
    }

    fn collect(self, page: Page, write: bool) -> Option<Pending> {
        if let State::Fetching { claim, .. } = table::state(page) {
            // A trap is the only way to wait for the control thread, and then shares its read.
            let seat = seat_of(claim.worker)?;
            let in_flight = self.with_worker(seat, |worker| {
                worker.poll(self.scope);
                worker.holds(page, claim)
            })?;
            if in_flight {
                return Some(Pending::Read { seat });
            }
        }
        match table::state(page) {
            State::Busy => Some(Pending::Busy),
            State::Resident { protected: true, .. } if write => {
                self.with_worker(own_seat(), |worker| worker.unprotect(self.scope, page));
                None
            }
            _ => None,
        }
    }
}
