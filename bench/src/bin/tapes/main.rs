//! Tapes against read-ahead, against no prefetching and against all-local memory.
//!
//! Each workload is recorded with one seed and run with another, over TCP at 20% local.

use clap::Parser;
use farmem_bench::{Table, interleaved, median, ratio};
use farmem_settings::size;
use farmem_tests::{Compile, Counter, Memserver, Outcome, Run, binary, repository, tempdir};
use std::path::Path;

const LOCAL_PERCENT: u64 = 20;
/// Each workload with its size: a matrix's side, a vector's length, or pages.
const WORKLOADS: [(&str, u32); 8] = [
    ("dot_prod", 16 << 20),
    ("mvmul", 5600),
    ("matmul", 2560),
    ("matmul_2", 2560),
    ("sparse_mul", 1800),
    ("np_matmul", 2560),
    ("np_fft", 1 << 22),
    ("random", 1 << 15),
];

#[derive(Parser)]
struct Options {
    /// The workloads to run [default: all]
    #[arg(value_parser = WORKLOADS.map(|(name, _)| name))]
    workloads: Vec<String>,
    /// How often each timed case runs
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// A Python that has numpy
    #[arg(long, default_value = "/usr/bin/python3")]
    python: String,
    /// Further flags for `farmem tape plan`, such as "--batch 100 --lookahead 400"
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    plan: String,
    /// Print only these tables
    #[arg(long, value_parser = ["times", "faults"])]
    only: Option<String>,
}

struct Tables {
    times: Table,
    faults: Table,
    costs: Table,
}

fn main() {
    let options = Options::parse();
    let server = Memserver::start("4G");
    let mut tables = Tables {
        times: Table::new([
            "workload",
            "memory",
            "all local",
            "read-ahead",
            "tape",
            "read-ahead / tape",
            "tape / all local",
        ]),
        faults: Table::new([
            "workload",
            "blocking, no prefetching",
            "blocking, tape",
            "fewer by",
            "fetched, LRU",
            "fetched, MIN",
            "MIN / LRU",
        ]),
        costs: Table::new(["workload", "time to record", "trace", "time to plan", "tape"]),
    };
    let mut chosen = WORKLOADS.to_vec();
    chosen.retain(|(name, _)| {
        options.workloads.is_empty() || options.workloads.iter().any(|wanted| wanted == name)
    });
    if chosen.iter().any(|(name, _)| name.starts_with("np_")) {
        let import = Run::new(&options.python).args(["-c", "import numpy"]).output();
        assert!(
            import.status.success(),
            "{} has no numpy; name another with --python",
            options.python
        );
    }
    for (name, size) in chosen {
        measure(name, &workload(name, size, &options), &server, &options, &mut tables);
    }
    println!("{}\n{}\n{}", tables.times, tables.faults, tables.costs);
}

/// The command, which lacks only its seed.
fn workload(name: &str, size: u32, options: &Options) -> Run {
    let sources = repository().join("bench/src/bin/tapes");
    let program = if name.starts_with("np_") {
        Run::new(&options.python)
            .arg(sources.join("numpy_kernels.py"))
            .env("OPENBLAS_NUM_THREADS", "1")
    } else {
        let flags = "-DNDEBUG -march=x86-64-v3 -fopenmp -isystem /usr/include/eigen3";
        Run::new(Compile::new(sources.join("kernels.cpp")).flags(flags.split(' ')).build())
    };
    program.args([name, &size.to_string()]).limit_s(600)
}

fn measure(name: &str, workload: &Run, server: &Memserver, options: &Options, tables: &mut Tables) {
    let directory = tempdir().expect("a temporary directory");
    let workload = workload.clone().dir(&directory);
    let native = workload.clone().arg("2");
    let peak = native.clone().wrapped_in(["time", "--format=%M"]).output();
    let memory =
        1024 * peak.assert_success().stderr.trim().parse::<u64>().expect("KiB from time(1)");
    let local = (memory * LOCAL_PERCENT / 100).to_string();

    let farmem = binary("farmem");
    // Transposing a sparse matrix writes to two pages for each of its rows at once.
    let microset = if name == "sparse_mul" { "--microset=4096" } else { "--microset=1024" };
    let record =
        [farmem.to_str().expect("a plain path"), "tape", "record", microset, "-o", "trace", "--"];
    let recorded = workload.arg("1").wrapped_in(record).output();
    let plan = |eviction| {
        let words =
            ["tape", "plan", "trace", "--local", &local, "--eviction", eviction, "-o", eviction];
        let planned = Run::new(&farmem)
            .args(words)
            .args(options.plan.split_whitespace())
            .dir(&directory)
            .output();
        seconds(planned.assert_success())
    };
    let (record_s, plan_s) = (seconds(recorded.assert_success()), plan("min"));
    let [trace, tape] = ["trace", "min"].map(|file| file_size(&directory.path().join(file)));
    tables.costs.row([name, &format!("{record_s:.2} s"), &trace, &format!("{plan_s:.3} s"), &tape]);

    let far = |flags: &[&str]| native.clone().local(&local).server(server.url()).flags(flags);
    let checked = |run: &Run| {
        let outcome = run.output();
        outcome.assert_same_as(&peak);
        outcome
    };
    let taped = far(&["--tape", "min"]);
    if options.only.as_deref() != Some("faults") {
        let cases = [native.clone(), far(&[]), taped.clone()];
        let samples = interleaved(options.runs, &cases, |run| seconds(&checked(run)));
        let [all_local, read_ahead, tape] = [0, 1, 2].map(|case| median(samples[case].clone()));
        let times = [all_local, read_ahead, tape].map(|time| format!("{time:.2} s"));
        let ratios = [ratio(read_ahead, tape), ratio(tape, all_local)];
        tables
            .times
            .row([name.to_owned(), size::display(memory)].into_iter().chain(times).chain(ratios));
    }
    if options.only.as_deref() != Some("times") {
        plan("lru");
        let [none, lru, min] = [far(&["--no-readahead"]), far(&["--tape", "lru"]), taped]
            .map(|run| checked(&run).stats());
        let [without, with] = [&none, &min].map(|stats| stats[Counter::FaultsBlocking]);
        let [lru, min] = [&lru, &min].map(|stats| stats[Counter::PagesFetched]);
        let fewer = without.checked_div(with).map_or("all".into(), |factor| format!("{factor}x"));
        let (with, without, share) =
            (with.to_string(), without.to_string(), ratio(min as f64, lru as f64));
        tables.faults.row([
            name,
            &without,
            &with,
            &fewer,
            &lru.to_string(),
            &min.to_string(),
            &share,
        ]);
    }
}

fn seconds(outcome: &Outcome) -> f64 {
    outcome.elapsed.as_secs_f64()
}

fn file_size(path: &Path) -> String {
    size::display(path.metadata().expect("the file was written").len())
}
