//! Estimates the misses at larger budgets.
//!
//! A page that comes back after `d` other pages were brought in would have stayed in a budget of
//! more than `d` pages (Mattson's stack distance, taken over the misses). Smaller budgets cannot
//! be told from a trace, which holds none of the accesses that hit.

use rustc_hash::FxHashMap;

use crate::trace::{HintMiss, Kind, PAGE_SHIFT, Process, page_of};

/// Beyond this many page touches, only a share of the pages is followed.
const MAX_TOUCHES: u64 = 2_000_000;
const MIB_PAGES: u64 = 1 << (20 - PAGE_SHIFT);
const MAX_HINTED_PAGES: u64 = 1 << 18;

#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub local_bytes: u64,
    /// Pages that would be fetched from far memory.
    pub misses: u64,
    /// `misses` against those at the recorded budget.
    pub ratio: f64,
}

/// Pages that came in together.
struct Run {
    time_ns: u64,
    first: i64,
    stride: i64,
    pages: u64,
    /// `None` for a hint, which also covers pages that are local or untouched.
    far: Option<bool>,
}

/// From the recorded budget up to one that holds everything. Each process comes with the pages that
/// its faults absorbed.
pub fn estimate<'a>(
    processes: impl Iterator<Item = (&'a Process, &'a [u16])>,
    local_bytes: u64,
) -> Vec<Point> {
    let local_pages = (local_bytes >> PAGE_SHIFT).max(1);
    let runs: Vec<_> =
        processes.map(|(process, absorbed)| runs(process, absorbed, local_pages)).collect();
    let one_in =
        runs.iter().flatten().map(|run| run.pages).sum::<u64>().div_ceil(MAX_TOUCHES).max(1);
    let mut distances: Vec<u64> =
        runs.iter().flat_map(|runs| distances(runs, one_in, local_pages)).collect();
    distances.sort_unstable();
    let Some(&longest) = distances.last() else { return Vec::new() };
    let point = |pages: u64, missed: usize| Point {
        local_bytes: pages.saturating_mul(1 << PAGE_SHIFT),
        misses: missed as u64 * one_in,
        ratio: missed as f64 / distances.len() as f64,
    };
    // The pager keeps a reserve of free pages, which shows as misses at less than the budget.
    let enough = (longest + longest / 16).max(local_pages + 1).next_multiple_of(MIB_PAGES);
    let ladder = (0..40).flat_map(|doublings| {
        [3, 4].map(|halves| (local_pages.saturating_mul(1 << doublings) / 2).saturating_mul(halves))
    });
    let budgets = ladder.take_while(|&pages| pages < enough - enough / 16).chain([enough]);
    let larger = budgets.map(|pages| {
        point(pages, distances.len() - distances.partition_point(|&distance| distance < pages))
    });
    [point(local_pages, distances.len())].into_iter().chain(larger).collect()
}

fn runs(process: &Process, absorbed: &[u16], local_pages: u64) -> Vec<Run> {
    let faults = process.faults.iter().zip(absorbed).filter(|(fault, _)| fault.is_miss()).map(
        |(fault, &absorbed)| Run {
            time_ns: fault.time_ns,
            first: fault.page(),
            stride: fault.stride.into(),
            pages: 1 + u64::from(absorbed),
            far: Some(fault.kind != Kind::FirstTouch),
        },
    );
    let hinted = |miss: &HintMiss| Run {
        time_ns: miss.time_ns,
        first: page_of(miss.address) + if miss.rdahead < 0 { i64::from(miss.pages) - 1 } else { 0 },
        stride: if miss.rdahead < 0 { -1 } else { 1 },
        pages: (u64::from(miss.pages) + u64::from(miss.rdahead.unsigned_abs()))
            .min(local_pages / 2)
            .clamp(1, MAX_HINTED_PAGES),
        far: None,
    };
    let mut runs: Vec<_> = faults.chain(process.hint_misses.iter().map(hinted)).collect();
    runs.sort_by_key(|run| run.time_ns);
    runs
}

