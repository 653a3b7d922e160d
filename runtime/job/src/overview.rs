//! How a job is going, for the summary, the statistics, `farmem top` and the metrics.

use crate::{Job, Source, history, unsigned};
use farmem_settings::stats::{Figure, StatsFile};

/// Bytes of pages in each tier, at the size that they have in the program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Places {
    /// In compressed RAM.
    pub compressed: u64,
    /// On servers, or in the embedded store.
    pub servers: u64,
    /// On the disk.
    pub disk: u64,
}

impl Places {
    pub(crate) fn to_array(self) -> [u64; 3] {
        [self.compressed, self.servers, self.disk]
    }

    fn from_array(bytes: [i64; 3]) -> Self {
        let [compressed, servers, disk] = bytes.map(unsigned);
        Self { compressed, servers, disk }
    }

    /// In all of them.
    pub fn total(self) -> u64 {
        self.to_array().iter().sum()
    }
}

/// A job at one moment. Sizes are in bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Overview {
    /// The limit and its source, unless the job has only budgets for its processes.
    pub limit: Option<(u64, Source)>,
    /// The RAM in use, the page cache aside.
    pub local: u64,
    /// The part of that which farmem cannot page.
    pub unpageable: u64,
    /// What is far.
    pub far: Places,
    /// What the members are charged.
    pub charged: u64,
    /// How many members there are.
    pub members: usize,
    /// The most memory that the job had, local and far together.
    pub peak_total: u64,
    /// The most of `local`.
    pub peak_local: u64,
    /// The most of `unpageable`.
    pub peak_unpageable: u64,
    /// The most of each part of `far`.
    pub peak_far: Places,
    /// The programs that started with the runtime in them.
    pub programs_managed: u64,
    /// The programs that started without it.
    pub programs_out_of_reach: u64,
    /// Whether it has been told that it is out of memory.
    pub has_run_out: bool,
    /// The faults that pagers have served.
    pub faults: u64,
    /// The time since the job began.
    pub elapsed_ms: u64,
    /// How much of that the processes that were paging waited, on average.
    pub stalled_ms: u64,
    /// The same as a share of the last quarter of a second.
    pub stalled_percent_now: u64,
    /// The limits at which the stalls would about halve, and about vanish. `None` without misses.
    pub better_limits: Option<(u64, u64)>,
}

impl Job {
    /// Reads the account. It changes nothing, so a tool outside the job may call it.
    pub fn overview(&self) -> Overview {
        let (header, history) = (self.header(), self.history());
        let get = |value: &crate::layout::Value| unsigned(value.get());
        let elapsed_ms = unsigned(history.started_ms.age_ms());
        let stalled_ms = history.stalled_ms.get() + history::stalled_in_window_ms(self);
        Overview {
            limit: self.limit(),
            local: get(&header.local),
            unpageable: get(&header.unpageable),
            far: Places::from_array(history::far_bytes(self)),
            charged: unsigned(self.members().map(crate::layout::Slot::charge).sum()),
            members: self.members().count(),
            peak_total: get(&history.peak_total),
            peak_local: get(&history.peak_local),
            peak_unpageable: get(&history.peak_unpageable),
            peak_far: Places::from_array(history.peak_far.each_ref().map(|peak| peak.get())),
            programs_managed: get(&history.programs_managed),
            programs_out_of_reach: get(&history.programs_out_of_reach),
            has_run_out: history.warned_of_exhaustion.is_set(),
            faults: get(&history.faults),
            elapsed_ms,
            stalled_ms: unsigned(stalled_ms).min(elapsed_ms),
            stalled_percent_now: get(&history.stalled_percent).min(100),
            better_limits: history::better_limits(history)
                .map(|(half, all)| (unsigned(half), unsigned(all))),
        }
    }

    /// Notes that one of the job's processes had this much in RAM, which a round may have missed.
    pub fn note_peak(&self, bytes: u64) {
        self.history().peak_total.raise(crate::signed(bytes));
        self.history().peak_local.raise(crate::signed(bytes));
    }
}

impl Overview {
    /// The share of its time that the job has stalled.
    pub fn stalled_percent(&self) -> u64 {
        (100 * self.stalled_ms + self.elapsed_ms / 2) / self.elapsed_ms.max(1)
    }

    /// The job's figures in the statistics.
    pub fn figures(&self) -> [(Figure, u64); 11] {
        let (half, all) = self.better_limits.unwrap_or_default();
        [
            (Figure::JobLimitBytes, self.limit.map_or(0, |(bytes, _)| bytes)),
            (Figure::JobPeakBytes, self.peak_total),
            (Figure::JobPeakLocalBytes, self.peak_local),
            (Figure::JobPeakUnpageableBytes, self.peak_unpageable),
            (Figure::JobPeakCompressedBytes, self.peak_far.compressed),
            (Figure::JobPeakServerBytes, self.peak_far.servers),
            (Figure::JobPeakDiskBytes, self.peak_far.disk),
            (Figure::JobElapsedMs, self.elapsed_ms),
            (Figure::JobStalledMs, self.stalled_ms),
            (Figure::JobHalfStallsLimitBytes, half),
            (Figure::JobNoStallsLimitBytes, all),
        ]
    }

    /// Brings a statistics file up to date.
    pub fn publish(&self, file: &StatsFile) {
        self.figures().into_iter().for_each(|(figure, value)| file.set_figure(figure, value));
    }
}
