//! Noticing that pages merely pass through, as in a scan of more than the budget.
//!
//! Such pages are best evicted right after their use. The rest of the resident set then stays, and
//! the victims and their frames are still in the cache. A page that soon returns shows a mistake.
//! Fresh memory does not count: what a program has just written, it tends to use next.

/// Shorter runs are no stream's.
const MIN_RUN_PAGES: usize = 8;
/// A run that returns soon costs about as much as this many passing pages save.
const RETURN_PENALTY_PAGES: usize = 64;

#[derive(Default)]
pub struct Passage {
    /// The pages that streams have brought in, less a penalty for each that returned soon.
    streak_pages: usize,
    /// The pages that have left since a stream last brought any.
    pub evicted_since: usize,
}

impl Passage {
    /// Records that `pages` come in, with `resident_pages` here. Says whether they are a stream's.
    pub fn note(&mut self, pages: usize, returns_soon: bool, resident_pages: usize) -> bool {
        if returns_soon {
            let was_under_way = self.is_under_way(resident_pages);
            self.streak_pages = self.streak_pages.saturating_sub(RETURN_PENALTY_PAGES + 4 * pages);
            if was_under_way && !self.is_under_way(resident_pages) {
                self.streak_pages = 0;
            }
        } else if pages >= MIN_RUN_PAGES {
            self.evicted_since = 0;
            self.streak_pages =
                (self.streak_pages + pages).min(resident_pages + resident_pages / 4);
        }
        pages >= MIN_RUN_PAGES
    }

    pub fn is_under_way(&self, resident_pages: usize) -> bool {
        self.streak_pages > resident_pages + resident_pages / 16
            && self.evicted_since < resident_pages / 2
    }
}
