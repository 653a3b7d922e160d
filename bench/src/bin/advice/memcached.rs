//! Fetches memcached's source, records it, applies the patch alone, and compares the two builds.

use std::fs;
use std::path::Path;

use farmem_bench::{Figures, Table, interleaved, median, ratio};
use farmem_tests::{
    Compile, Counter, Memserver, Recording, Run, Running, free_port, repository, wait_for_port,
};

const LIMIT_S: u64 = 1800;
/// An item with its key, and its share of the hash table.
const KEY_BYTES: u64 = 640;

/// Unpacks the source into `source`. The lists are private, so apt's own stay as they are.
const FETCH: &str = r#"set -e
mkdir -p apt/lists/partial apt/cache apt/parts
for list in /etc/apt/sources.list.d/debian.sources /etc/apt/sources.list; do
    [ ! -f $list ] || sed 's/^Types:.*/Types: deb-src/; s/^deb /deb-src /; t; /^deb-src /d' $list >apt/parts/${list##*/}
done
apt="apt-get -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts=$PWD/apt/parts
    -o Dir::State::Lists=$PWD/apt/lists -o Dir::Cache=$PWD/apt/cache"
$apt update
$apt source memcached
cd memcached-*/
./configure --disable-docs --disable-extstore --disable-dependency-tracking
mv "$PWD" ../source"#;

#[derive(Clone, Copy)]
pub struct Load {
    pub keys: u64,
    pub requests: u64,
}

impl Load {
    /// A tenth of the data.
    fn local(self) -> String {
        (self.keys * KEY_BYTES / 10).max(4 << 20).to_string()
    }

    /// Runs the client against `server`, and returns that while it still runs.
    fn drive(self, server: Run) -> (Running, Figures) {
        let (port, mib) = (free_port(), (64 + self.keys / 500).to_string());
        let flags =
            ["-u", "root", "-l", "127.0.0.1", "-p", &port.to_string(), "-m", &mib, "-t", "2"];
        let server = server.args(flags).limit_s(LIMIT_S).spawn();
        wait_for_port(port);
        let client =
            Compile::new(repository().join("bench/programs/zipf.c")).flags(["-lm"]).build();
        let arguments = [port.into(), self.keys, self.requests].map(|it: u64| it.to_string());
        (server, Figures::of(&Run::new(client).args(arguments).limit_s(LIMIT_S)))
    }
}

/// Builds with memcached's own flags, which make warnings errors.
fn build(source: &Path, name: &str) {
    let include = format!("CPPFLAGS=-I{}", repository().join("hints/include").display());
    Run::new("make")
        .args(["memcached", &include])
        .dir(source)
        .limit_s(LIMIT_S)
        .output()
        .assert_success();
    fs::copy(source.join("memcached"), source.with_file_name(name)).expect("the program");
}

fn prepare(directory: &Path, load: Load) {
    let source = directory.join("source");
    fs::create_dir_all(directory).expect("a directory");
    if !source.exists() {
        Run::shell(FETCH).dir(directory).limit_s(LIMIT_S).output().assert_success();
    }
    build(&source, "plain");
    let recording = Recording::default();
    let (server, _) = load.drive(recording.record(&load.local(), &[], directory.join("plain")));
    server.signal(libc::SIGTERM);
    server.wait();
    let report = recording.report();
    println!("{} sites take 95% of the faults.", report["sites_for_95_percent"]);
    let applied = recording.apply(&source, &[]);
    fs::write(directory.join("hints.patch"), &applied.stdout).expect("room for the patch");
    applied.text().lines().filter(|line| line.starts_with('+')).for_each(|line| println!("{line}"));
    build(&source, "hinted");
}

pub fn compare(directory: &Path, load: Load, runs: usize) -> Table {
    if !directory.join("hinted").exists() {
        prepare(directory, load);
    }
    let mut table = Table::new([
        "Far memory",
        "Traps",
        "Patched",
        "Caught",
        "Pages fetched",
        "Reads/s",
        "Patched",
        "Gain",
    ]);
    let server = Memserver::start(&(4 * load.keys * KEY_BYTES).to_string());
    let stores = [("embedded", vec![]), ("loopback TCP", vec!["--server".into(), server.url()])];
    for (name, flags) in stores.into_iter().filter(|_| runs > 0) {
        let samples = interleaved(runs, &["plain", "hinted"], |program| {
            let run = Run::new(directory.join(program)).local(load.local()).flags(&flags);
            let (server, client) = load.drive(run);
            let stats = server.stats();
            let [traps, pages] =
                [Counter::FaultsUnhinted, Counter::PagesFetched].map(|it| stats[it] as f64);
            [traps, pages, client["reads_per_second"]]
        });
        let [traps, pages, rates] = [0, 1, 2]
            .map(|figure| [0, 1].map(|case| median(samples[case].iter().map(|run| run[figure]))));
        table.row([
            name.into(),
            format!("{:.0}", traps[0]),
            format!("{:.0}", traps[1]),
            format!("{:.1}%", 100.0 * (1.0 - traps[1] / traps[0])),
            ratio(pages[1], pages[0]),
            format!("{:.0}", rates[0]),
            format!("{:.0}", rates[1]),
            ratio(rates[1], rates[0]),
        ]);
    }
    table
}
