//! How fast servers drain and are rebuilt, and how long a fault stalls when a replica freezes.

use clap::Parser;
use farmem_bench::{Table, median, ratio};
use farmem_tests::{Compile, Memserver, Run, Running, TempDir, binary, repository, tempdir};
use serde_json::Value;
use std::thread::sleep;
use std::time::{Duration, Instant};

#[derive(Parser)]
enum Command {
    /// Drain or kill a server, with the program idle and with it faulting.
    Drain {
        #[arg(long, default_value_t = 512)]
        mib: u32,
        #[arg(long, default_value_t = 3)]
        runs: usize,
        /// Put the servers behind a link of this speed. It needs root.
        #[arg(long)]
        mbit: Option<u32>,
    },
    /// Freeze each of two replicas for longer than the deadline.
    Freeze {
        #[arg(long, default_value_t = 2)]
        runs: usize,
    },
}

fn main() {
    match Command::parse() {
        Command::Drain { mib, runs, mbit } => drains(mib, runs, &Network::new(mbit)),
        Command::Freeze { runs } => freezes(runs),
    }
}

/// Loopback, or a shaped wire to a network namespace in which the servers run.
struct Network(Option<(Running, TempDir)>);

impl Network {
    fn new(mbit: Option<u32>) -> Self {
        Self(mbit.map(|mbit| {
            // SAFETY: this only moves the calling thread, and what it starts, to an empty network.
            assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "--mbit needs root");
            let holder = Run::new("unshare").args(["--net", "sh", "-c", "echo up; exec sleep 3600"]);
            let holder = holder.limit_s(3600).spawn();
            holder.wait_for_line("up");
            let wiring = format!(
                "set -e; ip link add name wire type veth peer name wire netns {pid}
                 for end in 1:'' 2:'nsenter -t {pid} -n'; do
                     ${{end#*:}} ip address add 10.77.0.${{end%%:*}}/24 dev wire
                     ${{end#*:}} ip link set wire up
                     ${{end#*:}} tc qdisc add dev wire root tbf rate {mbit}mbit burst 256k latency 50ms
                 done",
                pid = holder.pid()
            );
            Run::shell(&wiring).output().assert_success();
            let directory = tempdir().unwrap();
            std::fs::write(directory.path().join("key"), "k".repeat(32)).unwrap();
            (holder, directory)
        }))
    }

    fn key_flags(&self) -> Vec<String> {
        let flags =
            |(_, it): &(_, TempDir)| ["--key-file".into(), format!("{}/key", it.path().display())];
        self.0.iter().flat_map(flags).collect()
    }

    /// A server, and its address.
    fn server(&self) -> (Running, String) {
        let Some((holder, _)) = &self.0 else {
            let server = Memserver::start("8G");
            let address = server.address().to_owned();
            return (server.process, address);
        };
        let run = Run::new("nsenter")
            .args(["-n", "-t", &holder.pid().to_string()])
            .arg(binary("memserver"));
        let server = run
            .args(["--listen", "10.77.0.2:0", "--capacity", "8G"])
            .args(self.key_flags())
            .spawn();
        let address = server.wait_for_line("listening on ").replace("listening on ", "");
        (server, address.trim().into())
    }
}

fn start(
    mib: u32,
    threads: u32,
    addresses: &[&String],
    replicas: u32,
    network: &Network,
) -> Running {
    let program = Compile::new(repository().join("bench/programs/operated.c")).build();
    let run = Run::new(program)
        .args([mib.to_string(), threads.to_string()])
        .local(format!("{}M", mib / 4));
    let run = run.flags(["--replicas", &replicas.to_string()]).flags(network.key_flags());
    let program = addresses.iter().fold(run, Run::server).spawn();
    program.wait_for_line("ready");
    program
}

fn figure(text: &str, name: &str) -> f64 {
    text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).expect(name)
}

fn servers(program: &Running, words: &[&str]) -> Value {
    let run = Run::new(binary("farmem")).args(["servers", &program.pid().to_string(), "--json"]);
    run.args(words).output().assert_success().text().parse().unwrap()
}

fn await_message(program: &Running, text: &str) -> Instant {
    while !program.stderr().contains(text) {
        assert!(!program.has_ended(), "{}", program.stderr());
        sleep(Duration::from_millis(2));
    }
    Instant::now()
}

#[derive(Clone, Copy)]
enum Move {
    Drain,
    Rebuild,
    Home,
}

/// The MiB a second of a scan, and of the move, which is timed from the program's first word of it.
fn measure(kind: Move, threads: u32, mib: u32, network: &Network) -> [f64; 2] {
    let [(leaving, first), (_staying, second), (_spare, third)] =
        [(); 3].map(|()| network.server());
    let program = match kind {
        Move::Rebuild => start(mib, threads, &[&first, &second], 2, network),
        _ => start(mib, threads, &[&first], 1, network),
    };
    let words: &[&str] = if matches!(kind, Move::Home) { &[] } else { &["add", &third, "--wait"] };
    let held_mib =
        servers(&program, words)["servers"][0]["held_bytes"].as_f64().unwrap() / f64::from(1 << 20);
    if matches!(kind, Move::Home) {
        Run::new(binary("farmem"))
            .args(["budget", &program.pid().to_string(), "8G"])
            .output()
            .assert_success();
    }
    let (signal, words, moved_mib) = match kind {
        Move::Drain => (libc::SIGTERM, ["is draining", "is drained"], held_mib),
        Move::Rebuild => (libc::SIGKILL, ["cannot be reached", "rebuilt"], held_mib),
        Move::Home => (libc::SIGTERM, ["is draining", "is drained"], f64::from(mib) * 0.75),
    };
    leaving.signal(signal);
    let [began, ended] = words.map(|text| await_message(&program, text));
    program.signal(libc::SIGUSR1);
    let scan = figure(&program.wait().assert_paged().text(), "scan_mib_per_second");
    [scan, moved_mib / (ended - began).as_secs_f64()]
}

fn drains(mib: u32, runs: usize, network: &Network) {
    let mut table = Table::new(["Move", "Program", "Scan, MiB/s", "Move, MiB/s", "Ratio"]);
    for (name, kind, threads) in [
        ("Drain to another server", Move::Drain, 0),
        ("Drain to another server", Move::Drain, 2),
        ("Rebuild after a kill", Move::Rebuild, 0),
        ("Rebuild after a kill", Move::Rebuild, 2),
        ("Drain with no other server", Move::Home, 0),
    ] {
        let samples: Vec<_> = (0..runs).map(|_| measure(kind, threads, mib, network)).collect();
        let [scan, rate] = [0, 1].map(|column| median(samples.iter().map(|it| it[column])));
        let load = if threads == 0 { "Idle" } else { "Faulting" };
        table.row([
            name.into(),
            load.into(),
            format!("{scan:.0}"),
            format!("{rate:.0}"),
            ratio(rate, scan),
        ]);
    }
    println!("{table}");
}

/// The longest access in ms, over three seconds in which server `frozen` is stopped, if any is.
fn longest_stall(threads: u32, count: usize, frozen: Option<usize>) -> f64 {
    let network = Network(None);
    let all: Vec<_> = (0..count).map(|_| network.server()).collect();
    let addresses: Vec<_> = all.iter().map(|(_, address)| address).collect();
    let program = start(128, threads, &addresses, 2, &network);
    servers(&program, &["--wait"]);
    program.signal(libc::SIGUSR2);
    frozen.inspect(|&index| all[index].0.signal(libc::SIGSTOP));
    sleep(Duration::from_secs(3));
    program.signal(libc::SIGUSR1);
    figure(&program.wait().assert_paged().text(), "longest_stall_ns") / 1e6
}

fn freezes(runs: usize) {
    let mut table = Table::new(["Servers", "Threads", "None frozen, ms", "One frozen, ms"]);
    for (count, threads) in [(2, 1), (2, 4), (3, 4)] {
        let stalls = (0..runs).map(|run| longest_stall(threads, count, Some(run % 2)));
        let (frozen, calm) = (stalls.fold(0.0, f64::max), longest_stall(threads, count, None));
        table.row([
            count.to_string(),
            threads.to_string(),
            format!("{calm:.0}"),
            format!("{frozen:.0}"),
        ]);
    }
    println!("{table}");
}
