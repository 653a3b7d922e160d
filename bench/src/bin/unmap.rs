//! Unmapping scattered pages with one `process_madvise` against one `madvise` each.

use farmem_bench::{Table, medians, ratio, seconds};
use farmem_uffd::{Extent, PAGE_BYTES, open_own_pidfd, sys, unmap};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const BATCH_SIZES: [u16; 4] = [4, 16, 64, 256];
const STRIDE_PAGES: usize = 3;
const RUNS: usize = 501;

fn scattered_pages(count: usize) -> Vec<Extent> {
    let start = sys::map_anonymous(count * STRIDE_PAGES * PAGE_BYTES).expect("address space");
    (0..count).map(|index| Extent::pages(start + index * STRIDE_PAGES * PAGE_BYTES, 1)).collect()
}

/// Fills the pages, and returns how long unmapping them takes.
fn unmap_seconds(pidfd: Option<BorrowedFd<'_>>, pages: &[Extent]) -> f64 {
    for page in pages {
        // SAFETY: the pages are ours, and hold nothing.
        unsafe { (page.start as *mut u8).write_volatile(1) };
    }
    // SAFETY: as above.
    seconds(|| assert_eq!(unsafe { unmap(pidfd, pages) }.done_extents, pages.len()))
}

fn measure(table: &mut Table, others: &str, pidfd: BorrowedFd<'_>) {
    for size in BATCH_SIZES {
        let pages = scattered_pages(size.into());
        let times = medians(RUNS, &[None, Some(pidfd)], |&pidfd| unmap_seconds(pidfd, &pages));
        let per_page = |time: f64| format!("{:.2}", time * 1e6 / f64::from(size));
        let gain = ratio(times[0], times[1]);
        table.row([others.into(), size.to_string(), per_page(times[0]), per_page(times[1]), gain]);
    }
}

/// Keeps the calling thread on the `nth` of the CPUs that it may use.
fn stay_on(nth: usize) {
    // SAFETY: a set is plain bits, and both calls get its true size.
    unsafe {
        let (mut allowed, mut chosen) = (std::mem::zeroed(), std::mem::zeroed());
        let bytes = size_of::<libc::cpu_set_t>();
        libc::sched_getaffinity(0, bytes, &raw mut allowed);
        let cpu = (0..bytes * 8).filter(|&cpu| libc::CPU_ISSET(cpu, &allowed)).nth(nth);
        libc::CPU_SET(cpu.expect("there are two CPUs"), &mut chosen);
        assert_eq!(libc::sched_setaffinity(0, bytes, &raw const chosen), 0);
    }
}

fn main() -> ExitCode {
    let pidfd = open_own_pidfd().expect("a pidfd");
    // SAFETY: the page is ours, and holds nothing.
    if unsafe { unmap(Some(pidfd.as_fd()), &scattered_pages(1)) }.vectored_extents == 0 {
        eprintln!("this kernel has no vectorized unmap\n  fix: see docs/kernel.md");
        return ExitCode::FAILURE;
    }
    assert!(
        std::thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1),
        "needs two CPUs"
    );
    let mut table =
        Table::new(["Second thread", "Batch", "madvise, µs/page", "Vectorized, µs/page", "Gain"]);
    measure(&mut table, "none", pidfd.as_fd());
    let running = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            stay_on(1);
            running.store(true, Relaxed);
            // No `pause`: a hypervisor may take it as leave to deschedule the CPU.
            while std::hint::black_box(&running).load(Relaxed) {}
        });
        stay_on(0);
        while !running.load(Relaxed) {
            std::thread::yield_now();
        }
        measure(&mut table, "running", pidfd.as_fd());
        running.store(false, Relaxed);
    });
    println!("{table}");
    ExitCode::SUCCESS
}
