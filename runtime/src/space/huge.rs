//! Transparent huge pages from before the pager started.
//!
//! `UFFDIO_MOVE` splits a huge page in order to take a part of it, and if a device has pinned that
//! page the kernel tries for ever. So they are split at the start, and those that resist stay local.

use crate::pages::{PAGE_BYTES, Run};
use farmem_uffd::sys::{self, int};
use std::fs::File;
use std::os::fd::AsRawFd;

const HUGE_PAGES: usize = (2 << 20) / PAGE_BYTES;
/// Linux 6.7, and so wherever there is a `UFFDIO_MOVE`.
const PAGEMAP_SCAN: usize = 0xC060_6610;
const PAGE_IS_PFNZERO: usize = 1 << 5;
const PAGE_IS_HUGE: usize = 1 << 6;

/// Splits the huge pages of `runs`, and gives those that could not be split.
pub fn split(runs: impl Iterator<Item = Run>) -> Vec<Run> {
    let Ok(pagemap) = File::open("/proc/self/pagemap") else { return Vec::new() };
    let huge: Vec<_> = runs.flat_map(|run| huge_parts(&pagemap, run)).collect();
    for page in huge.iter().flat_map(|run| run.pages().step_by(HUGE_PAGES)) {
        // SAFETY: this advice changes no contents. Given for a part of a huge page, it splits it.
        let _ = unsafe { sys::madvise(Run::new(page, 1).extent(), libc::MADV_COLD) };
    }
    huge.into_iter().flat_map(|run| huge_parts(&pagemap, run)).collect()
}

fn huge_parts(pagemap: &File, mut rest: Run) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let mut found = [0_usize; 3];
        let (start, end) = (rest.first.address(), rest.end.address());
        let (vector, wanted) = (found.as_mut_ptr() as usize, PAGE_IS_HUGE | PAGE_IS_PFNZERO);
        let mut scan =
            [96, 0, start, end, 0, vector, 1, 0, PAGE_IS_PFNZERO, wanted, 0, PAGE_IS_HUGE];
        let args = [int(pagemap.as_raw_fd()), PAGEMAP_SCAN, scan.as_mut_ptr() as usize];
        // SAFETY: a `pm_scan_arg` that only reads page tables, and has room for one `page_region`.
        unsafe { sys::call(libc::SYS_ioctl, args) }.ok().filter(|&regions| regions == 1)?;
        let part = Run::covering(found[0], found[1] - found[0]);
        rest.first = part.end;
        Some(part)
    })
}