/// For each fetch of a followed page, the distinct pages that came in since it last did.
fn distances(runs: &[Run], one_in: u64, local_pages: u64) -> Vec<u64> {
    let followed = |page: i64| {
        (page.cast_unsigned().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).is_multiple_of(one_in)
    };
    let touches = runs.iter().flat_map(|run| {
        (0..run.pages.cast_signed()).map(|step| (run.first + step * run.stride, run.far))
    });
    let touches: Vec<_> = touches.filter(|&(page, _)| followed(page)).collect();
    let mut latest = Marks(vec![0; touches.len() + 1]);
    let mut last_touch = FxHashMap::default();
    let mut distances = Vec::new();
    for (now, (page, far)) in touches.into_iter().enumerate() {
        let known = last_touch.len() as u64;
        let before = last_touch.get(&page).copied();
        let distance = (known - before.map_or(0, |before| latest.up_to(before))) * one_in;
        if far.is_none() && before.is_some() && distance < local_pages / 2 {
            continue;
        }
        if far.unwrap_or(before.is_some()) {
            distances.push(distance);
        }
        before.inspect(|&before| latest.add(before, -1));
        latest.add(now, 1);
        last_touch.insert(page, now);
    }
    distances
}

/// A Fenwick tree over time, with a mark at each page's latest touch.
struct Marks(Vec<u32>);

impl Marks {
    fn add(&mut self, time: usize, change: i32) {
        let mut node = time + 1;
        while let Some(count) = self.0.get_mut(node) {
            *count = count.wrapping_add_signed(change);
            node += node & node.wrapping_neg();
        }
    }

    fn up_to(&self, time: usize) -> u64 {
        let nodes = std::iter::successors(Some(time + 1), |node| {
            Some(node & (node - 1)).filter(|&next| next > 0)
        });
        nodes.map(|node| u64::from(self.0[node])).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::trace::Fault;

    const PAGES: i64 = 8192;

    /// The faults of `accesses` in a FIFO memory, after a pass that touches every page.
    fn simulate(accesses: &[i64], budget_pages: u64) -> Process {
        let (mut queue, mut local) = (VecDeque::new(), rustc_hash::FxHashSet::default());
        let mut faults = Vec::new();
        for (page, kind) in (0..PAGES)
            .map(|page| (page, Kind::FirstTouch))
            .chain(accesses.iter().map(|&page| (page, Kind::Read)))
        {
            if local.insert(page) {
                faults.push(Fault { kind, ..Fault::read(page) });
                queue.push_back(page);
                if queue.len() as u64 > budget_pages {
                    local.remove(&queue.pop_front().unwrap());
                }
            }
        }
        Process { faults, ..Process::default() }
    }

    fn assert_predicts(accesses: &[i64], tolerance: f64) {
        let recorded = simulate(accesses, 1024);
        let curve = estimate(
            [(&recorded, &*vec![0; recorded.faults.len()])].into_iter(),
            1024 << PAGE_SHIFT,
        );
        assert!(curve.len() > 5 && curve[curve.len() - 1].misses == 0, "{curve:?}");
        for point in &curve {
            let real = simulate(accesses, point.local_bytes >> PAGE_SHIFT).faults.len() as f64
                - PAGES as f64;
            assert!(
                (real / curve[0].misses as f64 - point.ratio).abs() <= tolerance,
                "{real} against {point:?}"
            );
        }
    }

    fn random() -> impl Iterator<Item = i64> {
        let next =
            |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        std::iter::successors(Some(1), next)
            .map(|state| (state >> 33).cast_signed() % PAGES)
            .take(100_000)
    }

    #[test]
    fn predicts_a_simulated_memory() {
        assert_predicts(&random().collect::<Vec<_>>(), 0.02);
        assert_predicts(&(0..5 * PAGES).map(|step| step % PAGES).collect::<Vec<_>>(), 0.0);
        assert_predicts(
            &random().map(|page| page * page / PAGES * page / PAGES).collect::<Vec<_>>(),
            0.1,
        );
    }
}
