//! Each trap with what it counts for, for the outputs that keep times and threads apart.

use std::ops::AddAssign;

use crate::analysis::{Profile, stalled_ns};
use crate::trace::Fault;

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Those that trapped, and those that read-ahead absorbed.
    pub faults: u64,
    pub trapped: u64,
    pub stalled_ns: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.faults = self.faults.saturating_add(other.faults);
        self.trapped = self.trapped.saturating_add(other.trapped);
        self.stalled_ns = self.stalled_ns.saturating_add(other.stalled_ns);
    }
}

pub struct Event<'a> {
    pub pid: u32,
    pub fault: &'a Fault,
    /// An index into [`Profile::stacks`].
    pub stack: usize,
    pub totals: Totals,
}

/// The traps that have a stack. In a sampled trace, each also stands for those that have none.
pub fn events(profile: &Profile) -> impl Iterator<Item = Event<'_>> {
    let scale = u64::from(profile.trace.header.sample.max(1));
    profile.trace.processes.iter().zip(&profile.absorbed).flat_map(move |(process, absorbed)| {
        process.faults.iter().zip(absorbed).filter_map(move |(fault, &absorbed)| {
            Some(Event {
                pid: process.pid,
                fault,
                stack: fault.stack?,
                totals: Totals {
                    faults: scale * (1 + u64::from(absorbed)),
                    trapped: scale,
                    stalled_ns: scale * if fault.stalled_ns == 0 { 0 } else { stalled_ns(fault) },
                },
            })
        })
    })
}
