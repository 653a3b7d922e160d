//! Serving the faults that trap, one round at a time. Nothing here waits.

use super::faulters::Faulters;
use super::peek::{Peeker, Reader};
use super::prefetch::{Plan, Prefetcher, StreamId, Window};
use crate::observer::{self, Cause, Trapped};
use crate::pager::Pager;
use crate::pages::word::{Claim, State};
use crate::pages::{Page, Run, table};
use crate::process::{crew, report};
use crate::tape::{self, Advice};
use crate::worker::{CONTROL, Reclaimed, Scope, Urgency, Want, Worker};
use farmem_settings::stats::Counter;
use farmem_uffd::{Fault, FaultKind};
use std::time::{Duration, Instant};

/// How long a fault waits for a hinting thread that is at work on its page.
const STEAL_AFTER: Duration = Duration::from_millis(1);
/// For this long after a trap, room is kept for the next one.
const RECENT_TRAP: Duration = Duration::from_millis(1);
const ROUND_FAULTS: usize = 16;
const UPKEEP_PERIOD: Duration = Duration::from_millis(50);
/// After this long without paging, the program counts as idle.
const IDLE_AFTER: Duration = Duration::from_millis(100);
/// With the embedded store, a window of this size is still in the cache when the program reads it.
const CACHED_WINDOW_PAGES: usize = 128;
/// While the budget is half empty, a second touch in a block of this size maps all of it.
const FIRST_TOUCH_BLOCK_PAGES: usize = 64;

#[derive(Clone, Copy)]
struct Trap {
    fault: Fault,
    at: Instant,
    /// Whether it has been counted, observed and given its read-ahead.
    noted: bool,
    advice: Advice,
}

pub struct Server {
    pager: &'static Pager,
    pub worker: Worker,
    pub faulters: Faulters,
    prefetcher: Prefetcher,
    tape: tape::Driver,
    observers_reader: Option<Reader>,
    /// Faults on pages that somebody else holds, or that had to wait for room.
    deferred: Vec<Trap>,
    upkept_at: Instant,
    trapped_at: Instant,
    /// When a hint was last seen to miss, and the count of such misses.
    hinted_at: Option<Instant>,
    hinted_faults: u64,
}

impl Server {
    pub fn new(pager: &'static Pager, worker: Worker) -> Self {
        let now = Instant::now();
        Self {
            pager,
            worker,
            faulters: Faulters::default(),
            tape: tape::Driver::start(pager),
            prefetcher: Prefetcher::new(pager, observer::current().is_some()),
            observers_reader: None,
            deferred: Vec::new(),
            upkept_at: now,
            trapped_at: now,
            hinted_at: None,
            hinted_faults: 0,
        }
    }

    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Whether hints are using up the room, which happens without waking the control thread.
    pub fn hints_are_missing(&self, now: Instant) -> bool {
        self.hinted_at.is_some_and(|at| now - at <= IDLE_AFTER)
    }

    fn is_idle(&self, now: Instant) -> bool {
        now - self.trapped_at > IDLE_AFTER && !self.hints_are_missing(now)
    }

    /// Takes new faults and finishes what has arrived. Says whether anything happened.
    pub fn round(&mut self, scope: Scope<'_>, now: Instant, most_faults: usize) -> bool {
        let mut buffer = [Fault::default(); ROUND_FAULTS];
        let faults = scope
            .uffd
            .read_faults(&mut buffer[..most_faults.min(ROUND_FAULTS)])
            .unwrap_or_else(|errno| report::kernel_refused("read faults", errno));
        for &fault in faults {
            self.faulters.note(fault.thread, now);
            self.deferred.push(Trap { fault, at: now, noted: false, advice: Advice::Wait });
            self.trapped_at = now;
        }
        self.pager.count(Counter::FaultsUnhinted, faults.len());
        let mut traps = std::mem::take(&mut self.deferred);
        traps.retain_mut(|trap| !self.serve(scope, trap, now));
        self.deferred = traps;
        let completed = self.tape.act(&mut self.worker, scope) | self.worker.poll(scope);
        self.prefetcher.note_arrays(self.worker.arrays.drain(..));
        if now - self.upkept_at > UPKEEP_PERIOD {
            self.upkeep(scope, now);
        }
        completed || !faults.is_empty() || !self.worker.wakes.is_empty()
    }

