//! Transparent huge pages from before the pager started.
//!
//! `UFFDIO_MOVE` splits a huge page in order to take a part of it, and if a device has pinned that
//! page the kernel tries for ever. So they are split at the start, and those that resist stay local.
//!
//! The page tables show a huge page only while one entry maps it. After a change to a part of it, and
//! at the sizes below 2 MiB, small entries do. Then the one sign that needs no privilege is that the
//! kernel's count of failed splits goes up.

use farmem_pages::{PAGE_BYTES, Page, Run};
use farmem_uffd::sys::{self, int};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

const HUGE_PAGES: usize = (2 << 20) / PAGE_BYTES;
const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// The count is the whole machine's, so it must go up this many times running.
const TRIES: usize = 3;
/// Linux 6.7, and so wherever there is a `UFFDIO_MOVE`.
const PAGEMAP_SCAN: usize = 0xC060_6610;
const PAGE_IS_PRESENT: usize = 1 << 3;
const PAGE_IS_PFNZERO: usize = 1 << 5;
const PAGE_IS_HUGE: usize = 1 << 6;

/// Splits the huge pages of `runs`, and gives those that could not be split.
///
/// Each run comes with whether its pages may be moved now. Only then does it matter that a fork
/// shares one, which is not even tried.
pub fn split(runs: &[(Run, bool)]) -> Vec<Run> {
    let Ok(pagemap) = File::open("/proc/self/pagemap") else { return Vec::new() };
    let present: Vec<_> =
        runs.iter().flat_map(|&(run, _)| parts(&pagemap, run, PAGE_IS_PRESENT)).collect();
    if present.is_empty() {
        return present;
    }
    let splitter = Splitter::new();
    let mut whole = Vec::new();
    splitter.find_resisting(&splitter.blocks(present), &mut whole);
    let movable = runs.iter().filter(|(_, movable)| *movable);
    whole.extend(movable.flat_map(|&(run, _)| parts(&pagemap, run, PAGE_IS_HUGE)));
    whole
}

struct Splitter {
    /// The smallest size of huge page in use.
    block_pages: usize,
    /// The files that count failed splits of the sizes below 2 MiB.
    counters: Vec<PathBuf>,
}

impl Splitter {
    fn new() -> Self {
        let mut splitter = Self { block_pages: HUGE_PAGES, counters: Vec::new() };
        for pages in (2..HUGE_PAGES.ilog2()).map(|order| 1 << order) {
            let size =
                PathBuf::from(format!("{SETTINGS}/hugepages-{}kB", pages * PAGE_BYTES / 1024));
            if fs::read_to_string(size.join("enabled")).is_ok_and(|it| !it.contains("[never]")) {
                splitter.block_pages = splitter.block_pages.min(pages);
                splitter.counters.push(size.join("stats/split_failed"));
            }
        }
        splitter
    }

    /// Cuts `runs` wherever a huge page may begin.
    fn blocks(&self, runs: Vec<Run>) -> Vec<Run> {
        let cut = |run: Run| {
            let firsts = run.first.0 - run.first.0 % self.block_pages..run.end.0;
            let block = move |first| Run::new(Page(first), self.block_pages).within(run);
            firsts.step_by(self.block_pages).map(block)
        };
        runs.into_iter().flat_map(cut).collect()
    }

    fn failures(&self) -> u64 {
        let machine = fs::read_to_string("/proc/vmstat").unwrap_or_default();
        let largest = machine.lines().find_map(|line| line.strip_prefix("thp_split_page_failed "));
        let smaller = self.counters.iter().filter_map(|path| fs::read_to_string(path).ok());
        let counts = smaller.chain(largest.map(str::to_owned));
        counts.filter_map(|count| count.trim().parse::<u64>().ok()).sum()
    }

    /// Tries to split whatever lies in `blocks`. True if some split failed meanwhile.
    fn resists(&self, blocks: &[Run]) -> bool {
        let before = self.failures();
        for part in blocks.iter().flat_map(|block| [block.take(1), block.skip(1)]) {
            // SAFETY: this advice changes no contents. Given for a part of a huge page, it splits it.
            let _ = unsafe { sys::madvise(part.extent(), libc::MADV_COLD) };
        }
        self.failures() != before
    }

    fn find_resisting(&self, blocks: &[Run], found: &mut Vec<Run>) {
        match blocks {
            [block] => found.extend((0..TRIES).all(|_| self.resists(blocks)).then_some(block)),
            _ if self.resists(blocks) => {
                let (low, high) = blocks.split_at(blocks.len() / 2);
                self.find_resisting(low, found);
                self.find_resisting(high, found);
            }
            _ => {}
        }
    }
}

/// The parts of `rest` whose pages are of this `kind`, and are not the shared page of zeros.
fn parts(pagemap: &File, mut rest: Run, kind: usize) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let mut found = [0_usize; 3];
        let (start, end) = (rest.first.address(), rest.end.address());
        let (vector, wanted) = (found.as_mut_ptr() as usize, kind | PAGE_IS_PFNZERO);
        let mut scan = [96, 0, start, end, 0, vector, 1, 0, PAGE_IS_PFNZERO, wanted, 0, kind];
        let args = [int(pagemap.as_raw_fd()), PAGEMAP_SCAN, scan.as_mut_ptr() as usize];
        // SAFETY: a `pm_scan_arg` that only reads page tables, and has room for one `page_region`.
        unsafe { sys::call(libc::SYS_ioctl, args) }.ok().filter(|&regions| regions == 1)?;
        let part = Run::covering(found[0], found[1] - found[0]);
        rest.first = part.end;
        Some(part)
    })
}
