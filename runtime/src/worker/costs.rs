//! What a worker has learned of the program, to pick the cheaper way in and out.
//!
//! Moving one page costs about a microsecond while no other thread of the process runs, and ten
//! times that, for the TLB shootdown, while one does. In that case scattered pages are better copied
//! in write-protected and dropped by the vector, unless they tend to be written: the fault on a
//! protected page costs as much as a miss.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Runs at least this long are worth a shootdown.
pub const LONG_RUN_PAGES: usize = 8;

/// While moves are fast, a run of this length is cheaper to move in and out than to copy and drop.
const RECYCLED_RUN_PAGES: usize = 3;
const SLOW_MOVE_NS: u32 = 4000;
const ONE: u32 = 1 << 16;
/// One in so many scattered pages takes the way that seems dearer, to see if it still is.
const PROBE_PERIOD: u32 = 64;
const TIMING_PERIOD: u32 = 8;

/// A moving average, out of `ONE`, of the fetched pages that were written. Workers share it, because
/// one fetches a page and another may see its write or evict it. A lost update does no harm.
static WRITTEN: AtomicU32 = AtomicU32::new(0);

#[derive(Default)]
pub struct Costs {
    /// A moving average, out of `ONE`, of the short moves that were slow.
    slow_moves: u32,
    choices: u32,
    moves: u32,
}

fn blend(average: &mut u32, happened: bool, memory: u32) {
    *average = *average - *average / memory + if happened { ONE / memory } else { 0 };
}

impl Costs {
    /// Whether to time the next short move. Few are made while they are slow, and those all count.
    pub fn times_next_move(&mut self) -> bool {
        self.moves = self.moves.wrapping_add(1);
        self.slow_moves > ONE / 64 || self.moves.is_multiple_of(TIMING_PERIOD)
    }

    pub fn note_short_move(&mut self, took: Duration) {
        blend(&mut self.slow_moves, took > Duration::from_nanos(SLOW_MOVE_NS.into()), 16);
    }

    /// Records whether a page that was fetched for reading came to be written.
    pub fn note_use(&mut self, written: bool) {
        let mut average = WRITTEN.load(Relaxed);
        blend(&mut average, written, 256);
        WRITTEN.store(average, Relaxed);
    }

    fn moves_are_fast(&self) -> bool {
        self.slow_moves < ONE / 2
    }

    pub fn move_pays(&mut self, pages: usize) -> bool {
        self.choices = self.choices.wrapping_add(1);
        pages >= LONG_RUN_PAGES
            || self.moves_are_fast()
            || self.choices.is_multiple_of(PROBE_PERIOD)
    }

    /// Whether to recycle frames for pages that could be protected. Those that are `passing` leave in runs.
    pub fn recycling_pays(&self, pages: usize, passing: bool) -> bool {
        pages >= LONG_RUN_PAGES || self.moves_are_fast() && (passing || pages >= RECYCLED_RUN_PAGES)
    }

    pub fn protection_pays(&self, pages: usize) -> bool {
        WRITTEN.load(Relaxed) < if pages >= LONG_RUN_PAGES { ONE / 32 } else { ONE / 4 }
    }
}
