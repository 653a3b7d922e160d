//! Learning whether the pages next to a lone fault are about to be used.
//!
//! They are when objects straddle pages, or when a program walks more streams than read-ahead can
//! follow, as down the columns of a matrix. One zone in sixteen is never read around. Faults there
//! are sampled, and later looked at again to see which neighbours followed. A page half a zone away
//! gives the odds of following by chance, so random access turns this off.

use crate::pages::word::State;
use crate::pages::{Page, Run, table};
use std::collections::VecDeque;

const REACH: usize = 3;
/// The pages before, the pages after, and the one that is there by chance.
const WATCHED: usize = 2 * REACH + 1;
const ZONE_PAGES: usize = 32;
const ZONES_A_TEST_ZONE: usize = 16;
const MAX_SAMPLES: usize = 128;
const MAX_HORIZON_PAGES: usize = 1 << 15;
const ONE: u32 = 1 << 16;
/// How much likelier than chance a neighbour must be: about its cost as a share of a fault's.
const MARGIN: u32 = ONE * 3 / 10;
const MEMORY: u32 = 48;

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
        0..REACH => page.offset(-1 - index.cast_signed()),
        _ if index < 2 * REACH => page + (1 + index - REACH),
        _ => Page(page.0 ^ (ZONE_PAGES / 2)),
    })
}

impl Neighbours {
    /// The pages to read for a lone fault on `page`, when `limit_pages` may be resident.
    pub fn around(&mut self, page: Page, limit_pages: usize) -> Run {
        let horizon = (limit_pages / 3).min(MAX_HORIZON_PAGES);
        while self.samples.front().is_some_and(|sample| self.clock - sample.taken_at >= horizon)
            && let Some(sample) = self.samples.pop_front()
        {
            self.learn(&sample);
        }
        let run = if page.hash(ZONE_PAGES).is_multiple_of(ZONES_A_TEST_ZONE) {
            if self
                .samples
                .back()
                .is_none_or(|last| self.clock - last.taken_at > horizon / MAX_SAMPLES)
            {
                let was_far =
                    watched(page).map(|page| matches!(table::state(page), State::Far { .. }));
                self.samples.push_back(Sample { page, was_far, taken_at: self.clock });
            }
            Run::new(page, 1)
        } else {
            let likely = |odds: &[u32]| {
                odds.iter().take_while(|&&odds| odds > self.odds[2 * REACH] + MARGIN).count()
            };
            let (before, after) =
                (likely(&self.odds[..REACH]), likely(&self.odds[REACH..2 * REACH]));
            Run { first: page.offset(-before.cast_signed()), end: page + 1 + after }
        };
        self.clock += run.len();
        run
    }

    fn learn(&mut self, sample: &Sample) {
        for ((odds, page), was_far) in
            self.odds.iter_mut().zip(watched(sample.page)).zip(sample.was_far)
        {
            if was_far {
                let followed = table::is_resident(page);
                *odds = *odds - *odds / MEMORY + if followed { ONE / MEMORY } else { 0 };
            }
        }
    }
}