    /// Uses a moment without faults to get ahead of the watermark. Says whether it did anything.
    pub fn catch_up(&mut self, scope: Scope<'_>, now: Instant) -> bool {
        let hinted_faults = self.pager.statistics.status[Counter::FaultsHinted]
            .load(std::sync::atomic::Ordering::Relaxed);
        if std::mem::replace(&mut self.hinted_faults, hinted_faults) != hinted_faults {
            self.hinted_at = Some(now);
        }
        // With no round trip to hide, a hinting thread evicts more cheaply than another CPU can: it
        // keeps the frames for its next pages, and takes no TLB shootdown.
        let left_to_hints = self.hints_are_missing(now)
            && !self.pager.is_remote()
            && now - self.trapped_at > RECENT_TRAP;
        let below_watermark = !left_to_hints && self.worker.room() < self.worker.batch_pages();
        self.worker.poll_all(scope)
            || below_watermark && matches!(self.worker.reclaim(scope), Reclaimed::Pages(_))
    }

    fn upkeep(&mut self, scope: Scope<'_>, now: Instant) {
        self.upkept_at = now;
        let idle = self.is_idle(now);
        if idle {
            crew::exit_if_alone();
        }
        self.worker.shed(idle);
        self.pager.hinted.steal_stalled(self.pager, scope, &mut self.worker);
        self.worker.poll_all(scope);
        let statistics = &self.pager.statistics;
        statistics
            .raise(Counter::PeakMetadataBytes, self.pager.ledger(|ledger| ledger.metadata_bytes()));
        let servers = self.pager.store.health();
        statistics.status.set_servers(
            servers.iter().map(|server| (server.url.as_str(), server.up, server.slabs)),
        );
    }

    /// True once the trap's thread is sure to be woken.
    fn serve(&mut self, scope: Scope<'_>, trap: &mut Trap, now: Instant) -> bool {
        let page = Page::of(trap.fault.address);
        if trap.advice == Advice::Wait {
            trap.advice = self.tape.advise(&self.worker, scope, trap.fault, now);
        }
        match table::state(page) {
            _ if trap.advice == Advice::Wait => false,
            State::Far { .. } => self.miss(scope, trap, false),
            State::Untouched | State::Foreign => self.miss(scope, trap, true),
            State::Fetching { claim, .. } => self.join(scope, trap, claim, now),
            State::Busy => false,
            State::Resident { protected, .. } if trap.fault.kind() == FaultKind::Protected => {
                if protected
                    && self.note(scope, trap, Some(Cause::WriteProtect), Window::single(page))
                {
                    self.pager.count(Counter::FaultsWriteProtect, 1);
                }
                self.worker.unprotect(scope, page)
            }
            State::Resident { .. } => self.worker.confirm(scope, page),
        }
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
        if let Some(observer) = observer::current().filter(|_| first) {
            let Fault { thread, address, .. } = trap.fault;
            let write = trap.fault.kind() != FaultKind::Read;
            let access = if write { Cause::Write } else { Cause::Read };
            let (cause, ahead_pages, stride_pages) =
                (cause.unwrap_or(access), window.pages - 1, window.stride);
            let (pager, worker, reader) =
                (self.pager, &mut self.worker, &mut self.observers_reader);
            let trapped = Trapped { thread, address, cause, write, ahead_pages, stride_pages };
            observer.trapped(&trapped, &mut Peeker { pager, scope, worker, reader });
        }
        first
    }

    fn most_window_pages(&self) -> usize {
        let cap = if self.pager.is_remote() { usize::MAX } else { CACHED_WINDOW_PAGES };
        self.worker.batch_pages().min(cap)
    }

