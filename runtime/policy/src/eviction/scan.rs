//! Noticing that pages merely pass through, as in a scan of more than the budget.
//!
//! Such pages are best evicted right after their use. The rest of the resident set then stays, and
//! the victims and their frames are still in the cache. A page that soon returns shows a mistake.
//! Fresh memory does not count: what a program has just written, it tends to use next.

use crate::tuning::eviction::{MIN_STREAM_RUN_PAGES, RETURN_PENALTY_PAGES};
use farmem_pages::Run;

#[derive(Default)]
pub struct ScanDetector {
    /// The pages that streams have brought in, less a penalty for each that returned soon.
    streak_pages: usize,
    /// The latest runs, as far as each adjoined those before it.
    trail: Run,
    /// The pages that have left since a stream last brought any.
    pub evicted_since: usize,
}

impl ScanDetector {
    /// Records that `run` comes in, with `resident_pages` here. Says whether it is a stream's.
    pub fn note(&mut self, run: Run, returns_soon: bool, resident_pages: usize) -> bool {
        self.trail = match self.trail {
            Run { first, end } if end == run.first => Run { first, end: run.end },
            Run { first, end } if first == run.end => Run { first: run.first, end },
            _ => run,
        };
        let (pages, streamed) = (run.len(), self.trail.len() >= MIN_STREAM_RUN_PAGES);
        if returns_soon {
            let was_under_way = self.is_under_way(resident_pages);
            // A stream's short runs are pieces of one mistake.
            let penalty =
                if streamed && pages < MIN_STREAM_RUN_PAGES { 0 } else { RETURN_PENALTY_PAGES };
            self.streak_pages = self.streak_pages.saturating_sub(penalty + 4 * pages);
            if was_under_way && !self.is_under_way(resident_pages) {
                self.streak_pages = 0;
            }
        } else if streamed {
            self.evicted_since = 0;
            self.streak_pages =
                (self.streak_pages + pages).min(resident_pages + resident_pages / 4);
        }
        streamed
    }

    pub fn is_under_way(&self, resident_pages: usize) -> bool {
        self.streak_pages > resident_pages + resident_pages / 16
            && self.evicted_since < resident_pages / 2
    }
}
