//! What the kernel alone charges to bring a page in and push one out, with no pager around it.

use std::os::fd::AsFd;

use farmem_bench::seconds;
use farmem_uffd::{Extent, PAGE_BYTES, Uffd, Wake, sys};

const PAGES: usize = 16384;
const RESIDENT_PAGES: usize = 2048;
const BATCH_PAGES: usize = 64;
/// Odd, so that multiples of it visit every run.
const SCATTER: usize = 6361;

pub struct Pattern {
    /// Also the arguments of `hint_time`.
    pub name: &'static str,
    run_pages: usize,
    write: bool,
}

pub const PATTERNS: [Pattern; 4] = [
    Pattern { name: "random read", run_pages: 1, write: false },
    Pattern { name: "random write", run_pages: 1, write: true },
    Pattern { name: "stream read", run_pages: BATCH_PAGES, write: false },
    Pattern { name: "stream write", run_pages: BATCH_PAGES, write: true },
];

fn map() -> Extent {
    Extent::pages(sys::map_anonymous(PAGES * PAGE_BYTES).expect("room for a mapping"), PAGES)
}

/// The time for one page: `UFFDIO_COPY` from a store in memory, and its share of a vectored unmap. A
/// written page is also write-protected and copied back.
pub fn page_s(pattern: &Pattern) -> f64 {
    let descriptor = farmem_uffd::open(None).expect("a userfaultfd");
    let (uffd, pidfd) = (Uffd::new(descriptor.as_fd()), farmem_uffd::open_own_pidfd().ok());
    let (region, store) = (map(), map());
    uffd.register(region).expect("a new mapping registers");
    // SAFETY: the mapping is ours.
    unsafe { (store.start as *mut u8).write_bytes(1, store.bytes) };
    let stored = |run: &Extent| store.start + (run.start - region.start);
    let run_at = |step| {
        let page = step * SCATTER * pattern.run_pages % PAGES;
        Extent::pages(region.start + page * PAGE_BYTES, pattern.run_pages)
    };
    let runs: Vec<_> = (0..PAGES / pattern.run_pages).map(run_at).collect();
    let batches: Vec<_> = runs.chunks(BATCH_PAGES / pattern.run_pages).collect();
    let fetch = |batch: &[Extent]| {
        for run in batch {
            // SAFETY: both mappings are ours, and only this function reads them.
            unsafe {
                uffd.copy(*run, stored(run), !pattern.write, Wake::Later).expect("a missing run")
            }
        }
    };
    let evict = |batch: &[Extent]| {
        for run in batch.iter().filter(|_| pattern.write) {
            uffd.protect(*run).expect("a registered run");
            // SAFETY: the run is mapped, and the store is as long as the region.
            unsafe { (stored(run) as *mut u8).copy_from(run.start as *const u8, run.bytes) };
        }
        // SAFETY: nothing reads these pages before they are fetched again.
        unsafe { farmem_uffd::unmap(pidfd.as_ref().map(AsFd::as_fd), batch) };
    };
    let (first, rest) = batches.split_at(RESIDENT_PAGES / BATCH_PAGES);
    first.iter().for_each(|batch| fetch(batch));
    let cycle = || {
        for (new, old) in rest.iter().chain(first).zip(&batches) {
            evict(old);
            fetch(new);
        }
    };
    cycle();
    let elapsed_s = seconds(cycle);
    for mapping in [region, store] {
        // SAFETY: nothing uses it again.
        unsafe { sys::munmap(mapping) }.expect("our own mapping");
    }
    elapsed_s / PAGES as f64
}
