//! Finding the arrays of addresses that a program is walking, as when it sorts, marks or iterates
//! over objects that lie all over its heap.
//!
//! Now and then, the address of a fault that nothing explains is searched for in the pages that came
//! in lately and look like such arrays. A find starts a [`Trail`]. Searches are paid for by faults,
//! so a program that has no such array loses about 1% of the time of its faults.

use super::memory::Memory;
use super::trail::Trail;
use crate::tuning::pointers::*;
use farmem_pages::contents::{PAGE_WORDS, holds_addresses};
use farmem_pages::{PAGE_BYTES, Page, Run};
use std::collections::VecDeque;

pub struct Pointers {
    /// Pages that may hold an array; the newest is last.
    candidates: VecDeque<Page>,
    trails: Vec<Trail>,
    /// Whether a trail explained the last fault.
    is_explained: bool,
    credit: usize,
    searches: usize,
}

impl Pointers {
    pub fn new() -> Self {
        Self {
            candidates: VecDeque::new(),
            trails: Vec::new(),
            is_explained: false,
            credit: MAX_CREDIT,
            searches: 0,
        }
    }

    pub fn note_arrays(&mut self, pages: impl Iterator<Item = Page>) {
        self.candidates.extend(pages);
        self.candidates.drain(..self.candidates.len().saturating_sub(MAX_CANDIDATES));
    }

    /// If an array led the program to `address`, adds about `most_pages` far pages that it leads to
    /// next. Says whether there were any.
    pub fn follow(
        &mut self,
        memory: Memory<'_>,
        address: usize,
        most_pages: usize,
        runs: &mut Vec<Run>,
    ) -> bool {
        let before = runs.len();
        self.is_explained =
            self.trails.iter_mut().any(|trail| trail.follow(memory, address, most_pages, runs));
        self.trails.retain(Trail::is_alive);
        self.credit = (self.credit + 1 + runs.len() - before).min(MAX_CREDIT);
        runs.len() > before
    }

    /// After `follow`, looks for a word that points at `address` or a little before it.
    pub fn search(&mut self, memory: Memory<'_>, address: usize) {
        let affordable = self.credit >= PAGE_PRICE * SEARCH_PAGES;
        if self.is_explained || self.trails.len() == MAX_TRAILS || !affordable {
            return;
        }
        let (mut index, mut words) = (self.next_start(), [0; PAGE_WORDS]);
        let (mut searched, mut found) = (0, None);
        while searched < SEARCH_PAGES && found.is_none() && index > 0 {
            index -= 1;
            let page = self.candidates[index];
            let is_here = memory.read(page.address(), &mut words) == PAGE_WORDS;
            searched += usize::from(is_here);
            if !is_here || !holds_addresses(page, &words) {
                self.candidates.remove(index);
                continue;
            }
            let offsets = words.iter().map(|&word| address.wrapping_sub(word));
            found = offsets.zip(page.0 * PAGE_WORDS..).min().filter(|it| it.0 < PAGE_BYTES);
        }
        // Trying a trail out costs about as much as the longest search.
        self.credit -= PAGE_PRICE * if found.is_some() { SEARCH_PAGES } else { searched };
        self.trails.extend(found.map(|(offset, place)| Trail::new(memory, place, offset)));
    }

    /// Where a search begins: every other time at the newest candidate, and else at any depth.
    fn next_start(&mut self) -> usize {
        self.searches += 1;
        let depth = MAX_CANDIDATES >> (self.searches / 2 % 8);
        let skipped = self.searches % 2 * Page(self.searches).hash(1) % depth;
        self.candidates.len().checked_sub(skipped).unwrap_or(self.candidates.len())
    }
}
