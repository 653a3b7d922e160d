//! Infers how a site walks through memory, from the addresses of its faults.

use std::fmt;

use rustc_hash::FxHashMap;

use crate::trace::Fault;

/// Streams that one thread may interleave at one site, as in `a[i] = b[i] + c[i]`.
const STREAMS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Runs of adjacent pages, of this mean length.
    Forward(u64),
    Backward(u64),
    /// Steps of this many pages.
    Strided(i64),
    Random,
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Forward(pages) => write!(f, "forward, in runs of {pages} pages"),
            Self::Backward(pages) => write!(f, "backward, in runs of {pages} pages"),
            Self::Strided(pages) => write!(f, "in strides of {pages} pages"),
            Self::Random => f.write_str("random"),
        }
    }
}

#[derive(Default)]
struct Thread {
    /// The last page of each stream, the latest first.
    ends: [i64; STREAMS],
    step: i64,
}

/// The steps between the faults of one site.
#[derive(Default)]
pub struct Steps {
    threads: FxHashMap<u32, Thread>,
    pages: u64,
    /// Pages by the step that led to them.
    by_step: FxHashMap<i64, u64>,
}

impl Steps {
    /// Adds a fault and the pages that its read-ahead `absorbed`. One fault in `sample` is added.
    pub fn add(&mut self, fault: &Fault, absorbed: u16, sample: u32) {
        let thread = self.threads.entry(fault.thread).or_default();
        let (page, stride) = (fault.page(), i64::from(fault.stride));
        // A run may step over a page that is local, and over faults that were not sampled.
        let near = thread
            .ends
            .iter()
            .position(|end| (1..=2 * i64::from(sample)).contains(&(page - end).abs()));
        let step = page - thread.ends[near.unwrap_or(0)];
        let regular = match near {
            _ if absorbed > 0 && (sample > 1 || near.is_some()) => Some(stride),
            Some(_) => Some(step.signum()),
            None => (step != 0 && (step == thread.step || step == stride)).then_some(step),
        };
        thread.step = step;
        thread.ends[..=near.unwrap_or(STREAMS - 1)].rotate_right(1);
        thread.ends[0] = page + stride * i64::from(absorbed);
        self.pages += 1 + u64::from(absorbed);
        for (step, pages) in regular
            .map(|step| (step, 1))
            .into_iter()
            .chain((absorbed > 0).then_some((stride, absorbed)))
        {
            *self.by_step.entry(step).or_default() += u64::from(pages);
        }
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn pattern(&self) -> Pattern {
        let commonest = self.by_step.iter().max_by_key(|&(step, pages)| (pages, step));
        // Runs of two pages make half of the steps regular; leave some room below that.
        let Some((&step, &pages)) = commonest.filter(|&(_, pages)| pages * 5 >= self.pages * 2)
        else {
            return Pattern::Random;
        };
        let runs = (self.pages - pages).max(1);
        let run_pages = (self.pages + runs / 2) / runs;
        match step {
            1 => Pattern::Forward(run_pages),
            -1 => Pattern::Backward(run_pages),
            _ => Pattern::Strided(step),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(pages: impl IntoIterator<Item = i64>) -> Pattern {
        let mut steps = Steps::default();
        pages.into_iter().for_each(|page| steps.add(&Fault::read(1000 + page), 0, 1));
        steps.pattern()
    }

    fn scattered(index: i64) -> i64 {
        index * index * 7919 % 100_003
    }

    #[test]
    fn tells_the_patterns_apart() {
        assert_eq!(pattern(0..500), Pattern::Forward(500));
        assert_eq!(pattern((0..500).rev()), Pattern::Backward(500));
        assert_eq!(pattern((0..500).map(|index| index * 7)), Pattern::Strided(7));
        assert_eq!(pattern((0..500).map(scattered)), Pattern::Random);
    }

    #[test]
    fn measures_short_and_interleaved_runs() {
        assert_eq!(
            pattern((0..800).map(|index| scattered(index / 8) * 16 + index % 8)),
            Pattern::Forward(8)
        );
        assert_eq!(
            pattern((0..900).map(|index| index % 3 * 10_000 + index / 3)),
            Pattern::Forward(300)
        );
    }

    #[test]
    fn sees_through_read_ahead() {
        let mut steps = Steps::default();
        for window in 0..10 {
            steps.add(&Fault { ahead: 15, stride: 1, ..Fault::read(1000 + window * 16) }, 15, 1);
        }
        assert_eq!(steps.pattern(), Pattern::Forward(160));
    }
}
