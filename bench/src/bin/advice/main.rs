//! What `fltrace` finds in real programs, and what its patch gains in one.

mod memcached;
mod survey;

use std::path::PathBuf;

use clap::Parser;

#[derive(Parser)]
#[command(about)]
enum Benchmark {
    /// Debian's memcached under Zipf load, before and after `fltrace apply` (needs apt's mirror)
    Memcached {
        /// Keep the source and the builds here, and use those that are there
        #[arg(long)]
        directory: Option<PathBuf>,
        /// Values of 512 bytes
        #[arg(long, default_value_t = 200_000)]
        keys: u64,
        /// Reads that are timed, after half as many that are not
        #[arg(long, default_value_t = 200_000)]
        requests: u64,
        /// Runs of each case; 0 only records, patches and builds
        #[arg(long, default_value_t = 3)]
        runs: usize,
    },
    /// The sites that take 95% of the faults of ten programs, with a tenth of their memory local
    Survey,
}

fn main() {
    let table = match Benchmark::parse() {
        Benchmark::Memcached { directory, keys, requests, runs } => {
            let scratch = farmem_tests::tempdir().expect("a temporary directory");
            let directory = std::path::absolute(directory.as_deref().unwrap_or(scratch.path()));
            memcached::compare(
                &directory.expect("a path"),
                memcached::Load { keys, requests },
                runs,
            )
        }
        Benchmark::Survey => survey::table(),
    };
    print!("{table}");
}
