//! What has been learned of the program, to pick the cheaper way in and out for a page.
//!
//! Moving one page costs about a microsecond while no other thread of the process runs, and ten
//! times that, for the TLB shootdown, while one does. So scattered pages are better copied in
//! write-protected and dropped by the vector, with one shootdown for a whole batch. That holds unless
//! they tend to be written: the fault on a protected page costs as much as a miss.

use crate::eviction::{Contents, Victim};
use crate::tuning::ONE;
use crate::tuning::costs::*;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

fn blend(average: u32, happened: bool, memory: u32) -> u32 {
    average - average / memory + if happened { ONE / memory } else { 0 }
}

/// Moving averages of the fetched pages that came to be written: scattered ones, and those in long runs.
///
/// Workers share them, because one fetches a page and another may see its write or evict it. A lost
/// update does no harm.
#[derive(Default)]
pub struct WrittenShare([AtomicU32; 2]);

impl WrittenShare {
    /// Records some pages that were fetched for reading: the length of each one's run, and whether it
    /// was written.
    pub fn note(&self, pages: impl IntoIterator<Item = (usize, bool)>) {
        let mut averages = self.0.each_ref().map(|average| average.load(Relaxed));
        for (run_pages, written) in pages {
            let average = &mut averages[usize::from(is_long_run(run_pages))];
            *average = blend(*average, written, MEMORY_PAGES);
        }
        self.0.iter().zip(averages).for_each(|(cell, average)| cell.store(average, Relaxed));
    }

    /// Records a write to a protected page, whatever run it came in.
    pub fn note_trap(&self) {
        self.note([(1, true), (LONG_RUN_PAGES, true)]);
    }
}

/// Whether what becomes of `victim` should count towards the [`WrittenShare`].
///
/// A fingerprint misses a write that leaves the page as it was, which would trap all the same. So few
/// of those pages count, and what traps have shown is slow to fade.
pub fn tells_of_writes(victim: &Victim) -> bool {
    match victim.contents {
        Contents::Protected(_) => true,
        Contents::Fingerprinted(..) => victim.page.hash(1).is_multiple_of(FINGERPRINT_SAMPLE),
        Contents::Dirty | Contents::Unverified(_) => false,
    }
}

/// Some neighbouring pages that are on their way in, to be read.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// How many they are.
    pub pages: usize,
    /// Whether a hint asked for them. It will announce writes too, which then do not trap.
    pub hinted: bool,
    /// Whether they belong to a scan, and so will leave in long runs.
    pub passing: bool,
    /// Whether frames can be moved in.
    pub can_move: bool,
}

/// What moves cost one worker.
#[derive(Default)]
pub struct MoveCosts {
    /// A moving average of the short moves that were slow.
    slow_moves: u32,
    choices: u32,
    moves: u32,
}

/// Whether so many pages are worth a TLB shootdown of their own.
pub fn is_long_run(pages: usize) -> bool {
    pages >= LONG_RUN_PAGES
}

impl MoveCosts {
    /// Whether to time a move of `pages`. Few are made while they are slow, and those all count.
    pub fn times_move(&mut self, pages: usize) -> bool {
        self.moves = self.moves.wrapping_add(1);
        !is_long_run(pages)
            && (self.slow_moves > ONE / 64 || self.moves.is_multiple_of(TIMING_PERIOD_MOVES))
    }

    /// Records how long a timed move took.
    pub fn note_move(&mut self, took: Duration) {
        self.slow_moves = blend(self.slow_moves, took > SLOW_MOVE, MEMORY_MOVES);
    }

    fn moves_are_fast(&self) -> bool {
        self.slow_moves < ONE / 2
    }

    /// Whether to move `pages` in, rather than copy them.
    pub fn move_pays(&mut self, pages: usize) -> bool {
        self.choices = self.choices.wrapping_add(1);
        is_long_run(pages)
            || self.moves_are_fast()
            || self.choices.is_multiple_of(PROBE_PERIOD_PAGES)
    }

    /// Whether to copy the pages in write-protected.
    pub fn protection_pays(&self, arrival: Arrival, written: &WrittenShare) -> bool {
        let Arrival { pages, hinted, passing, can_move } = arrival;
        let moves_fast = can_move && self.moves_are_fast();
        let most_written = match is_long_run(pages) {
            true if can_move => return false,
            true => RUN_WRITTEN,
            false if moves_fast && (passing || pages >= RECYCLED_RUN_PAGES) => return false,
            false if moves_fast && !hinted => LONE_WRITTEN,
            false => SHOOTDOWN_WRITTEN,
        };
        written.0[usize::from(is_long_run(pages))].load(Relaxed) < most_written
    }
}
