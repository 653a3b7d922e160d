//! Learning whether the pages next to a lone fault are about to be used.
//!
//! They are when objects straddle pages, or when a program walks more streams than read-ahead can
//! follow, as down the columns of a matrix. One zone in sixteen is never read around. Faults there
//! are sampled, and later looked at again to see which neighbours followed. A page half a zone away
//! gives the odds of following by chance, so random access turns this off.

use crate::tuning::ONE;
use crate::tuning::neighbours::*;
use farmem_pages::{Page, PageTable, Run};
use std::collections::VecDeque;

/// The pages before, the pages after, and the one that is there by chance.
const WATCHED: usize = 2 * REACH_PAGES + 1;

struct Sample {
    page: Page,
    was_far: [bool; WATCHED],
    taken_at: usize,
}

#[derive(Default)]
pub struct Neighbours {
    samples: VecDeque<Sample>,
    odds: [u32; WATCHED],
    /// Pages asked for so far.
    clock: usize,
}

fn watched(page: Page) -> [Page; WATCHED] {
    std::array::from_fn(|index| match index {
        0..REACH_PAGES => page.offset(-1 - index.cast_signed()),
        _ if index < 2 * REACH_PAGES => page + (1 + index - REACH_PAGES),
        _ => Page(page.0 ^ (ZONE_PAGES / 2)),
    })
}

impl Neighbours {
    /// The pages to read for a lone fault on `page`, when `limit_pages` may be resident.
    pub fn around(&mut self, table: &PageTable, page: Page, limit_pages: usize) -> Run {
        let horizon = (limit_pages / 3).min(MAX_HORIZON_PAGES);
        while self.samples.front().is_some_and(|sample| self.clock - sample.taken_at >= horizon)
            && let Some(sample) = self.samples.pop_front()
        {
            self.learn(table, &sample);
        }
        let run = if page.hash(ZONE_PAGES).is_multiple_of(ZONES_A_TEST_ZONE) {
            if self
                .samples
                .back()
                .is_none_or(|last| self.clock - last.taken_at > horizon / MAX_SAMPLES)
            {
                let was_far = watched(page).map(|page| table.is_far(page));
                self.samples.push_back(Sample { page, was_far, taken_at: self.clock });
            }
            Run::new(page, 1)
        } else {
            let likely = |odds: &[u32]| {
                odds.iter().take_while(|&&odds| odds > self.odds[2 * REACH_PAGES] + MARGIN).count()
            };
            let (before, after) = (
                likely(&self.odds[..REACH_PAGES]),
                likely(&self.odds[REACH_PAGES..2 * REACH_PAGES]),
            );
            Run { first: page.offset(-before.cast_signed()), end: page + 1 + after }
        };
        self.clock += run.len();
        run
    }

    fn learn(&mut self, table: &PageTable, sample: &Sample) {
        for ((odds, page), was_far) in
            self.odds.iter_mut().zip(watched(sample.page)).zip(sample.was_far)
        {
            if was_far {
                let followed = table.is_resident(page);
                *odds = *odds - *odds / MEMORY_SAMPLES
                    + if followed { ONE / MEMORY_SAMPLES } else { 0 };
            }
        }
    }
}
