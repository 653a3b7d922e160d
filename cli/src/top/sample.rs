//! Readings of each program, and the rates between two of them.

use crate::programs::Program;
use farmem_settings::stats::Counter;
use farmem_settings::status::{Latencies, PoolStatus, Server, Status};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// One program at one moment.
pub(super) struct Sample {
    pub(super) program: Program,
    pub(super) budget_bytes: Option<u64>,
    pub(super) local_bytes: u64,
    pub(super) pager: Option<Reading>,
}

/// A pager's figures, and their change since the reading before.
pub(super) struct Reading {
    pub(super) far_bytes: u64,
    pub(super) locked_bytes: u64,
    pub(super) servers: Vec<Server>,
    pub(super) pool: PoolStatus,
    pub(super) latencies: Latencies,
    pub(super) recent_latencies: Latencies,
    totals: [u64; Counter::COUNT],
    earlier_totals: [u64; Counter::COUNT],
    interval: Duration,
}

impl Reading {
    fn take(status: &Status, earlier: Option<&Self>, interval: Duration) -> Self {
        let totals = Counter::ALL.map(|counter| status[counter].load(Relaxed));
        let latencies = status.latencies();
        Self {
            far_bytes: status.far_bytes.load(Relaxed),
            locked_bytes: status.locked_bytes.load(Relaxed),
            servers: status.servers(),
            pool: status.pool(),
            recent_latencies: latencies.since(earlier.map_or(&latencies, |it| &it.latencies)),
            latencies,
            totals,
            earlier_totals: earlier.map_or(totals, |earlier| earlier.totals),
            interval,
        }
    }

    pub(super) fn total(&self, counter: Counter) -> u64 {
        self.totals[counter as usize]
    }

    pub(super) fn per_second(&self, counter: Counter) -> u64 {
        let change = self.total(counter).saturating_sub(self.earlier_totals[counter as usize]);
        let rate = u128::from(change) * 1_000_000 / self.interval.as_micros().max(1);
        rate.try_into().unwrap_or(u64::MAX)
    }
}

/// The latest samples of all programs, or of one.
pub(super) struct Monitor {
    only: Option<u32>,
    samples: Vec<Sample>,
    taken: Instant,
}

impl Monitor {
    pub(super) fn new(only: Option<u32>) -> Self {
        let mut monitor = Self { only, samples: Vec::new(), taken: Instant::now() };
        monitor.refresh();
        monitor
    }

    pub(super) fn samples(&self) -> &[Sample] {
        &self.samples
    }

    pub(super) fn age(&self) -> Duration {
        self.taken.elapsed()
    }

    pub(super) fn refresh(&mut self) {
        let programs = match self.only {
            Some(pid) => Program::find(pid).into_iter().collect(),
            None => Program::all(),
        };
        let interval = std::mem::replace(&mut self.taken, Instant::now()).elapsed();
        let sample = |program: Program| {
            let earlier = self.samples.iter().find(|sample| sample.program.pid == program.pid);
            let earlier = earlier.and_then(|sample| sample.pager.as_ref());
            Sample {
                budget_bytes: program.budget_bytes(),
                local_bytes: program.local_bytes(),
                pager: program.status.as_deref().map(|it| Reading::take(it, earlier, interval)),
                program,
            }
        };
        self.samples = programs.into_iter().map(sample).collect();
    }
}