    fn miss(&mut self, scope: Scope<'_>, trap: &mut Trap, untouched: bool) -> bool {
        let page = Page::of(trap.fault.address);
        let needed = Run::new(page, 1);
        let Some((region, _)) = scope.regions.find(page) else {
            // The program grew a mapping by a raw system call. That part stays local.
            // SAFETY: no page outside the regions is ever evicted.
            let _ = unsafe { scope.uffd.zero(needed.extent(), farmem_uffd::Wake::Later) };
            self.worker.wake(needed);
            return true;
        };
        let guesses = trap.advice == Advice::Usual;
        let reads_ahead = guesses && self.pager.settings.readahead;
        let plan = if !trap.noted && (reads_ahead || guesses && untouched) {
            self.prefetcher.plan(
                scope.regions,
                trap.fault.address,
                untouched,
                self.most_window_pages(),
            )
        } else {
            Plan::single(page)
        };
        if self.note(scope, trap, untouched.then_some(Cause::FirstTouch), plan.window) {
            let kind = if untouched { Counter::FaultsFirstTouch } else { Counter::FaultsBlocking };
            self.pager.count(kind, 1);
        }
        let write = trap.fault.kind() != FaultKind::Read;
        let only_zeros = untouched && !reads_ahead;
        let want = Want { needed, write, only_zeros, trapped_at: Some(trap.at), ..Want::default() };
        let wakes = self.worker.wakes.len();
        if untouched && guesses && plan.runs == [needed] {
            self.fill_block(scope, region, want);
        }
        for run in plan.runs {
            for (part, traits) in scope.regions.within(run) {
                if traits.takes_guesses() || part.contains(page) {
                    self.worker.bring(scope, part, want);
                }
            }
        }
        if let Some((window, stream)) = plan.ahead {
            self.read_window_ahead(scope, region, window, stream);
        }
        match table::state(page) {
            State::Fetching { claim, .. } => self.worker.await_read(scope, page, claim, trap.at),
            _ => self.worker.wakes[wakes..]
                .iter()
                .any(|woken| Run::covering(woken.start, woken.bytes).contains(page)),
        }
    }

    /// Maps zeros all around a lone first touch, if there is room and it is not the block's first.
    fn fill_block(&mut self, scope: Scope<'_>, region: Run, want: Want) {
        let pages = FIRST_TOUCH_BLOCK_PAGES.min(self.most_window_pages());
        let block = Run::new(Page(want.needed.first.0 / pages * pages), pages);
        let roomy = self.worker.room() > self.pager.limit_pages() / 2;
        if roomy && block.pages().any(|page| table::state(page) != State::Untouched) {
            self.worker.bring(scope, block.within(region), Want { only_zeros: true, ..want });
        }
    }

    /// Reads `window`, keeping its first far page back as the stream's marker.
    fn read_window_ahead(
        &mut self,
        scope: Scope<'_>,
        region: Run,
        window: Window,
        stream: StreamId,
    ) {
        let is_far = |index: &usize| matches!(table::state(window.nth(*index)), State::Far { .. });
        let Some(index) = (0..window.pages).find(is_far) else { return };
        let rest =
            Window { first: window.nth(index + 1), pages: window.pages - index - 1, ..window };
        for run in rest.runs() {
            self.worker.bring(
                scope,
                run.within(region),
                Want { urgency: Urgency::Ahead, ..Want::default() },
            );
        }
        // Read last, so that the thread that waits for it wakes to a whole window.
        let marker = Run::new(window.nth(index), 1).within(region);
        self.worker.bring(scope, marker, Want { urgency: Urgency::Parked, ..Want::default() });
        self.prefetcher.streams.set_marker(stream, window.nth(index));
    }

    /// Serves a fault on a page that is being fetched.
    fn join(&mut self, scope: Scope<'_>, trap: &mut Trap, claim: Claim, now: Instant) -> bool {
        let page = Page::of(trap.fault.address);
        if self.worker.await_read(scope, page, claim, trap.at) {
            let ahead = self.prefetcher.streams.on_marker(page, self.most_window_pages());
            self.note(scope, trap, None, ahead.map_or(Window::single(page), |(window, _)| window));
            if let Some(((window, stream), (region, _))) = ahead.zip(scope.regions.find(page)) {
                self.read_window_ahead(scope, region, window, stream);
            }
            return true;
        }
        if self.pager.hinted.is_attended(claim.worker) && now - trap.at < STEAL_AFTER {
            return false;
        }
        // Its owner has stalled, or is this very thread, or stayed behind in a parent process.
        let left_at = self.pager.ledger(|ledger| ledger.clock());
        if !table::word(page).revoke(claim, left_at) {
            return false;
        }
        self.pager.count(Counter::FaultsStolen, usize::from(claim.worker != CONTROL));
        self.miss(scope, trap, false)
    }
}
