//! One thread's work at the desk, and when it sleeps.

use super::{Books, Desk};
use crate::control::faulters::Cast;
use crate::worker::Scope;
use crate::{lock, space, tape};
use farmem_uffd::Extent;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How long to poll for a read that a thread waits for. A companion takes nobody's time.
const CONTROL_SPIN: Duration = Duration::from_micros(30);
const COMPANION_SPIN: Duration = Duration::from_micros(500);
/// Another companion may have read the fault of this CPU's thread, which wakes faster on a CPU that
/// has not halted.
const ENSEMBLE_SPIN: Duration = Duration::from_micros(30);
/// Looking up every thread's CPU takes a while.
const POSTING_PERIOD: Duration = Duration::from_millis(4);
/// The longest sleeps: with a deferred fault, while hints miss, and otherwise. A timer that is due
/// before the next tick has to be programmed, which in a virtual machine costs as much as a fault.
const DEFERRED_SLEEP: Duration = Duration::from_micros(20);
const HINTED_SLEEP: Duration = Duration::from_millis(2);
const LONG_SLEEP: Duration = Duration::from_millis(200);

pub struct Shift {
    desk: &'static Desk,
    /// Which companion this is, unless it is the control thread.
    companion: Option<usize>,
    wakes: Vec<Extent>,
    watch: Vec<(RawFd, i16)>,
    slept: bool,
    /// Until then the control thread keeps the duty.
    pub delegates_at: Instant,
}

impl Shift {
    pub fn new(desk: &'static Desk, companion: Option<usize>) -> Self {
        let (wakes, watch) = Default::default();
        Self { desk, companion, wakes, watch, slept: false, delegates_at: Instant::now() }
    }

    /// One round, or one sleep.
    pub fn step(&mut self) {
        let desk = self.desk;
        let companion = self.companion.map(|index| &desk.companions[index]);
        companion.inspect(|it| it.obliged.store(true, Relaxed));
        let sleep = self.work();
        desk.pager.statistics.publish();
        companion.inspect(|it| _ = it.rounds.fetch_add(1, Relaxed));
        let last = self.wakes.pop();
        if last.is_some() && companion.is_some() && desk.pager.is_remote() {
            // A local server that has just answered stays on this CPU's queue, asleep, until the
            // scheduler next picks (Linux 6.12). The kernel would wake the faulter elsewhere.
            std::thread::yield_now();
        }
        for extent in self.wakes.drain(..) {
            let _ = desk.uffd().wake(extent);
        }
        companion.inspect(|it| it.obliged.store(false, Relaxed));
        if let Some(extent) = last {
            let _ = desk.uffd().wake(extent);
        }
        self.slept = sleep.is_some();
        if let Some(timeout) = sleep {
            farmem_store::host::wait(&self.watch, timeout);
        }
    }

    fn is_on_duty(&self) -> bool {
        let desk = self.desk;
        self.companion.map_or(!desk.is_delegated(), |index| desk.companions[index].is_on_duty())
    }

    /// Gives how long to sleep, if at all.
    fn work(&mut self) -> Option<Duration> {
        let desk = self.desk;
        let space = space::read();
        let scope = Scope { regions: &space.regions, uffd: desk.uffd() };
        let books = &mut *self.companion.map_or_else(|| lock(&desk.books), |it| desk.take_turn(it));
        let now = Instant::now();
        if self.is_on_duty() {
            self.review_posts(books, now);
        }
        // A thread that was relieved on its way here must start nothing that it will not finish.
        if !self.is_on_duty() {
            return None;
        }
        let Books { server, cast, progressed_at, .. } = books;
        // The thread that a companion wakes takes its CPU, so it leaves other faults to the others.
        let shares = *cast == Cast::Ensemble;
        server.worker.use_demand_lane(self.companion.filter(|_| shares).unwrap_or(0));
        let most_faults = if shares { 1 } else { usize::MAX };
        let progressed = !server.worker.wakes.is_empty()
            || server.round(scope, now, most_faults)
            || server.catch_up(scope, now);
        let wakes = &mut server.worker.wakes;
        self.wakes.extend(wakes.drain(..most_faults.min(wakes.len())));
        let owes = !wakes.is_empty() || server.worker.is_awaited() || server.has_deferred();
        desk.owes.store(owes, Relaxed);
        if progressed {
            *progressed_at = now;
        }
        let spin = match (owes, self.companion) {
            (true, None) => CONTROL_SPIN,
            (true, Some(_)) => COMPANION_SPIN,
            (false, _) if shares => ENSEMBLE_SPIN,
            (false, _) => Duration::ZERO,
        };
        if progressed || !self.wakes.is_empty() || now - *progressed_at < spin {
            return None;
        }
        self.watch.clear();
        self.watch.push((desk.uffd.as_raw_fd(), libc::POLLIN));
        let longest = match (server.has_deferred(), server.hints_are_missing(now)) {
            (true, _) => DEFERRED_SLEEP,
            (_, true) => HINTED_SLEEP,
            (_, false) => LONG_SLEEP,
        }
        .min(tape::longest_sleep());
        Some(server.worker.arm(&mut self.watch).min(longest))
    }

    /// Has the companions follow the faulters, if those may have changed or moved.
    fn review_posts(&self, books: &mut Books, now: Instant) {
        if self.desk.companions.is_empty() || now < self.delegates_at {
            return;
        }
        let cast = books.server.faulters.cast(books.cast, now);
        let due = match (books.cast, cast) {
            (Cast::Sparse, Cast::Sparse) => false,
            // The companions that stay may be asleep, and know nothing of the work in hand.
            (Cast::Ensemble, _) if self.desk.owes.load(Relaxed) => false,
            // On its thread's CPU a companion is preempted at each wake-up, and resumes with a fault
            // waiting. So having had to sleep is the sign that the thread has moved.
            (Cast::Solo, Cast::Solo) => self.slept,
            (Cast::Sparse, _) | (Cast::Ensemble, Cast::Ensemble) => {
                now - books.posted_at > POSTING_PERIOD
            }
            _ => true,
        };
        if due {
            self.desk.post(books, cast, now);
        }
    }
}
