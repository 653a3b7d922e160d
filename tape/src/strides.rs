//! Guesses the next pages of a long scan or stride, so that a recording need not trap on each.
//!
//! A guess is recorded as a touch. It is a small fraction of the run so far, which bounds how many
//! pages past the end of a run are recorded in vain.

use crate::PAGE_BYTES;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// One page is guessed for each this many of the run, from the start of this range to its end.
const RUN_PAGES_A_GUESS: usize = 8;
const RUN_PAGES: std::ops::Range<usize> = 24..128;
/// A run goes on only if its last page is among so many touches.
const FRESH_TOUCHES: u64 = 256;
/// Touches are remembered for between one and two times this many more.
const REMEMBERED_TOUCHES: u64 = 4096;
/// How many strides are remembered, and how many faults suggest new ones.
const CANDIDATES: usize = 6;

#[derive(Debug, Default)]
pub struct Strides {
    /// By page: the number of its latest touch.
    touched: FxHashMap<usize, u64>,
    touches: u64,
    /// The exact addresses of the latest faults, and the steps in bytes that last made a run.
    faults: VecDeque<usize>,
    steps: VecDeque<isize>,
}

impl Strides {
    pub fn touch(&mut self, address: usize) {
        self.touches += 1;
        self.touched.insert(address / PAGE_BYTES, self.touches);
        if self.touches.is_multiple_of(REMEMBERED_TOUCHES) {
            self.touched.retain(|_, touch| *touch + REMEMBERED_TOUCHES > self.touches);
        }
    }

    /// The addresses that are likely to follow a fault on the byte at `address`.
    pub fn guess(&mut self, address: usize) -> impl Iterator<Item = usize> + use<> {
        let page = PAGE_BYTES.cast_signed();
        let suggested = self.faults.iter().map(|&it| address.wrapping_sub(it).cast_signed());
        let steps = [page, -page].into_iter().chain(self.steps.iter().copied()).chain(suggested);
        let (step, run_pages) = (steps.filter(|step| step.unsigned_abs() >= PAGE_BYTES))
            .map(|step| (step, self.run_pages(address, step)))
            .find(|&(_, pages)| pages >= RUN_PAGES.start)
            .unwrap_or_default();
        self.faults.truncate(CANDIDATES - 1);
        self.faults.push_front(address);
        if step.unsigned_abs() > PAGE_BYTES {
            self.steps.retain(|&it| it != step);
            self.steps.truncate(CANDIDATES - 1);
            self.steps.push_front(step);
        }
        walk(address, step).take(run_pages / RUN_PAGES_A_GUESS)
    }

    /// How many pages have led up to `address` by `step`.
    fn run_pages(&self, address: usize, step: isize) -> usize {
        let mut touches = walk(address, step.wrapping_neg())
            .map_while(|address| self.touched.get(&(address / PAGE_BYTES)))
            .peekable();
        let is_fresh = touches.peek().is_some_and(|&last| self.touches - last < FRESH_TOUCHES);
        touches.take(if is_fresh { RUN_PAGES.end } else { 0 }).count()
    }
}

fn walk(from: usize, step: isize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(from), move |address| address.checked_add_signed(step)).skip(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    /// The traps that `addresses` take, and the pages that are guessed in vain.
    fn record(addresses: impl Iterator<Item = usize>) -> (usize, usize) {
        let (mut strides, mut guessed, mut traps) = (Strides::default(), BTreeSet::new(), 0);
        for address in addresses.map(|it| it + (1 << 30)) {
            if !guessed.remove(&(address / PAGE_BYTES)) {
                traps += 1;
                strides.touch(address);
                for next in strides.guess(address) {
                    strides.touch(next);
                    guessed.insert(next / PAGE_BYTES);
                }
            }
        }
        (traps, guessed.len())
    }

    #[test]
    fn long_runs_trap_seldom_and_overshoot_little() {
        let scan_and_column = (0..1000).flat_map(|i| [i * PAGE_BYTES, (1 << 28) + i * 18_400]);
        let (traps, in_vain) = record(scan_and_column);
        assert!(traps < 250 && in_vain <= 32, "{traps} {in_vain}");
        assert!(record((0..1000).rev().map(|i| i * PAGE_BYTES)).0 < 125);
    }

    #[test]
    fn short_runs_and_jumps_are_recorded_exactly() {
        let rows = (0..2000).map(|i| (i / 20 * 7919 % 1000 * 64 + i % 20) * PAGE_BYTES);
        assert_eq!(record(rows), (2000, 0));
    }
}
