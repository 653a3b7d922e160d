//! Replaying a page trace from `farmem tape record` through the pager.

use super::memory::BASE;
use super::process::Setup;
use super::solo::Solo;
use farmem_pages::{Page, fit};
use farmem_settings::Policy;
use farmem_settings::stats::Counter;
use farmem_tape::Trace;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::Path;

/// Mappings begin at multiples of this, with at least as much between them.
const GAP_PAGES: usize = 512;

/// A trace, with its mappings laid out in one heap.
pub struct Recording {
    /// Each access: the thread, the page, and whether it writes.
    accesses: Vec<(i32, Page, bool)>,
    heap_pages: usize,
    /// How many different pages it touches.
    pub touched_pages: usize,
}

/// What one replay cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    /// The faults that had to wait for a far page.
    pub faults: u64,
    pub fetched_pages: u64,
    pub written_pages: u64,
}

impl Recording {
    pub fn open(path: &Path) -> farmem_tape::Result<Self> {
        let microsets: Vec<_> = Trace::open(path)?.microsets().collect::<Result<_, _>>()?;
        let all =
            || microsets.iter().flat_map(|(thread, set)| set.iter().map(move |it| (thread, it)));
        let mut sizes = BTreeMap::new();
        for (_, access) in all() {
            let size = sizes.entry(access.page.mapping()).or_insert(0);
            *size = (access.page.offset() + 1).max(*size);
        }
        let (mut starts, mut heap_pages) = (BTreeMap::new(), 0);
        for (mapping, size) in sizes {
            starts.insert(mapping, BASE + heap_pages);
            heap_pages += size.next_multiple_of(GAP_PAGES) + GAP_PAGES;
        }
        let accesses = all().map(|(thread, access)| {
            let page = starts[&access.page.mapping()] + access.page.offset();
            (thread.0.cast_signed(), page, access.written)
        });
        let touched_pages = all().map(|(_, access)| access.page).collect::<HashSet<_>>().len();
        Ok(Self { accesses: accesses.collect(), heap_pages, touched_pages })
    }

    /// The fetches of Belady's MIN, which evicts the page whose next use is furthest off. No policy
    /// can do with fewer.
    pub fn fewest_fetches(&self, budget_pages: usize) -> u64 {
        let (mut next_use, mut first_use) = (vec![0; self.accesses.len()], HashMap::new());
        for (at, (_, page, _)) in self.accesses.iter().enumerate().rev() {
            next_use[at] = first_use.insert(page.0, at).unwrap_or(usize::MAX);
        }
        let (mut resident, mut misses) = (BTreeSet::new(), 0);
        for (at, (_, page, _)) in self.accesses.iter().enumerate() {
            if !resident.remove(&(at, page)) {
                misses += 1;
                if resident.len() == budget_pages {
                    resident.pop_last();
                }
            }
            resident.insert((next_use[at], page));
        }
        fit(misses - self.touched_pages)
    }

    pub fn replay(&self, budget_pages: usize, policy: Policy, readahead: bool) -> Cost {
        fastrand::seed(0);
        let mut solo =
            Solo::new(Setup { policy, readahead, ..Setup::plain(self.heap_pages, budget_pages) });
        self.accesses.iter().for_each(|&(thread, page, write)| solo.touch(thread, page, write));
        let [faults, fetched_pages, written_pages] =
            [Counter::FaultsBlocking, Counter::PagesFetched, Counter::PagesWritten]
                .map(|counter| solo.process.count(counter));
        Cost { faults, fetched_pages, written_pages }
    }
}
