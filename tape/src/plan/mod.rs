//! The planner: streams a trace through a simulation of the budget, and keeps only the misses.
//!
//! Each thread is planned alone, in its share of the budget less the pages that are fetched ahead
//! of it. There are three passes. One goes backward to find next uses; one learns which fetched
//! pages get written; one writes the tape.

mod cache;
mod next_use;
mod shares;

use crate::format::tape::{Action, Step, TapeWriter};
use crate::format::write_error;
use crate::{Access, PAGE_BYTES, Pace, Result, Thread, Trace};
use cache::{Cache, Touch};
use farmem_settings::Error;
use next_use::NextUses;
use shares::Demand;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::BufWriter;
use std::path::Path;

const PASSES: u64 = 3;
/// The pages fetched ahead take at most one part in this many of a thread's share.
const WINDOW_DIVISOR: usize = 4;

/// How the planner picks the page that leaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Eviction {
    /// Belady's MIN: the page whose next use is furthest away.
    #[default]
    Min,
    /// The least recently used page, as in 3PO.
    Lru,
}

/// What a tape is planned for.
#[derive(Clone, Copy, Debug)]
pub struct PlanOptions {
    /// The smallest budget that the tape is to run in.
    pub budget_bytes: u64,
    /// How victims are picked.
    pub eviction: Eviction,
    /// The pace. It is scaled down for a thread whose share is too small for it.
    pub pace: Pace,
}

impl PlanOptions {
    /// The default plan for a budget.
    pub fn new(budget_bytes: u64) -> Self {
        Self { budget_bytes, eviction: Eviction::Min, pace: Pace::DEFAULT }
    }

    /// The budget, less room for the pages that are not on the tape, and for the pager's own memory.
    fn planned_pages(&self) -> usize {
        let pages = usize::try_from(self.budget_bytes / PAGE_BYTES as u64).unwrap_or(usize::MAX);
        let (untaped, buffers) = (256 + pages / 32, (pages / 8).min(2048));
        pages - (pages / 3).min(untaped + buffers)
    }
}

/// What a plan expects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PlanSummary {
    /// Pages to read from far memory.
    pub fetches: u64,
    /// Pages to map that have no contents yet.
    pub first_touches: u64,
    /// If a thread has room for less than a microset: how many pages it has room for.
    pub cramped_pages: Option<usize>,
}

/// Plans `trace`, and puts the tape at `output` once it is whole.
///
/// `progress` hears how much work is done, and how much there is.
pub fn plan(
    trace: &Trace,
    options: &PlanOptions,
    output: &Path,
    mut progress: impl FnMut(u64, u64),
) -> Result<PlanSummary> {
    if !options.pace.is_valid() {
        let fix = format!("give a batch from 1, and both up to {} pages", Pace::MAX_PAGES);
        return Err(Error::new("the batch or the look-ahead is out of range", fix));
    }
    // Not the process id: in containers it repeats, and a killed planner leaves its file behind.
    let unique = RandomState::new().hash_one(());
    let partial = output.with_file_name(format!(".farmem-tape-{unique:016x}"));
    let (mut done, total) = (0, trace.accesses() * PASSES);
    let mut planner = Planner {
        trace,
        options,
        output,
        next_uses: NextUses::new(trace, &partial, output)?,
        progress: &mut |accesses| {
            done += accesses as u64;
            progress(done, total);
        },
        summary: PlanSummary::default(),
    };
    let failed = |error| write_error(output, &error);
    let file = File::create_new(&partial).map_err(failed)?;
    let written = planner.write(file).and_then(|()| fs::rename(&partial, output).map_err(failed));
    if written.is_err() {
        _ = fs::remove_file(&partial);
    }
    written.map(|()| planner.summary)
}

struct Planner<'a> {
    trace: &'a Trace,
    options: &'a PlanOptions,
    output: &'a Path,
    next_uses: NextUses,
    progress: &'a mut dyn FnMut(usize),
    summary: PlanSummary,
}

impl Planner<'_> {
    fn write(&mut self, file: File) -> Result<()> {
        let mut threads: BTreeMap<Thread, Vec<usize>> = BTreeMap::new();
        for (index, chunk) in self.trace.microsets.iter().enumerate() {
            threads.entry(chunk.thread).or_default().push(index);
        }
        let mut demands = Vec::new();
        for microsets in threads.values() {
            let pages = self.next_uses.scan(self.trace, microsets, self.progress)?;
            demands.push(Demand { pages, lifetime: microsets[0]..=microsets[microsets.len() - 1] });
        }
        let share = shares::largest_share(&demands, self.options.planned_pages());
        let pace = fitted(self.options.pace, share);

        let failed = |error| write_error(self.output, &error);
        let out = BufWriter::new(file);
        let mut tape =
            TapeWriter::new(out, self.trace, self.options.budget_bytes).map_err(failed)?;
        for ((&thread, microsets), demand) in threads.iter().zip(&demands) {
            let mut capacity = demand.pages;
            if capacity > share {
                capacity = share.saturating_sub(pace.window_pages()).max(1);
                if capacity < self.trace.microset_pages as usize {
                    self.summary.cramped_pages = Some(capacity);
                }
            }
            tape.start_track(thread, pace).map_err(failed)?;
            self.write_track(microsets, capacity, &mut |step| tape.push(step).map_err(failed))?;
        }
        tape.finish().map_err(failed)
    }

    fn write_track(
        &mut self,
        microsets: &[usize],
        capacity: usize,
        emit: &mut dyn FnMut(Step) -> Result<()>,
    ) -> Result<()> {
        // One bit for each miss: whether its page is written before it leaves.
        let mut written: Vec<u64> = Vec::new();
        self.simulate(microsets, capacity, |access, Touch { miss, .. }| {
            written.resize(written.len().max(miss / 64 + 1), 0);
            written[miss / 64] |= u64::from(access.written) << (miss % 64);
            Ok(())
        })?;

        let mut summary = self.summary;
        let mut cache =
            self.simulate(microsets, capacity, |Access { page, fresh, .. }, touch| {
                if let Some(page) = touch.evicted {
                    emit(Step { page, action: Action::Release })?;
                }
                if touch.missed {
                    *(if fresh { &mut summary.first_touches } else { &mut summary.fetches }) += 1;
                    let writes = written
                        .get(touch.miss / 64)
                        .is_some_and(|bits| bits >> (touch.miss % 64) & 1 == 1);
                    emit(Step { page, action: if writes { Action::Write } else { Action::Read } })?;
                }
                Ok(())
            })?;
        self.summary = summary;
        std::iter::from_fn(|| cache.evict())
            .try_for_each(|page| emit(Step { page, action: Action::Release }))
    }

    fn simulate(
        &mut self,
        microsets: &[usize],
        capacity: usize,
        mut each: impl FnMut(Access, Touch) -> Result<()>,
    ) -> Result<Cache> {
        let mut cache = Cache::new(self.options.eviction, capacity);
        for &index in microsets {
            let set = self.trace.read(index)?;
            for (&access, next_use) in set.iter().zip(self.next_uses.read(index, set.len())?) {
                each(access, cache.touch(access, next_use))?;
            }
            cache.end_microset();
            (self.progress)(set.len());
        }
        Ok(cache)
    }
}

/// Halves `pace` until it suits a share of `share_pages`.
fn fitted(mut pace: Pace, share_pages: usize) -> Pace {
    while pace.window_pages() > (share_pages / WINDOW_DIVISOR).max(1) {
        pace.batch_pages = pace.batch_pages.div_ceil(2);
        pace.lookahead_pages /= 2;
    }
    pace
}
