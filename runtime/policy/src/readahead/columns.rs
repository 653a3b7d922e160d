//! Walks whose step is no whole number of pages, as down a column or a tile of a matrix.
//!
//! Three faults that are evenly spaced to the byte give a step. No walk is tracked: the resident
//! pages behind a fault show how long its walk has been and how wide, so any number may interleave.
//!
//! Rows that are visited at random line up too. So each guess costs credit, which is earned back
//! when a fault lands just past the rows of one.

use crate::tuning::columns::*;
use farmem_pages::{PAGE_BYTES, Page, PageTable, Run, State};
use std::collections::VecDeque;

struct Guess {
    step: isize,
    rows: usize,
    /// Where it expects the next fault.
    sequel: Run,
}

#[derive(Clone, Copy)]
struct Step {
    bytes: isize,
    used_at: usize,
}

#[derive(Default)]
pub struct Columns {
    recent: [usize; RECENT],
    faults: usize,
    steps: Vec<Step>,
    guesses: VecDeque<Guess>,
    debt: usize,
    guessed_at: usize,
}

/// The addresses after `address`, at intervals of `step_bytes`.
fn rows(address: usize, step_bytes: isize) -> impl Iterator<Item = usize> {
    (1..).map(move |steps| address.saturating_add_signed(step_bytes * steps))
}

fn is_here(table: &PageTable, address: usize) -> bool {
    matches!(table.state(Page::of(address)), State::Resident { .. } | State::Fetching { .. })
}

/// How many bytes from `address` on are here, up to `MAX_WIDTH_BYTES`.
fn width_at(table: &PageTable, address: usize) -> usize {
    let pages = Run::covering(address, MAX_WIDTH_BYTES).pages();
    let here = pages.take_while(|page| is_here(table, page.address())).last();
    here.map_or(0, |last| (last + 1).address() - address).min(MAX_WIDTH_BYTES)
}

impl Columns {
    /// If a walk has led to a fault at `address`, adds what it touches in up to `most_rows` more rows.
    pub fn ahead_of(
        &mut self,
        table: &PageTable,
        address: usize,
        most_rows: usize,
        runs: &mut Vec<Run>,
    ) -> Option<()> {
        let credit = MAX_DEBT - self.debt;
        if credit == 0 && self.faults - self.guessed_at < RETRY_FAULTS {
            return None;
        }
        let both_ways = self.steps.iter().flat_map(|step| [step.bytes, -step.bytes]);
        let walks = both_ways.filter_map(|step| Some((self.walk(table, address, step)?, step)));
        let ((walked, width), step) =
            walks.max_by_key(|&((walked, _), step)| (walked, -step.abs()))?;
        let count = most_rows.min(2 * walked).min(credit.max(RETRY_ROWS));
        let mut ahead = rows(address, step).map(|row| Run::covering(row, width));
        runs.extend(ahead.by_ref().take(count));
        let is_missing = |run: &Run| !run.pages().all(|page| is_here(table, page.address()));
        let sequel = ahead.take(MAX_ROWS).find(is_missing).unwrap_or(Run::EMPTY);
        self.guesses.truncate(GUESSES - 1);
        self.guesses.push_front(Guess { step, rows: count, sequel });
        (self.debt, self.guessed_at) = ((self.debt + count).min(MAX_DEBT), self.faults);
        Some(())
    }

    /// The rows that a walk by `step` has covered, and their width, if there is such a walk.
    fn walk(&self, table: &PageTable, address: usize, step: isize) -> Option<(usize, usize)> {
        let behind = || rows(address, -step);
        let walked = behind().take(MAX_ROWS).take_while(|&row| is_here(table, row)).count();
        let has_faulted = || behind().take(walked).any(|row| self.recent.contains(&row));
        if walked < MIN_ROWS_AFTER_FAULT || walked < MIN_ROWS && !has_faulted() {
            return None;
        }
        let widths = behind().take(walked).skip(OPEN_ROWS).map(|row| width_at(table, row));
        let width = widths.min().filter(|_| walked >= MIN_ROWS).unwrap_or(1).max(1);
        let missing =
            rows(address, step).take(SAMPLE_ROWS).filter(|row| !is_here(table, row + width - 1));
        (missing.count() >= SAMPLE_ROWS / 4).then_some((walked, width))
    }

    /// Learns from a fault at `address`, before it is planned for.
    pub fn note(&mut self, address: usize) {
        self.steps.retain(|step| self.faults - step.used_at < LIFE_FAULTS);
        if let Some(bytes) = self.step_to(address) {
            self.keep(bytes.cast_signed());
        }
        let hit = self.guesses.iter().position(|guess| guess.sequel.contains(Page::of(address)));
        if let Some(guess) = hit.and_then(|index| self.guesses.remove(index)) {
            self.debt = self.debt.saturating_sub(PAYBACK * guess.rows);
            self.keep(guess.step.abs());
        }
        self.recent[self.faults % RECENT] = address;
        self.faults += 1;
    }

    fn keep(&mut self, bytes: isize) {
        self.steps.retain(|step| step.bytes != bytes);
        self.steps.truncate(STEPS - 1);
        self.steps.insert(0, Step { bytes, used_at: self.faults });
    }

    /// The shortest step with which two recent faults lead to `address`.
    fn step_to(&self, address: usize) -> Option<usize> {
        let steps = self.recent.iter().filter_map(|&previous| {
            let bytes = previous.abs_diff(address);
            let fits = STEP_BYTES.contains(&bytes) && bytes % PAGE_BYTES != 0;
            (fits && self.recent.contains(&(2 * previous).wrapping_sub(address))).then_some(bytes)
        });
        steps.min()
    }
}
