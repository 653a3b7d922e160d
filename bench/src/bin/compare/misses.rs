//! The microbenchmarks of Eden's Figure 8, and the latency of a miss.

use crate::floor::Floor;
use crate::programs::compiled;
use crate::system::System;
use crate::{Options, name_of};
use farmem_bench::{Figures, Table, interleaved, ratio};
use farmem_tests::Run;

const USUAL_MIB: u64 = 128;
const SMALLEST_MIB: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Access {
    Fetch,
    Clean,
    Dirty,
    Random,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Help {
    /// Every page traps.
    Nothing,
    /// The system's own read-ahead.
    Adaptive,
    /// A hint that fetches this many pages.
    Hint(u32),
}

const ROWS: [(Access, Help); 15] = [
    (Access::Fetch, Help::Nothing),
    (Access::Fetch, Help::Hint(1)),
    (Access::Fetch, Help::Adaptive),
    (Access::Clean, Help::Nothing),
    (Access::Clean, Help::Hint(1)),
    (Access::Clean, Help::Hint(4)),
    (Access::Clean, Help::Hint(16)),
    (Access::Clean, Help::Hint(64)),
    (Access::Clean, Help::Adaptive),
    (Access::Dirty, Help::Nothing),
    (Access::Dirty, Help::Hint(1)),
    (Access::Dirty, Help::Hint(64)),
    (Access::Dirty, Help::Adaptive),
    (Access::Random, Help::Adaptive),
    (Access::Random, Help::Hint(1)),
];

#[derive(Clone, Copy)]
struct Case {
    system: System,
    access: Access,
    help: Help,
}

impl Case {
    fn measure(self, mib: u64, options: &Options) -> Figures {
        let read_ahead = if let Help::Hint(pages) = self.help { pages - 1 } else { 0 };
        let run = Run::new(compiled("misses.c"))
            .args([name_of(&self.access), mib.to_string(), read_ahead.to_string()])
            .args((!self.is_hinted()).then_some("--no-hints"))
            .flags((self.help != Help::Adaptive).then_some("--no-readahead"));
        let local_mib = if self.access == Access::Fetch { mib + mib / 4 } else { mib / 4 };
        let (run, _support) = self.system.host(&run, local_mib << 20, options);
        let figures = Figures::of(&run);
        let missed = self.system == System::Swap || figures["missed"] > 0.7;
        assert!(missed, "{} did not miss on most pages: {figures:?}", self.title());
        figures
    }

    fn is_hinted(self) -> bool {
        matches!(self.help, Help::Hint(_))
    }

    fn floor_ns(self, floor: &Floor) -> f64 {
        let pages = match self.help {
            Help::Hint(pages) => pages,
            Help::Adaptive if self.access != Access::Random => 64,
            _ => 1,
        };
        floor.page_ns(self.access, pages, !self.is_hinted(), self.system == System::FarmemTcp)
    }

    fn title(self) -> String {
        let access = match self.access {
            Access::Fetch => "Fetch only",
            Access::Clean => "Fetch, evict clean",
            Access::Dirty => "Fetch, evict dirty",
            Access::Random => "Random fetch, evict clean",
        };
        let help = match self.help {
            Help::Nothing => "unhinted, no read-ahead".into(),
            Help::Adaptive => "unhinted".into(),
            Help::Hint(1) => "hinted".into(),
            Help::Hint(pages) => format!("hinted, rdahead {}", pages - 1),
        };
        format!("{}: {access}; {help}", name_of(&self.system))
    }
}

pub fn microseconds(ns: f64) -> String {
    format!("{:.2}", ns / 1e3)
}

pub fn run(options: &Options) {
    let mib = (USUAL_MIB * options.scale / 100).max(SMALLEST_MIB);
    let rows = |&system| ROWS.map(|(access, help)| Case { system, access, help });
    let has_floor = |it: &&System| matches!(it, System::Farmem | System::FarmemTcp | System::Swap);
    let cases = options.systems.iter().filter(has_floor).flat_map(rows);
    let cases: Vec<_> =
        cases.filter(|case| case.system != System::Swap || case.help == Help::Adaptive).collect();
    let with_floor: Vec<_> = [None].into_iter().chain(cases.iter().map(Some)).collect();
    let samples = interleaved(options.runs.into(), &with_floor, |case| match case {
        Some(case) => case.measure(mib, options),
        None => Figures::of(&Run::new(compiled("floor.c")).arg(mib.to_string())),
    });
    let floor = Floor(Figures::median(&samples[0]));

    let mut costs = Table::new(["A page", "µs", "CPU µs", "Floor µs", "Against floor"]);
    let mut latencies = Table::new(["Latency of a miss", "p50 µs", "p99 µs"]);
    let mut add_latency = |title: String, figures: &Figures, prefix: &str| {
        let cells = ["p50", "p99"].map(|name| microseconds(figures[&format!("{prefix}{name}")]));
        latencies.row([title].into_iter().chain(cells));
    };
    for (case, runs) in cases.iter().zip(&samples[1..]) {
        let (figures, floor_ns) = (Figures::median(runs), case.floor_ns(&floor));
        let cells = [figures["page"], figures["cpu"], floor_ns].map(microseconds);
        costs
            .row([case.title()].into_iter().chain(cells).chain([ratio(figures["page"], floor_ns)]));
        if case.access == Access::Random {
            add_latency(case.title(), &figures, "");
        }
    }
    add_latency("Floor: handler on the faulter's CPU".into(), &floor.0, "fault-nearby-");
    add_latency("Floor: handler asleep on another CPU".into(), &floor.0, "fault-elsewhere-");
    println!("{costs}\n{latencies}\n{}", floor.table());
}
