//! What one thread's run shows of the pager's costs.

use crate::simulator::process::Setup;
use crate::simulator::replay::Recording;
use crate::simulator::scale;
use crate::simulator::solo::Solo;
use farmem_pages::PAGE_BYTES;
use farmem_settings::Policy;
use farmem_settings::stats::Counter;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it is the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: passed on to the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: passed on to the caller.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn faults_allocate_nothing_once_the_pager_is_warm() {
    for embedded in [false, true] {
        fastrand::seed(1);
        let mut setup = Setup::plain(6000, 2000);
        setup.store.embedded = embedded;
        let mut solo = Solo::new(setup);
        let (process, heap) = (solo.process, solo.process.heap);
        let mut work = || {
            for write in [true, false] {
                heap.pages().for_each(|page| solo.touch(1, page, write));
                for _ in 0..5000 {
                    solo.touch(
                        1,
                        heap.first + fastrand::usize(..heap.len()),
                        write && fastrand::bool(),
                    );
                }
            }
        };
        let passes = [(); 10].map(|()| {
            let (before, faults) = (ALLOCATIONS.get(), process.count(Counter::FaultsBlocking));
            work();
            assert!(process.count(Counter::FaultsBlocking) > faults + 5000);
            ALLOCATIONS.get() - before
        });
        // A vector still grows now and then, when more than ever before is in transit.
        let (cold, warm) = passes.split_at(3);
        assert!(cold[0] > 0 && warm.contains(&0), "embedded: {embedded}, {passes:?}");
        assert!(warm.iter().sum::<u64>() < 30, "embedded: {embedded}, {passes:?}");
    }
}

#[test]
fn a_recorded_program_gains_from_room_and_from_read_ahead() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/sort.trace");
    let recording = Recording::open(path.as_ref()).unwrap();
    let pages = recording.touched_pages;
    for policy in Policy::ALL {
        let [small, large, ample] =
            [pages / 4, pages * 3 / 4, pages * 2].map(|it| recording.replay(it, policy, false));
        let ahead = recording.replay(pages / 4, policy, true);
        assert!(small.faults > large.faults && large.faults > 0, "{small:?}, {large:?}");
        assert_eq!(small.faults, small.fetched_pages);
        assert!((1..small.fetched_pages).contains(&recording.fewest_fetches(pages / 4)));
        assert_eq!((ample.faults, ample.written_pages), (0, 0));
        assert!(ahead.faults < small.faults, "{ahead:?}, {small:?}");
    }
}

#[test]
fn pages_that_return_soon_stay_until_the_program_moves_on() {
    const HOT_PAGES: usize = 1200;
    let misses = |policy| {
        fastrand::seed(1);
        let mut solo = Solo::new(Setup { policy, readahead: false, ..Setup::plain(40_000, 2000) });
        let (process, heap) = (solo.process, solo.process.heap);
        heap.pages().for_each(|page| solo.touch(1, page, true));
        // Half of the accesses go to a hot set, which then moves. Each phase is measured once settled.
        [0, 0, HOT_PAGES, HOT_PAGES].map(|start| {
            let before = process.count(Counter::PagesFetched);
            for _ in 0..20_000 {
                solo.touch(1, heap.first + start + fastrand::usize(..HOT_PAGES), false);
                solo.touch(1, heap.first + fastrand::usize(..heap.len()), false);
            }
            process.count(Counter::PagesFetched) - before
        })
    };
    let (fifo, default) = (misses(Policy::Fifo), misses(Policy::default()));
    for phase in [1, 3] {
        assert!(default[phase] < fifo[phase] * 4 / 5, "{default:?} against {fifo:?}");
    }
}

#[test]
fn fresh_memory_pushes_out_pages_that_were_hot() {
    fastrand::seed(1);
    let mut solo = Solo::new(Setup { readahead: false, ..Setup::plain(12_000, 1000) });
    let (process, heap) = (solo.process, solo.process.heap);
    let (hot, cold, fresh) = (heap.take(256), heap.take(8000), heap.skip(8000));
    for _ in 0..20_000 {
        solo.touch(1, hot.first + fastrand::usize(..hot.len()), true);
        solo.touch(1, cold.first + fastrand::usize(..cold.len()), true);
    }
    let resident = || hot.pages().filter(|&page| process.pager.table().is_resident(page)).count();
    assert!(resident() > 200, "only {} hot pages are resident", resident());
    fresh.pages().for_each(|page| solo.touch(1, page, true));
    assert_eq!(resident(), 0);
}

/// `simulate scale` times the same run, up to a terabyte.
#[test]
fn a_large_heap_pages_in_a_small_budget_with_little_metadata() {
    let (heap_pages, budget_pages) = ((8 << 30) / PAGE_BYTES, (64 << 20) / PAGE_BYTES);
    let costs = scale::measure(heap_pages, budget_pages, 20_000);
    assert!(costs.far_bytes >= ((heap_pages - budget_pages) * PAGE_BYTES) as u64);
    assert!(costs.metadata_bytes < 9 * heap_pages as u64, "{} bytes", costs.metadata_bytes);
}
