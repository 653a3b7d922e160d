//! How trapped faults scale: with threads, after Figure 8 of the Eden paper, and with the size of the heap.

use clap::{Parser, ValueEnum};
use farmem_bench::{Figures, Table, interleaved, ratio};
use farmem_tests::{Compile, Counter, Memserver, Run, repository};
use std::path::PathBuf;

/// Times dependent misses on more and more threads, and a page of a larger and larger heap
#[derive(Parser)]
struct Options {
    /// The parts to run
    #[arg(default_value = "threads")]
    parts: Vec<Part>,
    /// Runs of each case; figures are medians
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// The reads that the threads share
    #[arg(long, default_value_t = 60_000)]
    reads: u64,
    /// The sizes of the heaps, in GiB
    #[arg(long, value_delimiter = ',', default_value = "3,32")]
    heaps: Vec<u64>,
    /// Where their far pages go. It needs room for the largest
    #[arg(long, default_value = "/var/tmp")]
    directory: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// From one thread to the machine's CPUs, and then crowds of them
    Threads,
    /// Heaps in a file, with 1 GiB local
    Heaps,
}

fn chase(mib: u64, threads: usize, reads: u64) -> Run {
    let source = repository().join("bench/programs/chase.c");
    let program = Compile::new(source).flags(["-O2", "-pthread"]).build();
    Run::new(program)
        .args([mib, threads as u64, reads].map(|number| number.to_string()))
        .limit_s(3600)
}

fn sweep_threads(options: &Options) {
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let powers = (0..).map(|power| 1 << power).take_while(|&threads| threads < cpus);
    let counts: Vec<_> = powers.chain([cpus, 8 * cpus, 32 * cpus]).collect();
    let mut table = Table::new([
        "Store",
        "Threads",
        "µs a read",
        "Speed against one thread",
        "Under shared locks",
    ]);
    for (store, server) in [("embedded", None), ("TCP", Some(Memserver::start("1G")))] {
        let run = |threads, reads| {
            let run = chase(256, threads, reads).local("64M");
            server.iter().fold(run, |run, server| run.server(server.url()))
        };
        // Filling the region takes locks too, so a run without the reads is taken off.
        let locks = |run: &Run| {
            let stats = run.output().assert_paged().stats();
            [stats["locked_ns"], stats[Counter::FaultsUnhinted]].map(|figure| figure as f64)
        };
        let [filling_ns, filling_faults] = locks(&run(1, 1));
        let samples = interleaved(options.runs, &counts, |&threads| {
            Figures::of(&run(threads, options.reads))
        });
        let read_ns: Vec<_> = samples.iter().map(|runs| Figures::median(runs)["read"]).collect();
        for (&threads, &ns) in counts.iter().zip(&read_ns) {
            let [locked_ns, faults] = locks(&run(threads, options.reads));
            let faults = faults - filling_faults;
            let fault_ns = ns * options.reads as f64 * threads.min(cpus) as f64 / faults;
            let share = (locked_ns - filling_ns) / faults / fault_ns;
            let cells = [
                format!("{:.2}", ns / 1e3),
                ratio(read_ns[0], ns),
                format!("{:.1}%", 100.0 * share),
            ];
            table.row([store.into(), threads.to_string()].into_iter().chain(cells));
        }
    }
    println!("{table}");
}

fn sweep_heaps(options: &Options) {
    let url = format!("file://{}", options.directory.display());
    let phases = ["fill", "scan", "read"];
    let samples = interleaved(options.runs, &options.heaps, |gib| {
        Figures::of(&chase(gib << 10, 1, options.reads).local("1G").server(&url))
    });
    let medians: Vec<_> = samples.iter().map(|runs| Figures::median(runs)).collect();
    let mut table =
        Table::new(["Heap, GiB", "µs a page filled", "µs a page scanned", "µs a random read"]);
    for (gib, figures) in options.heaps.iter().zip(&medians) {
        let cell = |phase| {
            format!("{:.2} ({})", figures[phase] / 1e3, ratio(figures[phase], medians[0][phase]))
        };
        table.row([gib.to_string()].into_iter().chain(phases.map(cell)));
    }
    println!("{table}");
}

fn main() {
    let options = Options::parse();
    for part in &options.parts {
        match part {
            Part::Threads => sweep_threads(&options),
            Part::Heaps => sweep_heaps(&options),
        }
    }
}
