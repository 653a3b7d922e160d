//! What fork, small commands, a large heap and a long life cost under farmem.

use clap::Parser;
use farmem_bench::{Table, interleaved, median, medians, ratio};
use farmem_tests::{Cgroup, Counter, Memserver, Outcome, Run, c_program};
use std::time::{Duration, Instant};

#[derive(Parser)]
#[command(about)]
enum Benchmark {
    /// Fork with 1 GiB far, against a native fork of the same heap
    Fork,
    /// A shell script of 1,000 small commands, against its native time
    Script,
    /// 400 MiB of shared memory under several limits, against its native time (needs root)
    Shared,
    /// A 10 GiB heap in 512 MiB, against 1 GiB at the same ratio (needs 11 GiB of RAM)
    Scale,
    /// Local and far use while a program allocates and frees
    Churn {
        /// How long to run
        #[arg(long, default_value_t = 600)]
        seconds: u32,
    },
}

fn main() {
    let table = match Benchmark::parse() {
        Benchmark::Fork => fork(),
        Benchmark::Script => script(),
        Benchmark::Shared => shared(),
        Benchmark::Scale => scale(),
        Benchmark::Churn { seconds } => churn(Duration::from_secs(seconds.into())),
    };
    print!("{table}");
}

fn numbers(outcome: &Outcome) -> Vec<f64> {
    outcome.assert_success().text().lines().map(|line| line.parse().expect("a number")).collect()
}

/// The same command natively, on the embedded store and on `server`.
fn systems(run: Run, local: &str, server: &Memserver) -> [Run; 3] {
    [run.clone(), run.clone().local(local), run.local(local).server(server.url())]
}

const SYSTEMS: [&str; 3] = ["native", "embedded store", "TCP"];

fn fork() -> Table {
    let server = Memserver::start("2G");
    let runs = systems(Run::new(c_program("fork_time")).arg("1152"), "128M", &server);
    let mut table = Table::new(["System", "Median ms", "Slowest ms"]);
    for (name, run) in SYSTEMS.into_iter().zip(runs) {
        let times = numbers(&run.output());
        let slowest = times.iter().copied().fold(0.0, f64::max);
        table.row([name.into(), format!("{:.1}", median(times)), format!("{slowest:.1}")]);
    }
    table
}

fn script() -> Table {
    let server = Memserver::start("1G");
    let commands = "for _ in {1..250}; do /bin/true; ls /; cat /etc/passwd | wc -l; done";
    let runs = systems(Run::shell(commands), "64M", &server);
    let times = medians(3, &runs, |run| run.output().assert_success().elapsed.as_secs_f64());
    let mut table = Table::new(["System", "Seconds", "Against native"]);
    for (name, &time) in SYSTEMS.into_iter().zip(&times) {
        table.row([name.into(), format!("{time:.2}"), ratio(time, times[0])]);
    }
    table
}

fn shared() -> Table {
    let run = Run::new(c_program("shared_heap")).args(["anonymous", "400"]);
    let cases = [
        ("native", 1024, run.clone()),
        ("in RAM", 1024, run.clone().job()),
        ("in a file that fits", 600, run.clone().job()),
        ("in a file", 160, run.job()),
    ];
    let times = medians(5, &cases, |(_, limit_mib, run)| {
        Cgroup::new(*limit_mib).completes(run.clone()).elapsed.as_secs_f64()
    });
    let mut table = Table::new(["Shared memory", "Limit, MiB", "Seconds", "Against native"]);
    for ((name, limit_mib, _), &time) in cases.iter().zip(&times) {
        table.row([
            (*name).into(),
            limit_mib.to_string(),
            format!("{time:.2}"),
            ratio(time, times[0]),
        ]);
    }
    table
}

fn scale() -> Table {
    let measure = |&heap_mib: &u32| {
        let run = Run::new(c_program("scale")).arg(heap_mib.to_string()).limit_s(600);
        // This also has a hypervisor back the memory, which costs more than paging it does.
        let native_write = numbers(run.output().assert_success())[0];
        let outcome = run.local(format!("{}K", heap_mib * 1024 / 20)).output();
        let [write, read, random, other_kib] = numbers(outcome.assert_paged())[..] else {
            panic!("expected four numbers from {outcome}");
        };
        let percent = |kib: f64| kib / 1024.0 / f64::from(heap_mib) * 100.0;
        let metadata = percent(outcome.stat(Counter::PeakMetadataBytes) as f64 / 1024.0);
        let all = write + read + random / 16.0;
        [native_write, write, read, random, all, metadata, percent(other_kib)]
    };
    let samples = interleaved(3, &[1024, 10 * 1024], measure);
    let names = [
        "Native write in order, µs a page",
        "Write in order, µs a page",
        "Read in order, µs a page",
        "Read at random, µs a page",
        "All three, µs a page of heap",
        "`peak_metadata_bytes`, % of heap",
        "All private memory and page tables besides the heap, % of heap",
    ];
    let mut table = Table::new(["", "1 GiB", "10 GiB", "Ratio"]);
    for (row, name) in names.into_iter().enumerate() {
        let [small, large] = [0, 1].map(|size| median(samples[size].iter().map(|it| it[row])));
        table.row([name.into(), format!("{small:.2}"), format!("{large:.2}"), ratio(large, small)]);
    }
    table
}

fn status_mib(pid: u32, key: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("a live process");
    let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_suffix("kB"));
    value.and_then(|kib| kib.trim().parse::<f64>().ok()).expect("a size") / 1024.0
}

fn churn(length: Duration) -> Table {
    const ROWS: u32 = 5;
    let server = Memserver::start("4G");
    // The pause of 2 ms a step leaves the machine usable. Blocks become permanent at a rate that
    // the number of steps sets, and the run is cut short before they end.
    let steps = (length.as_millis() / 2 + 4).to_string();
    let program = Run::new(c_program("churn")).args([&steps, "2000"]);
    let running = program.local("8M").server(server.url()).spawn();
    let started = Instant::now();
    let mut table =
        Table::new(["Seconds", "Written far, MiB", "Process RSS", "Address space", "Server RSS"]);
    for row in 1..=ROWS {
        let mut peaks = [0.0_f64; 3];
        while started.elapsed() < length * row / ROWS {
            std::thread::sleep(Duration::from_millis(200));
            assert!(!running.has_ended(), "the program ended: {}", running.stderr());
            let (program, server) = (running.pid(), server.process.pid());
            let sizes = [(program, "VmRSS:"), (program, "VmSize:"), (server, "VmRSS:")];
            for (peak, (pid, key)) in peaks.iter_mut().zip(sizes) {
                *peak = peak.max(status_mib(pid, key));
            }
        }
        let written_mib = running.stats()[Counter::PagesWritten] / 256;
        let totals = [started.elapsed().as_secs(), written_mib].map(|total| total.to_string());
        table.row(totals.into_iter().chain(peaks.map(|peak| format!("{peak:.0}"))));
    }
    table
}
