//! The part of a run that a report is about.

use std::collections::BTreeSet;

use farmem_settings::Error;

use crate::trace::{Fault, Process, Trace};

const LISTED_THREADS: usize = 10;

#[derive(Debug, Default, clap::Args)]
pub struct Selection {
    /// Leave out the faults before this time, counted from the start of the recording
    #[arg(long, value_name = "SECONDS", value_parser = nanoseconds)]
    from: Option<u64>,
    /// Leave out the faults from this time on
    #[arg(long, value_name = "SECONDS", value_parser = nanoseconds)]
    to: Option<u64>,
    /// Keep only the faults of this thread; may be given again
    #[arg(long, value_name = "TID")]
    thread: Vec<u32>,
}

fn nanoseconds(text: &str) -> Result<u64, &'static str> {
    let time = text.parse().ok().and_then(|it| std::time::Duration::try_from_secs_f64(it).ok());
    let time = time.ok_or("give a number of seconds, such as 2.5")?;
    Ok(time.as_nanos().try_into().unwrap_or(u64::MAX))
}

impl Selection {
    pub fn check(&self) -> Result<(), Error> {
        match (self.from, self.to) {
            (Some(from), Some(to)) if from >= to => {
                Err(Error::new("--from is not before --to", "give the earlier time to --from"))
            }
            _ => Ok(()),
        }
    }

    pub fn is_whole(&self) -> bool {
        self.from.is_none() && self.to.is_none() && self.thread.is_empty()
    }

    pub fn holds(&self, fault: &Fault) -> bool {
        self.holds_time(fault.time_ns)
            && (self.thread.is_empty() || self.thread.contains(&fault.thread))
    }

    fn holds_time(&self, time_ns: u64) -> bool {
        self.from.is_none_or(|from| time_ns >= from) && self.to.is_none_or(|to| time_ns < to)
    }

    /// How much of a run of `duration_ns` it spans.
    pub fn duration_ns(&self, duration_ns: u64) -> u64 {
        self.to.map_or(duration_ns, |to| to.min(duration_ns)).saturating_sub(self.from.unwrap_or(0))
    }

    /// The pages that `trace` says were fetched in its time, by every thread.
    pub fn pages_fetched(&self, trace: &Trace) -> u64 {
        let own = |process: &Process| {
            let before = |end| process.fetched.iter().filter(|it| it.0 < end).map(|it| it.1).max();
            let [from, to] = [self.from.unwrap_or(0), self.to.unwrap_or(u64::MAX)].map(before);
            to.unwrap_or(0).saturating_sub(from.unwrap_or(0))
        };
        trace.processes.iter().map(own).fold(0, u64::saturating_add)
    }

    /// Drops the rest from `trace`, and from the numbers that go with its faults. A hint's miss has
    /// no thread, so none is kept for a thread.
    pub fn narrow(&self, trace: &mut Trace, absorbed: &mut [Vec<u16>]) {
        for (process, absorbed) in trace.processes.iter_mut().zip(absorbed) {
            let mut kept = process.faults.iter().map(|fault| self.holds(fault));
            absorbed.retain(|_| kept.next() == Some(true));
            process.faults.retain(|fault| self.holds(fault));
            process
                .hint_misses
                .retain(|miss| self.thread.is_empty() && self.holds_time(miss.time_ns));
        }
    }

    /// What `trace` does hold, if none of it is selected.
    pub fn warning(&self, trace: &Trace) -> Option<String> {
        let last_ns = trace.faults().map(|fault| fault.time_ns).max()?;
        trace.faults().all(|fault| !self.holds(fault)).then(|| {
            let threads = BTreeSet::from_iter(trace.faults().map(|fault| fault.thread));
            let threads: Vec<_> = threads.iter().take(LISTED_THREADS).map(u32::to_string).collect();
            format!(
                "no fault is in the selection\n  fix: the last is at {:.3} s, and threads that fault are {}",
                last_ns as f64 / 1e9,
                threads.join(", ")
            )
        })
    }
}
