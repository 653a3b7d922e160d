//! Everything side by side: native, farmem unhinted, hinted and taped, and the kernel's own paging.

mod contention;
mod floor;
mod misses;
mod plot;
mod programs;
mod swap;
mod sweep;
mod system;
mod workloads;

use clap::{Parser, ValueEnum};
use programs::{Name, Program};
use std::path::PathBuf;
use system::System;

/// Runs farmem beside native programs, the kernel's paging and its floor, and prints Markdown
#[derive(Parser)]
struct Options {
    /// The parts to run; all by default
    parts: Vec<Part>,
    /// Only these programs
    #[arg(long, value_delimiter = ',')]
    programs: Vec<Name>,
    /// Only these systems, beside native; by default, all that this machine and user can run
    #[arg(long, value_delimiter = ',')]
    systems: Vec<System>,
    /// What farmem gets as --compress; by default, nothing
    #[arg(long, value_name = "METHOD")]
    compress: Option<String>,
    /// What the relay of farmem-net adds to each round trip
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 100)]
    delay_us: u64,
    /// Runs of each case; figures are medians
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The size of each program, as a percentage of the usual
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(2..=1000))]
    scale: u64,
    /// The points of the sweep, as percentages of each program's memory
    #[arg(long, value_delimiter = ',', default_value = "100,75,50,25,10",
          value_parser = clap::value_parser!(u8).range(1..=100))]
    local: Vec<u8>,
    /// Where the sweep draws its plot
    #[arg(long, value_name = "FILE", default_value = "sweep.svg")]
    plot: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Seven unmodified programs with a quarter of their memory local
    Workloads,
    /// Fetch, eviction, read-ahead and fault latency, beside the kernel's floor
    Misses,
    /// Two busy threads, and CPU hogs beside the program
    Contention,
    /// Time against local memory: unhinted, hinted and taped
    Sweep,
}

impl Options {
    /// Those of `candidates` that were asked for, made ready to run.
    fn programs<'a>(&'a self, candidates: &'a [Name]) -> impl Iterator<Item = Program> + 'a {
        let wanted = |name: &&Name| self.programs.is_empty() || self.programs.contains(name);
        candidates.iter().filter(wanted).map(|&name| Program::new(name, self.scale))
    }
}

/// A value's name on the command line.
fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is hidden").get_name().into()
}

fn main() {
    let mut options = Options::parse();
    let were_named = !options.systems.is_empty();
    if !were_named {
        options.systems = System::value_variants().into();
    }
    options.systems.retain(|system| {
        let Some(obstacle) = system.obstacle() else { return true };
        eprintln!("compare: no {} column: {obstacle}", name_of(system));
        if were_named {
            std::process::exit(1);
        }
        false
    });
    let parts = if options.parts.is_empty() { Part::value_variants() } else { &options.parts };
    for part in parts {
        let about = part.to_possible_value().and_then(|value| value.get_help().cloned());
        println!("## {}\n", about.expect("every part is described"));
        match part {
            Part::Workloads => workloads::run(&options),
            Part::Misses => misses::run(&options),
            Part::Contention => contention::run(&options),
            Part::Sweep => sweep::run(&options),
        }
    }
}
