//! Which pages the plan wants local, and which it has let go.
//!
//! A fetch takes a hold on its page as it enters a window, and a release drops one as it leaves.
//! Counting keeps a page that is released and soon fetched again, or that two threads share.

use crate::Page;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// Neighbours are counted together, so that a scan stays in the cache.
const BLOCK_PAGES: usize = 32;

#[derive(Debug)]
pub struct Holds {
    counts: FxHashMap<u64, [u16; BLOCK_PAGES]>,
    /// Pages that lost their last hold, oldest first. They stay local until room is needed.
    released: VecDeque<Page>,
    released_limit: usize,
}

impl Holds {
    pub fn new(budget_pages: usize) -> Self {
        let released_limit = budget_pages.saturating_mul(2).max(1);
        Self { counts: FxHashMap::default(), released: VecDeque::new(), released_limit }
    }

    pub fn has(&self, page: Page) -> bool {
        let (block, index) = place(page);
        self.counts.get(&block).is_some_and(|counts| counts[index] > 0)
    }

    /// Takes a hold. True if it is the only one.
    pub fn take(&mut self, page: Page) -> bool {
        let (block, index) = place(page);
        let count = &mut self.counts.entry(block).or_default()[index];
        *count = count.saturating_add(1);
        *count == 1
    }

    pub fn release(&mut self, page: Page) {
        let (block, index) = place(page);
        let Some(counts) = self.counts.get_mut(&block).filter(|it| it[index] > 0) else { return };
        counts[index] -= 1;
        if counts[index] == 0 {
            if *counts == [0; BLOCK_PAGES] {
                self.counts.remove(&block);
            }
            if self.released.len() == self.released_limit {
                self.released.pop_front();
            }
            self.released.push_back(page);
        }
    }

    pub fn next_released(&mut self) -> Option<Page> {
        loop {
            let page = self.released.pop_front()?;
            if !self.has(page) {
                return Some(page);
            }
        }
    }
}

fn place(page: Page) -> (u64, usize) {
    let block_pages = BLOCK_PAGES as u64;
    (page.0 / block_pages, usize::try_from(page.0 % block_pages).expect("less than a block"))
}
