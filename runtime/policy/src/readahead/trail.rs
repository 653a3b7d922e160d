//! One walk along an array of addresses.
//!
//! A trail stands at the word that explained its last fault, and keeps a copy of the words that come
//! next. It reads ahead only after several faults in a row were each the first far address on its
//! way. Places are counted in words from address zero.

use super::memory::Memory;
use crate::tuning::trail::*;
use farmem_pages::contents::{PAGE_WORDS, WORD_BYTES};
use farmem_pages::{PAGE_BYTES, Page, PageTable, Run};

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

pub struct Trail {
    place: usize,
    /// In words, and zero until the second fault.
    step: isize,
    /// How many words past `place` have been asked for.
    asked_words: usize,
    window_pages: usize,
    /// How far past their addresses the latest faults were.
    offsets: [usize; OFFSETS],
    explained: u32,
    unexplained: u32,
    /// A copy of the array from `copy_place`, with zeros for what was not resident.
    copy: Vec<usize>,
    copy_place: usize,
    copy_is_whole: bool,
}

impl Trail {
    /// Starts at the word at `place`, which points `offset` bytes before a fault.
    pub fn new(memory: Memory<'_>, place: usize, offset: usize) -> Self {
        let mut trail = Self {
            place,
            step: 0,
            asked_words: 0,
            window_pages: FIRST_WINDOW_PAGES,
            offsets: [offset; OFFSETS],
            explained: 0,
            unexplained: 0,
            copy: Vec::new(),
            copy_place: 0,
            copy_is_whole: false,
        };
        trail.take_copy(memory, LOOK_WORDS);
        trail
    }

    fn is_proven(&self) -> bool {
        self.explained >= PROOF_FAULTS
    }

    pub fn is_alive(&self) -> bool {
        self.unexplained < PATIENCE_FAULTS[usize::from(self.is_proven())]
    }

    /// Moves on if the array explains a fault at `address`, adds the far pages to read with it,
    /// and says so.
    pub fn follow(
        &mut self,
        memory: Memory<'_>,
        address: usize,
        most_pages: usize,
        runs: &mut Vec<Run>,
    ) -> bool {
        if !self.copy_is_whole && self.unexplained < PROOF_FAULTS {
            self.take_copy(memory, self.asked_words + LOOK_WORDS);
        }
        let Some((distance, offset)) = self.explain(memory.table, address) else {
            self.unexplained += 1;
            return false;
        };
        self.step = self.step_for(distance);
        self.place = self.place.wrapping_add_signed(distance);
        self.explained = self.explained.saturating_add(1);
        self.unexplained = 0;
        self.offsets.rotate_right(1);
        self.offsets[0] = offset;
        if !self.is_proven() {
            self.take_copy(memory, LOOK_WORDS);
            return true;
        }
        // A fault within the last window shows what that window left out, and starts no new one.
        let (most_words, most_pages) = match self.asked_words.checked_sub(distance.unsigned_abs()) {
            Some(rest) => (rest, most_pages),
            None => {
                self.window_pages = (2 * self.window_pages).min(most_pages);
                (MAX_WINDOW_WORDS, self.window_pages)
            }
        };
        self.take_copy(memory, most_words + LOOK_WORDS);
        self.ask(memory.table, most_words, most_pages, runs);
        true
    }

    /// The word that points at `address`: its distance from `place`, and how far before it points.
    fn explain(&self, table: &PageTable, address: usize) -> Option<(isize, usize)> {
        let crosses_pages = address % PAGE_BYTES < OFFSET_SLACK_BYTES;
        let known_reach = self.offsets.iter().max().filter(|_| self.is_proven() && !crosses_pages);
        let reach =
            known_reach.map_or(PAGE_BYTES, |offset| PAGE_BYTES.min(offset + OFFSET_SLACK_BYTES));
        let offsets = self.copy.iter().map(|&word| address.wrapping_sub(word));
        let near = offsets.zip(self.copy_place..).filter(|&(offset, _)| offset < reach);
        let found =
            near.map(|(offset, place)| (place.wrapping_sub(self.place).cast_signed(), offset));
        found
            .filter(|&(distance, _)| self.could_arrive(table, distance, Page::of(address)))
            .min_by_key(|&(distance, offset)| (offset, distance.abs()))
    }

