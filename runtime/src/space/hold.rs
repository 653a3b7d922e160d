//! Keeping pages local for a while, for an access that cannot wait for a fault to be served.
//!
//! The caller is shielded, and holds no lock.

use super::write;
use crate::address_space::PAGES;
use farmem_pages::{Run, State};
use farmem_uffd::sys;
use std::time::{Duration, Instant};

/// How long a fetch that no fault waits for may go without progress.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL_PERIOD: Duration = Duration::from_micros(50);
const STEP_PAGES: usize = 64;

/// While this lives, no managed page of its run leaves.
pub(super) struct Hold(Run);

impl Hold {
    pub fn new(run: Run) -> Self {
        write().update(run, |traits| traits.holds = traits.holds.saturating_add(1));
        Self(run)
    }

    /// Brings in the far pages, whatever their protection. False if it could not.
    pub fn fetch_far(&self) -> bool {
        let space = write();
        let far = runs_where(self.0, is_far);
        drop(space);
        far.into_iter().all(bring)
    }

    /// The same, and maps the pages that were never touched too.
    pub fn fetch_all(&self) -> bool {
        let space = write();
        let paged = |(part, traits): (Run, super::Traits)| {
            (space.pager().is_some() && !traits.guard).then_some(part)
        };
        let parts: Vec<_> = space.regions.within(self.0).filter_map(paged).collect();
        drop(space);
        parts.into_iter().all(bring)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        write().update(self.0, |traits| traits.holds = traits.holds.saturating_sub(1));
    }
}

/// Whether a page's contents are elsewhere, or on their way.
pub(super) fn is_far(state: State) -> bool {
    !matches!(state, State::Resident { .. } | State::Foreign)
}

/// The touched pages of `run` whose state passes `test`. The caller holds the write lock.
pub(super) fn runs_where(run: Run, test: impl Fn(State) -> bool) -> Vec<Run> {
    let mut runs = Vec::new();
    PAGES.for_each_touched(run, |page, _, state| match runs.last_mut() {
        _ if !test(state) => {}
        Some(Run { end, .. }) if *end == page => *end = page + 1,
        _ => runs.push(Run::new(page, 1)),
    });
    runs
}

fn bring(mut rest: Run) -> bool {
    // SAFETY: this changes no contents.
    if unsafe { sys::madvise(rest.extent(), libc::MADV_POPULATE_READ) }.is_ok() {
        return true;
    }
    // No access of ours reaches a page that cannot be read, so the pager is asked for it.
    let mut progressed_at = Instant::now();
    while !rest.is_empty() && progressed_at.elapsed() < PATIENCE {
        let is_awaited =
            |&page: &_| !PAGES.is_resident(page) && super::read().regions.find(page).is_some();
        let done = rest.take(STEP_PAGES).pages().take_while(|page| !is_awaited(page)).count();
        if done > 0 {
            (rest, progressed_at) = (rest.skip(done), Instant::now());
        } else {
            crate::hinted::bring_ahead([rest.take(STEP_PAGES)].into_iter());
            std::thread::sleep(POLL_PERIOD);
        }
    }
    rest.is_empty()
}
