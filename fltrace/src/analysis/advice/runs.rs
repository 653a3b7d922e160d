//! The runs of adjacent pages that an access walks, and how far a hint may read ahead of it.

use rustc_hash::FxHashMap;

use super::Event;

/// Larger windows save no more round trips, and take room from other pages.
const WINDOWS: [u64; 6] = [64, 31, 15, 7, 3, 1];
/// The runs are cut into this many phases, each of which must gain.
const PHASES: usize = 16;
/// A phase has enough runs for a stray one not to decide.
const LEAST_PHASE_RUNS: usize = 32;
/// Of the pages that a phase uses, read-ahead may fetch one in this many more in vain.
const WASTE_RATIO: u64 = 20;
/// Streams that one thread may interleave at one access.
const STREAMS: usize = 4;

#[derive(Clone, Copy, Debug)]
struct Run {
    last: i64,
    /// 1 or -1, and 0 while it has one page.
    direction: i64,
    pages: u64,
}

/// In the order in which they began.
fn runs(events: &[Event]) -> Vec<Run> {
    let (mut runs, mut open) = (Vec::<Run>::new(), FxHashMap::<_, Vec<usize>>::default());
    for event in events.iter().filter(|event| event.fault.is_miss()) {
        let (page, stride) = (event.fault.page(), i64::from(event.fault.stride));
        let absorbed = if stride.abs() == 1 { event.absorbed } else { 0 };
        let open = open.entry((event.process, event.fault.thread)).or_default();
        // A run may step over a page that is local.
        let continues = |&index: &usize| {
            let step = page - runs[index].last;
            (1..=2).contains(&step.abs()) && step * runs[index].direction >= 0
        };
        let index = match open.iter().rposition(continues) {
            Some(slot) => open.remove(slot),
            None => {
                runs.push(Run { last: page, direction: 0, pages: 0 });
                runs.len() - 1
            }
        };
        let run = &mut runs[index];
        run.direction = if absorbed > 0 { stride } else { (page - run.last).signum() };
        (run.last, run.pages) =
            (page + stride * i64::from(absorbed), run.pages + 1 + u64::from(absorbed));
        open.push(index);
        open.drain(..open.len().saturating_sub(STREAMS));
    }
    runs
}

/// The mean length of a run.
pub fn mean_pages(events: &[Event]) -> u64 {
    let runs = runs(events);
    runs.iter().map(|run| run.pages).sum::<u64>() / runs.len().max(1) as u64
}

pub fn is_sequential(events: &[Event]) -> bool {
    mean_pages(events) >= 2
}

/// The largest `rdahead` that wastes little in every phase; negative to go backward.
pub fn rdahead(events: &[Event]) -> i64 {
    let runs = runs(events);
    let direction =
        runs.iter().map(|run| run.direction * run.pages.cast_signed()).sum::<i64>().signum();
    let gains = |window: u64, phase: &[Run]| {
        let fetched = |run: &Run| match run.direction == direction {
            true => run.pages.next_multiple_of(window + 1),
            // Each page misses, and the first reads a whole window in vain.
            false => run.pages + window,
        };
        let used: u64 = phase.iter().map(|run| run.pages).sum();
        (phase.iter().map(fetched).sum::<u64>() - used) * WASTE_RATIO <= used
    };
    let phases = || runs.chunks(runs.len().div_ceil(PHASES).max(LEAST_PHASE_RUNS));
    let window = WINDOWS.into_iter().find(|&window| phases().all(|phase| gains(window, phase)));
    direction * window.unwrap_or(0).cast_signed()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::Fault;

    fn rdahead_of(pages: impl IntoIterator<Item = i64>) -> i64 {
        let faults: Vec<_> = pages.into_iter().map(|page| Fault::read(1000 + page)).collect();
        let event = |(index, fault)| Event { fault, absorbed: 0, process: 0, index };
        rdahead(&faults.iter().enumerate().map(event).collect::<Vec<_>>())
    }

    fn scattered(index: i64) -> i64 {
        index * index * 7919 % 100_003 * 16
    }

    #[test]
    fn reads_as_far_as_the_runs_go() {
        assert_eq!(rdahead_of(0..5000), 64);
        assert_eq!(rdahead_of((0..5000).rev()), -64);
        assert_eq!(rdahead_of((0..4000).map(|index| scattered(index / 4) + index % 4)), 3);
        assert_eq!(rdahead_of((0..4000).map(scattered)), 0);
    }

    #[test]
    fn a_short_random_phase_rules_out_read_ahead() {
        assert_eq!(rdahead_of((0..100_000).chain((0..500).map(scattered))), 0);
    }
}
