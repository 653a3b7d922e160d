//! What a page costs the pager in a heap of a given size.

use super::process::Setup;
use super::solo::Solo;
use farmem_pages::{Page, Run};
use farmem_settings::stats::Counter;
use farmem_sys::thread;
use farmem_uffd::Features;

/// The time is this thread's CPU time, and includes the fakes'.
pub struct Costs {
    /// For each page, to write the whole heap once.
    pub fill_ns: f64,
    /// For each page, to read a part of it in order.
    pub scan_ns: f64,
    /// For each access, to read and write at random.
    pub random_ns: f64,
    pub metadata_bytes: u64,
    pub far_bytes: u64,
}

fn time_ns(solo: &mut Solo, accesses: impl Iterator<Item = (Page, bool)>) -> f64 {
    let clock = || thread::cpu_time(thread::current_id());
    let began = clock();
    let count = accesses.map(|(page, write)| solo.touch(1, page, write)).count();
    (clock() - began).as_secs_f64() * 1e9 / count as f64
}

/// Fills a heap, and then makes `accesses` accesses of each kind.
pub fn measure(heap_pages: usize, budget_pages: usize, accesses: usize) -> Costs {
    fastrand::seed(0);
    // Without moves the pager clears no real frame, which would take longer than all the rest.
    let features = Features { process_madvise: true, ..Features::default() };
    let solo = &mut Solo::new(Setup { features, ..Setup::plain(heap_pages, budget_pages) });
    let heap: Run = solo.process.heap;
    let anywhere = || (heap.first + fastrand::usize(..heap_pages), fastrand::bool());
    Costs {
        fill_ns: time_ns(solo, heap.pages().map(|page| (page, true))),
        scan_ns: time_ns(solo, heap.take(accesses).pages().map(|page| (page, false))),
        random_ns: time_ns(solo, std::iter::repeat_with(anywhere).take(accesses)),
        metadata_bytes: solo.process.count(Counter::PeakMetadataBytes),
        far_bytes: solo.process.count(Counter::PeakFarBytes),
    }
}
