//! The ways to keep part of a program's memory elsewhere, and one checked measurement of each.

use crate::programs::Program;
use crate::swap;
use farmem_bench::{interleaved, median};
use farmem_tests::{Counter, Memserver, Run};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum System {
    /// The embedded store
    Farmem,
    /// A memserver over loopback
    FarmemTcp,
    /// This machine's swap, under a cgroup's memory limit
    Swap,
}

/// What a run needs beside itself, for as long as it lasts.
pub enum Support {
    Nothing,
    Server(Memserver),
    Limit(swap::Limit),
}

impl System {
    /// `run` on this system.
    pub fn host(self, run: &Run, local_bytes: u64) -> (Run, Support) {
        let under_farmem = run.clone().local(local_bytes.to_string());
        match self {
            Self::Farmem => (under_farmem, Support::Nothing),
            Self::FarmemTcp => {
                let server = Memserver::start("16G");
                (under_farmem.server(server.url()), Support::Server(server))
            }
            Self::Swap => {
                let limit = swap::Limit::new(local_bytes);
                (limit.apply(run.clone()), Support::Limit(limit))
            }
        }
    }
}

/// A variant of a program's command, on a system with a budget.
pub struct Case {
    pub system: System,
    pub local_bytes: u64,
    pub run: Run,
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    /// Of the program, its pager and its server.
    pub cpu_seconds: f64,
    pub pages_fetched: f64,
}

/// The median cost of the native program, and of each case. Every answer must be the native one.
pub fn measure(program: &Program, cases: &[Case], runs: u8) -> (Cost, Vec<Cost>) {
    let native = program.command(false);
    // This first run also warms the page cache.
    let expected = program.finish(&native).answer;
    let all: Vec<_> = [None].into_iter().chain(cases.iter().map(Some)).collect();
    let samples = interleaved(runs.into(), &all, |case| {
        let (run, support) = match case {
            Some(case) => case.system.host(&case.run, case.local_bytes),
            None => (native.clone(), Support::Nothing),
        };
        let finished = program.finish(&run);
        let outcome = &finished.outcome;
        assert!(finished.answer == expected, "the answer differs from the native one: {outcome}");
        let pages_fetched = match &support {
            Support::Limit(limit) => limit.pages_swapped_in(),
            _ => case.map_or(0, |_| outcome.stat(Counter::PagesFetched)),
        };
        let mut cpu_time = outcome.cpu_time;
        if let Support::Server(server) = support {
            server.process.signal(libc::SIGKILL);
            cpu_time += server.process.wait().cpu_time;
        }
        Cost {
            seconds: outcome.elapsed.as_secs_f64(),
            cpu_seconds: cpu_time.as_secs_f64(),
            pages_fetched: pages_fetched as f64,
        }
    });
    let mut costs = samples.iter().map(|costs| Cost {
        seconds: median(costs.iter().map(|cost| cost.seconds)),
        cpu_seconds: median(costs.iter().map(|cost| cost.cpu_seconds)),
        pages_fetched: median(costs.iter().map(|cost| cost.pages_fetched)),
    });
    (costs.next().expect("the native case"), costs.collect())
}

/// The unhinted program with a quarter of its memory local, on each of `systems`.
pub fn at_a_quarter(program: &Program, systems: &[System]) -> Vec<Case> {
    let (local_bytes, run) = (program.budget_bytes(25), program.command(false));
    systems.iter().map(|&system| Case { system, local_bytes, run: run.clone() }).collect()
}
