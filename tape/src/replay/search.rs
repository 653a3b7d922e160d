//! Finds a thread's place on its track again, from the faults that it took off the track.
//!
//! The place is where most of the latest faults stand in order and close together. A fault need
//! not be there: the plan may have counted on its page being local.

use crate::format::tape::Step;
use crate::{Page, Result, Tape, Thread};
use std::cmp::Reverse;
use std::ops::Range;

/// The faults that a search looks for, and so the faults between two searches.
pub const CLUES: usize = 8;
/// How many of them make a match.
const QUORUM: usize = 5;
/// Steps between two faults that read-ahead had no part in.
const SCATTERED_GAP: usize = 64;
/// Read-ahead hides up to this many pages between two faults of one stream.
const STREAM_PAGES: u64 = 512;
/// Steps for each page hidden: a fetch and a release, for each of four streams.
const STEPS_PER_HIDDEN_PAGE: usize = 8;
/// How many steps one search reads: the least at first, and then twice as many each time.
const SWEEP_STEPS: Range<usize> = 1 << 14..1 << 20;
/// After a lap in vain, a track rests for at most one search for each this many of its steps.
const STEPS_PER_REST: usize = 512;

/// A run of clues in the order of the track. Later fields break ties.
#[derive(Clone, Copy, Debug, Default)]
struct Chain {
    clues: usize,
    first: usize,
    last: usize,
}

impl Chain {
    fn merit(self) -> (usize, Reverse<usize>) {
        (self.clues, Reverse(self.last - self.first))
    }
}

/// Looks for the clues in the steps that it is fed.
pub struct Matcher {
    clues: [Page; CLUES],
    gaps: [usize; CLUES],
    /// By clue: the latest chain that ends with it.
    chains: [Chain; CLUES],
    best: Chain,
}

impl Matcher {
    pub fn new(clues: [Page; CLUES]) -> Self {
        let gaps = std::array::from_fn(|clue| {
            let distances = clues[..clue].iter().map(|earlier| earlier.0.abs_diff(clues[clue].0));
            let hidden = distances.min().filter(|&pages| pages <= STREAM_PAGES).unwrap_or(0);
            SCATTERED_GAP + STEPS_PER_HIDDEN_PAGE * usize::try_from(hidden).unwrap_or(0)
        });
        Self { clues, gaps, chains: Default::default(), best: Chain::default() }
    }

    pub fn feed<'a>(&mut self, first: usize, steps: impl IntoIterator<Item = &'a Step>) {
        for (position, step) in (first..).zip(steps) {
            if step.is_fetch() && self.clues.contains(&step.page) {
                self.extend_chains(position, step.page);
            }
        }
    }

    fn extend_chains(&mut self, position: usize, page: Page) {
        for clue in (0..CLUES).rev().filter(|&clue| self.clues[clue] == page) {
            let near = |chain: &&Chain| chain.clues > 0 && position - chain.last <= self.gaps[clue];
            let before = self.chains[..clue].iter().filter(near).max_by_key(|chain| chain.merit());
            let Chain { clues, first, .. } =
                before.copied().unwrap_or(Chain { clues: 0, first: position, last: position });
            self.chains[clue] = Chain { clues: clues + 1, first, last: position };
            if self.chains[clue].merit() > self.best.merit() {
                self.best = self.chains[clue];
            }
        }
    }

    /// The step of the last clue of the best match.
    pub fn place(&self) -> Option<usize> {
        (self.best.clues >= QUORUM).then_some(self.best.last)
    }
}

/// A search of a whole track, a stretch at a time, forward and then round from its start.
#[derive(Debug, Default)]
pub struct Sweep {
    /// How far it has come in this lap.
    covered: usize,
    rest: usize,
    resting: usize,
}

impl Sweep {
    pub fn search(
        &mut self,
        tape: &Tape,
        thread: Thread,
        cursor: usize,
        clues: [Page; CLUES],
    ) -> Result<Option<usize>> {
        let length = tape.tracks[&thread].steps;
        if self.resting > 0 || length == 0 {
            self.resting = self.resting.saturating_sub(1);
            return Ok(None);
        }
        let goal =
            length.min(self.covered + self.covered.clamp(SWEEP_STEPS.start, SWEEP_STEPS.end));
        let mut matcher = Matcher::new(clues);
        while self.covered < goal {
            let position = (cursor + self.covered) % length;
            if position == 0 {
                if matcher.place().is_some() {
                    break;
                }
                matcher = Matcher::new(clues);
            }
            let (range, steps) = tape.block(thread, position)?;
            matcher.feed(position, &steps[position - range.start..]);
            self.covered += range.end - position;
        }
        if self.covered >= length {
            let rest = (self.rest * 2).clamp(1, 1 + length / STEPS_PER_REST);
            *self = Self { covered: 0, rest, resting: rest };
        }
        Ok(matcher.place())
    }
}
