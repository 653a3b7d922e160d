//! What runahead gains and costs.

mod latency;
mod programs;

use clap::{Parser, ValueEnum};
use farmem_bench::{Table, geometric_mean, interleaved, median, ratio, relay};
use farmem_tests::{Counter, Memserver, Run};
use programs::Program;
use std::path::PathBuf;
use std::time::Duration;

/// Runs programs with and without runahead, and prints Markdown
#[derive(Parser)]
struct Options {
    /// The parts to run; both by default
    parts: Vec<Part>,
    /// Only these programs
    #[arg(long, value_delimiter = ',')]
    programs: Vec<Program>,
    /// Only these stores
    #[arg(long, value_delimiter = ',')]
    stores: Vec<Store>,
    /// Runs of each case; figures are medians
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The size of each program, as a percentage of the usual
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(2..=1000))]
    scale: u64,
    /// Where the plot of latency goes
    #[arg(long, value_name = "FILE", default_value = "latency.svg")]
    plot: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Eight programs whose misses follow no pattern, with a quarter of their memory local
    Programs,
    /// Time against added latency: read-ahead, runahead, hints and a tape
    Latency,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Store {
    /// The embedded store
    Embedded,
    /// A memserver over loopback
    Tcp,
    /// The same, encrypted, behind a relay that adds 100 µs
    Relay,
}

struct Cost {
    seconds: f64,
    blocking_faults: f64,
    pages_fetched: f64,
}

/// The median seconds of `native`, and the median cost of each run, whose output must be the same.
fn timed(native: &Run, runs: &[Run], rounds: u8) -> (f64, Vec<Cost>) {
    let expected = native.output();
    let all: Vec<_> = [native].into_iter().chain(runs).collect();
    let samples = interleaved(rounds.into(), &all, |run| run.output());
    let seconds = |at: usize| median(samples[at].iter().map(|it| it.elapsed.as_secs_f64()));
    let count = |at: usize, counter| {
        median(samples[at].iter().map(|it| it.assert_same_as(&expected).stat(counter) as f64))
    };
    let cost = |at| Cost {
        seconds: seconds(at),
        blocking_faults: count(at, Counter::FaultsBlocking),
        pages_fetched: count(at, Counter::PagesFetched),
    };
    (seconds(0), (1..all.len()).map(cost).collect())
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}

fn compare_programs(options: &Options) {
    let server = Memserver::start("16G");
    let relay = relay::start(server.address(), Duration::from_micros(100));
    let mut table =
        Table::new(["Program", "Store", "Without", "With", "Blocking faults", "Pages fetched"]);
    for &store in or_all(&options.stores) {
        let mut slowdowns = [Vec::new(), Vec::new()];
        for &program in or_all(&options.programs) {
            let (native, local_mib) = program.at(options.scale);
            let run = native.clone().local(format!("{local_mib}M"));
            let run = match store {
                Store::Embedded => run,
                Store::Tcp => run.server(server.url()),
                Store::Relay => run.server(&relay).env("FARMEM_ENCRYPT", "on"),
            };
            let (native, costs) =
                timed(&native, &[run.clone().flags(["--no-runahead"]), run], options.runs);
            let (without, with) = (&costs[0], &costs[1]);
            slowdowns
                .iter_mut()
                .zip(&costs)
                .for_each(|(all, cost)| all.push(cost.seconds / native));
            table.row([
                format!("{program:?}"),
                format!("{store:?}"),
                ratio(without.seconds, native),
                ratio(with.seconds, native),
                format!("{:.0} to {:.0}", without.blocking_faults, with.blocking_faults),
                format!("{:+.0}%", 100.0 * (with.pages_fetched / without.pages_fetched - 1.0)),
            ]);
        }
        let [without, with] = slowdowns.map(|all| ratio(geometric_mean(all), 1.0));
        table.row([
            "Geometric mean".into(),
            format!("{store:?}"),
            without,
            with,
            "".into(),
            "".into(),
        ]);
    }
    println!("{table}");
}

fn main() {
    let options = Options::parse();
    for part in or_all(&options.parts) {
        match part {
            Part::Programs => compare_programs(&options),
            Part::Latency => latency::run(&options),
        }
    }
}
