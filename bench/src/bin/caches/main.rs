//! Cache servers on far memory: memcached, `example-memcached` and Redis.
//! `docs/performance/caches.md` has the results.

mod snapshot;
mod zipf;

use clap::{Parser, ValueEnum};
use farmem_bench::relay;
use farmem_tests::{Memserver, Run};
use std::time::Duration;

const RELAY_DELAY: Duration = Duration::from_micros(100);

#[derive(Parser)]
#[command(about = "Cache servers on far memory")]
struct Options {
    /// The parts to run; all by default
    parts: Vec<Part>,
    /// Where the pages go
    #[arg(long, value_delimiter = ',', default_value = "tcp,relay")]
    stores: Vec<Store>,
    /// The percentages of a memcached server's memory that are local
    #[arg(long, value_delimiter = ',', default_value = "10", value_parser = clap::value_parser!(u64).range(1..=100))]
    local: Vec<u64>,
    #[arg(long, default_value_t = 500_000, value_parser = clap::value_parser!(u64).range(100_000..))]
    keys: u64,
    /// The reads that are timed in each run, after half as many as a warm-up
    #[arg(long, default_value_t = 400_000, value_parser = clap::value_parser!(u64).range(1..))]
    requests: u64,
    /// Runs of each case; tables give the median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Unmodified memcached under Zipf load
    Memcached,
    /// example-memcached under Zipf load
    Example,
    /// example-memcached without its hints, under Zipf load
    Unhinted,
    /// Redis's BGSAVE with half of its memory local
    Bgsave,
}

#[derive(Clone, Copy, ValueEnum)]
enum Store {
    /// The embedded store
    Embedded,
    /// A memory server over loopback TCP
    Tcp,
    /// The same through a relay that adds 100 µs
    Relay,
}

impl Store {
    /// The store's name, and `run` with its pages there. The server lasts as long as the result.
    fn serve(self, run: Run, bytes: u64) -> (&'static str, Run, Option<Memserver>) {
        let start = || Memserver::start(&(4 * bytes).to_string());
        match self {
            Self::Embedded => ("embedded", run, None),
            Self::Tcp => {
                let server = start();
                ("TCP", run.server(server.url()), Some(server))
            }
            Self::Relay => {
                let server = start();
                let url = relay::start(server.address(), RELAY_DELAY);
                ("100 µs relay", run.server(url), Some(server))
            }
        }
    }
}

/// The anonymous memory that a process holds.
fn resident_bytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("it is running");
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
    line.and_then(|kib| kib.trim().parse::<u64>().ok()).expect("a size") << 10
}

fn main() {
    let options = Options::parse();
    let parts = if options.parts.is_empty() { Part::value_variants() } else { &options.parts };
    for &part in parts {
        let table = if part == Part::Bgsave {
            snapshot::compare(&options)
        } else {
            zipf::compare(part, &options)
        };
        let about = part.to_possible_value().expect("no part is hidden");
        println!("{}\n\n{table}", about.get_help().expect("every part is described"));
    }
}
