//! What recording costs, how fast a trace is read, and what the patch of `fltrace apply` gains.

use clap::{Parser, ValueEnum};
use farmem_bench::{Table, interleaved, median, medians, ratio};
use farmem_tests::{Compile, Counter, Memserver, Recording, Run, c_program, repository};

const LOCAL: &str = "4M";
/// Ten accesses a round, of which one in sixteen hits.
const MILLION_ROUNDS: &str = "110000";

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// `fltrace record` against `farmem run`
    Record,
    /// The commands that read a trace of a million faults
    Report,
    /// The example program before and after its patch
    Gain,
}

/// Benchmarks of fltrace
#[derive(Parser)]
struct Arguments {
    /// The default is all of them
    parts: Vec<Part>,
    /// Runs of each case
    #[arg(long, default_value_t = 3)]
    runs: usize,
}

fn main() {
    let Arguments { parts, runs } = Arguments::parse();
    for part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        let measure = match part {
            Part::Record => record,
            Part::Report => report,
            Part::Gain => gain,
        };
        println!("{}", measure(runs));
    }
}

fn seconds(run: &Run) -> f64 {
    run.output().assert_success().elapsed.as_secs_f64()
}

fn record(runs: usize) -> Table {
    let mut table = Table::new([
        "Workload",
        "`farmem run`",
        "`fltrace record`",
        "`--no-perf`",
        "`--sample 16`",
    ]);
    let plain = c_program("fltrace_planted");
    let unoptimised = Compile::new("fltrace_planted.c").flags(["-O0"]).build();
    let workloads = [
        ("random", &plain, ["3000", ""]),
        ("random, -O0", &unoptimised, ["3000", ""]),
        ("scans", &plain, ["0", "scan"]),
    ];
    for (name, program, arguments) in workloads {
        let recording = Recording::default();
        let record = |flags| recording.record(LOCAL, flags, program);
        let cases = [
            Run::new(program).local(LOCAL),
            record(&[]),
            record(&["--no-perf"]),
            record(&["--sample", "16"]),
        ];
        let times = medians(runs, &cases.map(|run| run.args(arguments)), seconds);
        let ratios = times[1..].iter().map(|&time| ratio(time, times[0]));
        table.row([name.to_owned(), format!("{:.2} s", times[0])].into_iter().chain(ratios));
    }
    table
}

fn report(runs: usize) -> Table {
    let recording = Recording::default();
    recording
        .record(LOCAL, &[], c_program("fltrace_planted"))
        .arg(MILLION_ROUNDS)
        .output()
        .assert_success();
    let mut table = Table::new([
        format!("On {} trapped faults", recording.report()["faults_trapped"]),
        "Time".into(),
    ]);
    let commands = ["report", "flamegraph", "html"];
    let times = medians(runs, &commands, |command| {
        recording.read(&[command]).assert_success().elapsed.as_secs_f64()
    });
    for (command, time) in commands.into_iter().zip(times) {
        table.row([format!("`fltrace {command}`"), format!("{time:.2} s")]);
    }
    table
}

fn gain(runs: usize) -> Table {
    const LOCAL: &str = "32M";
    let source = repository().join("fltrace/example/orders.c");
    let (recording, plain) = (Recording::default(), Compile::new(&source).build());
    recording.record(LOCAL, &[], &plain).output().assert_success();
    let programs = [plain, recording.with_hints(&source)];
    let server = Memserver::start("1G");
    let mut table =
        Table::new(["Far memory", "Unhinted", "Hinted", "Gain", "Traps before", "Traps after"]);
    for (name, flags) in [
        ("embedded", vec![]),
        ("loopback TCP", vec!["--server".to_owned(), server.url().to_string()]),
    ] {
        let samples = interleaved(runs, &programs, |program| {
            let outcome = Run::new(program).local(LOCAL).flags(&flags).output();
            (outcome.assert_paged().elapsed.as_secs_f64(), outcome.stat(Counter::FaultsUnhinted))
        });
        let [before, after] =
            [0, 1].map(|case| median(samples[case].iter().map(|&(time, _)| time)));
        let cells = [
            name.to_owned(),
            format!("{before:.2} s"),
            format!("{after:.2} s"),
            ratio(before, after),
        ];
        table.row(cells.into_iter().chain(samples.iter().map(|case| case[0].1.to_string())));
    }
    table
}
