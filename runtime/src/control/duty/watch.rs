//! The control thread: serving faults itself, and watching over the companions while they do.

use super::Desk;
use super::companion::Companion;
use super::shift::Shift;
use crate::control::faulters::Cast;
use crate::pages::{PAGE_BYTES, Page};
use crate::process::threads;
use crate::{lock, space};
use farmem_uffd::Extent;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// Each look wakes another CPU, which tempts the scheduler to move the faulter there.
const WATCH_PERIOD: Duration = Duration::from_millis(10);
/// After so many periods without a round, the companions are relieved.
const QUIET_PERIODS: u32 = 3;
/// About what a companion saves on a fault.
const SAVED_A_ROUND: Duration = Duration::from_micros(20);
const MIN_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// How far a companion had got at the last look.
struct Progress {
    rounds: u64,
    cpu_time: Duration,
    /// For how many looks in a row it has stood still.
    stalls: u32,
}

impl Progress {
    fn of(companion: &Companion) -> Self {
        let cpu_time = threads::cpu_time(companion.thread.load(Relaxed));
        Self { rounds: companion.rounds.load(Relaxed), cpu_time, stalls: 0 }
    }

    fn look_again(&mut self, companion: &Companion) {
        let before = std::mem::replace(self, Self::of(companion));
        // One round can be long, as when the store grows.
        if self.rounds == before.rounds && self.cpu_time < before.cpu_time + WATCH_PERIOD / 8 {
            self.stalls = before.stalls.saturating_add(1);
        }
    }
}

impl Desk {
    /// The control thread's life.
    pub fn control(&'static self) -> ! {
        farmem_store::host::shorten_time_slice();
        let mut shift = Shift::new(self, None);
        let rounds = || self.companions.iter().map(|it| it.rounds.load(Relaxed)).sum::<u64>();
        let mut backoff = Duration::ZERO;
        loop {
            let rounds_before = rounds();
            while !self.is_delegated() {
                shift.step();
            }
            let starved = self.watch();
            let relieved_at = Instant::now();
            self.relieve();
            // The rounds that they served earn back the trust that earlier turns lost.
            let served = u32::try_from(rounds() - rounds_before).unwrap_or(u32::MAX);
            backoff = backoff.saturating_sub(SAVED_A_ROUND * served);
            if starved {
                backoff = (backoff * 2 + relieved_at.elapsed() * 8).clamp(MIN_BACKOFF, MAX_BACKOFF);
                shift.delegates_at = Instant::now() + backoff;
            }
        }
    }

    /// Waits until the control thread should have the duty again. Says whether a companion starved.
    fn watch(&self) -> bool {
        let mut progress: Vec<_> = self.companions.iter().map(Progress::of).collect();
        loop {
            threads::futex_wait(&self.delegated, 1, Some(WATCH_PERIOD));
            if !self.is_delegated() {
                return false;
            }
            let mut stalled_with_a_lock = false;
            for (companion, progress) in self.companions.iter().zip(&mut progress) {
                progress.look_again(companion);
                stalled_with_a_lock |= progress.stalls > 0 && companion.obliged.load(Relaxed);
            }
            let quiet_periods = progress.iter().map(|it| it.stalls).min().unwrap_or(0);
            let fault_waits =
                || self.owes.load(Relaxed) || threads::is_readable(self.uffd.as_raw_fd());
            let starved = stalled_with_a_lock || quiet_periods > 0 && fault_waits();
            if starved || quiet_periods >= QUIET_PERIODS {
                return starved;
            }
            let has_just_stalled = |it: &Progress| it.stalls == 1 && it.rounds > 0;
            if progress.iter().any(has_just_stalled) {
                self.wake_everybody();
            }
        }
    }

    /// Takes the duty back.
    fn relieve(&self) {
        self.relieving.store(true, SeqCst);
        self.companions.iter().for_each(|companion| companion.post_to(None));
        self.companions.iter().for_each(Companion::release);
        self.wake_everybody();
        let _space = space::read();
        let books = &mut *lock(&self.books);
        books.server.faulters.reset();
        self.post(books, Cast::Sparse, Instant::now());
        // One that was preempted just before it pinned itself may have done so since.
        self.companions.iter().for_each(Companion::release);
        self.relieving.store(false, SeqCst);
    }

    /// A companion may have been preempted between resolving a fault and waking its thread.
    fn wake_everybody(&self) {
        let everywhere =
            Extent { start: 1 << 16, bytes: Page::LIMIT.address() - PAGE_BYTES - (1 << 16) };
        let _ = self.uffd().wake(everywhere);
    }
}