    fn step_for(&self, distance: isize) -> isize {
        let sign = if self.step == 0 { distance.signum() } else { self.step.signum() };
        sign * gcd(self.step.unsigned_abs(), distance.unsigned_abs()).cast_signed()
    }

    /// Whether the program could have come `distance` words with no fault before that on `page`.
    fn could_arrive(&self, table: &PageTable, distance: isize, page: Page) -> bool {
        let step = self.step_for(distance);
        if step == 0 {
            return false;
        }
        // What was asked for may have left again since the program used it.
        let asked = if step == self.step { self.asked_words.cast_signed() / step.abs() } else { 0 };
        let passed = (asked + 1..distance / step).map(|steps| self.target(steps * step).first);
        passed.filter(|&other| other != page && table.is_far(other)).count() <= MAX_PASSED
    }

    /// The pages that the program will touch by way of the word at `distance` from `place`.
    fn target(&self, distance: isize) -> Run {
        let index = self.place.wrapping_add_signed(distance).wrapping_sub(self.copy_place);
        let word = self.copy.get(index).copied().unwrap_or(0);
        let (least, most) = (self.offsets.iter())
            .fold((usize::MAX, 0), |(least, most), &offset| (least.min(offset), most.max(offset)));
        Run::covering(word.saturating_add(least), most - least + 1)
    }

    /// Adds the far pages of the next words, and of the array itself.
    fn ask(
        &mut self,
        table: &PageTable,
        most_words: usize,
        most_pages: usize,
        runs: &mut Vec<Run>,
    ) {
        let (most_runs, mut steps) = (runs.len() + most_pages, 0);
        let is_copied = |distance| {
            table.is_resident(Page(self.place.wrapping_add_signed(distance) / PAGE_WORDS))
        };
        while runs.len() < most_runs
            && let distance = (steps + 1) * self.step
            && distance.unsigned_abs() <= most_words
            && (self.copy_is_whole || is_copied(distance))
        {
            runs.extend(far_part(table, self.target(distance)));
            steps += 1;
        }
        self.asked_words = (steps * self.step).unsigned_abs();
        self.keep_copy_of(self.asked_words + LOOK_WORDS);
        let array = self.span(ARRAY_AHEAD_WORDS);
        runs.extend(far_part(
            table,
            Run::covering(array.start * WORD_BYTES, array.len() * WORD_BYTES),
        ));
    }

    /// The places up to `words` ahead, or on both sides while the direction is unknown.
    fn span(&self, words: usize) -> std::ops::Range<usize> {
        let before = if self.step <= 0 { words } else { 0 };
        let after = if self.step >= 0 { words } else { 0 };
        self.place.saturating_sub(before)..self.place + 1 + after
    }

    fn take_copy(&mut self, memory: Memory<'_>, words: usize) {
        let span = self.span(words);
        self.copy.clear();
        self.copy.resize(span.len(), 0);
        (self.copy_place, self.copy_is_whole) = (span.start, true);
        let mut place = span.start;
        while place < span.end {
            place += memory.read(place * WORD_BYTES, &mut self.copy[place - span.start..]);
            self.copy_is_whole &= place == span.end;
            place = (place + 1).next_multiple_of(PAGE_WORDS);
        }
    }

    fn keep_copy_of(&mut self, words: usize) {
        let span = self.span(words);
        self.copy.truncate(span.end - self.copy_place);
        self.copy.drain(..span.start - self.copy_place);
        self.copy_place = span.start;
    }
}

/// From the first far page of `run` to its last.
fn far_part(table: &PageTable, run: Run) -> Option<Run> {
    let mut far = run.pages().filter(|&page| table.is_far(page));
    let first = far.next()?;
    Some(Run { first, end: far.next_back().unwrap_or(first) + 1 })
}
