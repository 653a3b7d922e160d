//! One walk along an array of addresses.
//!
//! A trail stands at the word that explained its last fault, and keeps a copy of the words that come
//! next. It reads ahead only after several faults in a row were each the first far address on its
//! way. Places are counted in words from address zero.

use super::memory::Memory;
use crate::pages::contents::{PAGE_WORDS, WORD_BYTES};
use crate::pages::word::State;
use crate::pages::{PAGE_BYTES, Page, Run, table};

/// The faults that a trail must explain before it is trusted.
const PROOF_FAULTS: u32 = 3;
/// How many other faults a trail outlives, before and after its proof.
const PATIENCE_FAULTS: [u32; 2] = [16, 512];
const FIRST_WINDOW_PAGES: usize = 8;
/// How far a trail looks for the next fault, past what it has asked for.
const LOOK_WORDS: usize = 192;
/// The most that one window takes of the array.
const MAX_WINDOW_WORDS: usize = 2 * PAGE_WORDS;
/// How much of the array itself is kept resident ahead.
const ARRAY_AHEAD_WORDS: usize = 3 * MAX_WINDOW_WORDS;
/// Far addresses that a program may pass over without using them.
const MAX_PASSED: usize = 1;
const OFFSETS: usize = 8;
/// A fault this much further into an object than the others is chance, unless it begins a page.
const OFFSET_SLACK_BYTES: usize = 128;

fn is_far(page: Page) -> bool {
    matches!(table::state(page), State::Far { .. })
}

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

    /// Moves on if the array explains a fault at `address`, and gives the far pages to read with it.
    pub fn follow(
        &mut self,
        memory: Memory<'_>,
        address: usize,
        most_pages: usize,
    ) -> Option<Vec<Run>> {
        if !self.copy_is_whole && self.unexplained < PROOF_FAULTS {
            self.take_copy(memory, self.asked_words + LOOK_WORDS);
        }
        let Some((distance, offset)) = self.explain(address) else {
            self.unexplained += 1;
            return None;
        };
        self.step = self.step_for(distance);
        self.place = self.place.wrapping_add_signed(distance);
        self.explained = self.explained.saturating_add(1);
        self.unexplained = 0;
        self.offsets.rotate_right(1);
        self.offsets[0] = offset;
        if !self.is_proven() {
            self.take_copy(memory, LOOK_WORDS);
            return Some(Vec::new());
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
        Some(self.ask(most_words, most_pages))
    }

    /// The word that points at `address`: its distance from `place`, and how far before it points.
    fn explain(&self, address: usize) -> Option<(isize, usize)> {
        let crosses_pages = address % PAGE_BYTES < OFFSET_SLACK_BYTES;
        let known_reach = self.offsets.iter().max().filter(|_| self.is_proven() && !crosses_pages);
        let reach =
            known_reach.map_or(PAGE_BYTES, |offset| PAGE_BYTES.min(offset + OFFSET_SLACK_BYTES));
        let offsets = self.copy.iter().map(|&word| address.wrapping_sub(word));
        let near = offsets.zip(self.copy_place..).filter(|&(offset, _)| offset < reach);
        let found =
            near.map(|(offset, place)| (place.wrapping_sub(self.place).cast_signed(), offset));
        found
            .filter(|&(distance, _)| self.could_arrive(distance, Page::of(address)))
            .min_by_key(|&(distance, offset)| (offset, distance.abs()))
    }

    fn step_for(&self, distance: isize) -> isize {
        let sign = if self.step == 0 { distance.signum() } else { self.step.signum() };
        sign * gcd(self.step.unsigned_abs(), distance.unsigned_abs()).cast_signed()
    }

    /// Whether the program could have come `distance` words with no fault before that on `page`.
    fn could_arrive(&self, distance: isize, page: Page) -> bool {
        let step = self.step_for(distance);
        if step == 0 {
            return false;
        }
        // What was asked for may have left again since the program used it.
        let asked = if step == self.step { self.asked_words.cast_signed() / step.abs() } else { 0 };
        let passed = (asked + 1..distance / step).map(|steps| self.target(steps * step).first);
        passed.filter(|&other| other != page && is_far(other)).count() <= MAX_PASSED
    }

    /// The pages that the program will touch by way of the word at `distance` from `place`.
    fn target(&self, distance: isize) -> Run {
        let index = self.place.wrapping_add_signed(distance).wrapping_sub(self.copy_place);
        let word = self.copy.get(index).copied().unwrap_or(0);
        let (least, most) = (self.offsets.iter())
            .fold((usize::MAX, 0), |(least, most), &offset| (least.min(offset), most.max(offset)));
        Run::covering(word.saturating_add(least), most - least + 1)
    }

    /// The far pages of the next words, and of the array itself.
    fn ask(&mut self, most_words: usize, most_pages: usize) -> Vec<Run> {
        let (mut runs, mut steps) = (Vec::new(), 0);
        let is_copied = |distance| {
            table::is_resident(Page(self.place.wrapping_add_signed(distance) / PAGE_WORDS))
        };
        while runs.len() < most_pages
            && let distance = (steps + 1) * self.step
            && distance.unsigned_abs() <= most_words
            && (self.copy_is_whole || is_copied(distance))
        {
            runs.extend(far_part(self.target(distance)));
            steps += 1;
        }
        self.asked_words = (steps * self.step).unsigned_abs();
        self.keep_copy_of(self.asked_words + LOOK_WORDS);
        let array = self.span(ARRAY_AHEAD_WORDS);
        runs.extend(far_part(Run::covering(array.start * WORD_BYTES, array.len() * WORD_BYTES)));
        runs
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
fn far_part(run: Run) -> Option<Run> {
    let mut far = run.pages().filter(|&page| is_far(page));
    let first = far.next()?;
    Some(Run { first, end: far.next_back().unwrap_or(first) + 1 })
}
