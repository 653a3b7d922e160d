//! Finding the arrays of addresses that a program is walking, as when it sorts, marks or iterates
//! over objects that lie all over its heap.
//!
//! Now and then, the address of a fault that nothing explains is searched for in the pages that came
//! in lately and look like such arrays. A find starts a [`Trail`]. Searches are paid for by faults,
//! so a program that has no such array loses about 1% of the time of its faults.

use super::memory::{self, Memory};
use super::trail::Trail;
use crate::pages::contents::{PAGE_WORDS, holds_addresses};
use crate::pages::{PAGE_BYTES, Page, Run};
use crate::space::regions::Regions;
use std::collections::VecDeque;
use std::fs::File;

const MAX_TRAILS: usize = 8;
const MAX_CANDIDATES: usize = 4096;
/// Searching one page costs this much. A fault earns 1, and so does each page that a trail reads.
const PAGE_PRICE: usize = 12;
const MAX_CREDIT: usize = PAGE_PRICE * SEARCH_PAGES * 64;
/// The pages in one search.
const SEARCH_PAGES: usize = 16;

pub struct Pointers {
    file: File,
    /// Pages that may hold an array; the newest is last.
    candidates: VecDeque<Page>,
    trails: Vec<Trail>,
    /// Whether a trail explained the last fault.
    is_explained: bool,
    credit: usize,
    searches: usize,
}

impl Pointers {
    /// `None` if the process may not read its own memory as a file.
    pub fn new() -> Option<Self> {
        Some(Self {
            file: memory::open()?,
            candidates: VecDeque::new(),
            trails: Vec::new(),
            is_explained: false,
            credit: MAX_CREDIT,
            searches: 0,
        })
    }

    pub fn note_arrays(&mut self, pages: impl Iterator<Item = Page>) {
        self.candidates.extend(pages);
        self.candidates.drain(..self.candidates.len().saturating_sub(MAX_CANDIDATES));
    }

    /// If an array led the program to `address`, about `most_pages` far pages that it leads to next.
    pub fn follow(
        &mut self,
        regions: &Regions,
        address: usize,
        most_pages: usize,
    ) -> Option<Vec<Run>> {
        let memory = Memory { file: &self.file, regions };
        let mut trails = self.trails.iter_mut();
        let targets = trails.find_map(|trail| trail.follow(memory, address, most_pages));
        self.trails.retain(Trail::is_alive);
        self.is_explained = targets.is_some();
        self.credit = (self.credit + 1 + targets.as_ref().map_or(0, Vec::len)).min(MAX_CREDIT);
        targets.filter(|targets| !targets.is_empty())
    }

    /// After `follow`, looks for a word that points at `address` or a little before it.
    pub fn search(&mut self, regions: &Regions, address: usize) {
        let affordable = self.credit >= PAGE_PRICE * SEARCH_PAGES;
        if self.is_explained || self.trails.len() == MAX_TRAILS || !affordable {
            return;
        }
        let (mut index, mut words) = (self.next_start(), [0; PAGE_WORDS]);
        let memory = Memory { file: &self.file, regions };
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
