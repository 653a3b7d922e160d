//! Fetching the pages of slabs that must go, because their server drains and no other can take them.
//!
//! Nothing says which page a slot holds. So each pass walks the page words for a group of such
//! slabs, and brings their far pages in as changed ones, which frees their slots. What a pass misses,
//! the next one finds. A group is small enough for the server to see steady progress.

use crate::kernel::Scope;
use crate::worker::{FetchRequest, Urgency, Worker};
use farmem_pages::{Page, Run, State};
use farmem_store::SlabId;
use std::time::{Duration, Instant};

/// The pages of one step, and the most steps and touched pages of one round.
const STEP_PAGES: usize = 1024;
const ROUND_STEPS: usize = 256;
const ROUND_PAGES: usize = 4096;
/// Between passes, which gives reads in flight and the releases time to end.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Evacuation {
    /// The sorted slabs of the pass under way, and how far it has got.
    pass: Option<(Vec<SlabId>, Page)>,
    ended_at: Option<Instant>,
}

impl Evacuation {
    /// Does a little, and says whether there was anything to do.
    pub fn step(&mut self, worker: &mut Worker, scope: Scope<'_>, now: Instant) -> bool {
        if self.pass.is_none() && self.ended_at.is_none_or(|at| now - at >= PAUSE) {
            self.pass = Some((worker.pager().ledger.slots.next_leaving(), Page(0)));
            worker.mark_dirty_in_each_shard(usize::MAX);
        }
        let Some((slabs, cursor)) = &mut self.pass else { return false };
        let (start, mut touched) = (*cursor, 0);
        for _ in 0..ROUND_STEPS {
            let Some((region, _)) = scope.regions.within(Run { first: *cursor, ..Run::ALL }).next()
            else {
                (self.pass, self.ended_at) = (None, Some(now));
                return true;
            };
            let step = region.take(STEP_PAGES);
            for run in far_runs(worker, step, slabs, &mut touched) {
                let request = FetchRequest {
                    urgency: Urgency::Ahead,
                    foreseen_write: true,
                    ..FetchRequest::default()
                };
                worker.bring(scope, run, request);
                let is_left = |&page: &Page| is_far_in(worker.table().state(page), slabs);
                if let Some(page) = run.pages().find(is_left) {
                    *cursor = page;
                    return page != start;
                }
            }
            *cursor = step.end;
            if touched >= ROUND_PAGES {
                break;
            }
        }
        true
    }
}

fn is_far_in(state: State, slabs: &[SlabId]) -> bool {
    matches!(state, State::Far { slot, .. } if slabs.binary_search(&slot.slab()).is_ok())
}

/// The pages of `run` that are far in `slabs`. It adds to the count of `touched` pages.
fn far_runs(worker: &Worker, run: Run, slabs: &[SlabId], touched: &mut usize) -> Vec<Run> {
    let mut runs = Vec::new();
    worker.table().for_each_touched(run, |page, word, state| {
        *touched += 1;
        // A marker keeps its slot until it is touched, which may be never.
        if let State::Fetching { slot, claim } = state
            && claim.marker
            && slabs.binary_search(&slot.slab()).is_ok()
        {
            let _ = word.revoke(claim, 0);
        }
        match runs.last_mut() {
            _ if !is_far_in(word.state(), slabs) => {}
            Some(Run { end, .. }) if *end == page => *end = page + 1,
            _ => runs.push(Run::new(page, 1)),
        }
    });
    runs
}
