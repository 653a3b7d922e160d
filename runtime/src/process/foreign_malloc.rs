//! Living with an executable that defines `malloc` itself, as `rustc` and many databases do.
//!
//! Its heap is managed like any other mapping, but glibc's own records then lie in it too. Two things
//! follow. The pager's threads must start without calling that allocator, which may be locked: the
//! pager starts inside its `mmap`, and in a child before its fork handler. And the records that glibc
//! touches during a fork must be made resident first.

use super::report;
use crate::address_space::{self, PAGES};
use crate::glibc::loader;
use farmem_pages::regions::Regions;
use farmem_pages::{Page, Run, State};
use farmem_uffd::sys;

/// No record that matters is larger. The largest is a link map.
const RECORD_BYTES: usize = 2048;

/// The managed memory that glibc's static data points to, and the link maps.
pub fn glibcs_records() -> Vec<Run> {
    let mut addresses = loader::record_addresses();
    if addresses.is_empty() {
        return Vec::new();
    }
    let space = address_space::read();
    addresses.retain(|&address| space.regions.find(Page::of(address)).is_some());
    addresses.into_iter().map(|address| Run::covering(address, RECORD_BYTES)).collect()
}

/// Ends a new child if glibc touched a far page all the same, which the kernel filled with zeros.
pub fn check_child(regions: &Regions) {
    if !loader::is_diverted() {
        return;
    }
    let (mut window, mut present) = (Run::EMPTY, [0_u8; 4096]);
    for (region, _) in regions.within(Run::ALL).filter(|(_, traits)| !traits.dont_fork) {
        PAGES.for_each_touched(region, |page, _, state| {
            if !matches!(state, State::Far { .. } | State::Fetching { .. }) {
                return;
            }
            if !window.contains(page) {
                window = Run { first: page, end: region.end }.take(present.len());
                if sys::find_present(window.extent(), &mut present).is_err() {
                    present.fill(0);
                }
            }
            if present[page.0 - window.first.0] == 1 {
                report::fatal(
                    "during fork, glibc used a far page of the program's own malloc\n  \
                     fix: link the program against the system's malloc or libjemalloc.so",
                );
            }
        });
    }
}
