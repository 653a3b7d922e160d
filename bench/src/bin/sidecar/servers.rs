//! The ways to run a cache server, side by side.

use crate::load::Sample;
use farmem_bench::{Table, interleaved, median, medians, ratio};
use farmem_tests::{Memserver, Run, Running};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

/// The name and the flag of each mode in which most values are far.
const MODES: [(&str, Option<&str>); 4] = [
    ("synchronous", None),
    ("Leap", Some("--leap")),
    ("asynchronous", Some("--async")),
    ("sidecar", Some("--sidecar")),
];

pub struct Server {
    name: &'static str,
    pub address: String,
    _process: Running,
}

impl Server {
    /// Misses, those served by prefetching, and prefetches, since the start.
    fn counts(&self) -> [f64; 3] {
        let mut stream = TcpStream::connect(&self.address).expect("the server listens");
        stream.write_all(b"INFO\r\n").expect("the server reads");
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        let lines: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let figure = |name: &str| -> f64 {
            let value = lines.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
            value.and_then(|value| value.parse().ok()).expect("INFO has the figure")
        };
        let served = figure("loading_zone_hits") + figure("leap_hits") + figure("batched_misses");
        [figure("cache_misses"), served, figure("prefetched")]
    }
}

pub struct Servers {
    pub all: Vec<Server>,
    _memserver: Memserver,
}

impl Servers {
    /// Starts `program` in each mode, for `data_bytes` of values on one memory server. The last
    /// caches them all, and the others `cached_percent` of them.
    pub fn start(program: &Run, data_bytes: usize, cached_percent: usize) -> Self {
        let memserver = Memserver::start(&(8 * data_bytes + (64 << 20)).to_string());
        let start = |(name, percent, flag): (_, usize, _)| {
            let cache = (data_bytes * percent / 100).to_string();
            let flags =
                ["--listen", "127.0.0.1:0", "--server", &memserver.url(), "--cache", &cache];
            let process = program.clone().args(flags).args(flag).limit_s(3600).spawn();
            let line = process.wait_for_line("listening on");
            let address = line.split_whitespace().next_back().expect("an address").to_owned();
            Server { name, address, _process: process }
        };
        let modes = MODES.map(|(name, flag)| (name, cached_percent, flag));
        let all = modes.into_iter().chain([("all local", 200, None)]).map(start).collect();
        Self { all, _memserver: memserver }
    }

    /// The headings of [`Servers::shares`].
    pub fn names() -> impl Iterator<Item = &'static str> {
        MODES.into_iter().map(|(name, _)| name)
    }

    /// Each mode's throughput against that with all values local.
    pub fn shares(&self, runs: usize, mut measure: impl FnMut(&Server) -> Sample) -> Vec<String> {
        let rates = medians(runs, &self.all, |server| measure(server).per_second);
        rates[..MODES.len()].iter().map(|&rate| ratio(rate, rates[MODES.len()])).collect()
    }

    /// Prints the medians of `runs` measurements of each server.
    pub fn compare(&self, title: &str, runs: usize, mut measure: impl FnMut(&Server) -> Sample) {
        let before: Vec<_> = self.all.iter().map(Server::counts).collect();
        let samples = interleaved(runs, &self.all, &mut measure);
        let middle =
            |mode: usize, figure: fn(&Sample) -> f64| median(samples[mode].iter().map(figure));
        let rate = |mode| middle(mode, |sample| sample.per_second);
        let mut table = Table::new([
            "Mode",
            "Requests/s",
            "To synchronous",
            "To all local",
            "p50 ms",
            "p99 ms",
            "Misses prefetched",
            "Prefetches a miss",
        ]);
        for (mode, server) in self.all.iter().enumerate() {
            let now = server.counts();
            let [misses, served, prefetched] = [0, 1, 2].map(|i| now[i] - before[mode][i]);
            let or_dash = |known: bool, text: String| if known { text } else { "-".into() };
            table.row([
                server.name.into(),
                format!("{:.0}", rate(mode)),
                ratio(rate(mode), rate(0)),
                ratio(rate(mode), rate(MODES.len())),
                format!("{:.2}", middle(mode, |sample| sample.p50_ms)),
                format!("{:.2}", middle(mode, |sample| sample.p99_ms)),
                or_dash(misses > 0.0, format!("{:.1}%", 100.0 * served / misses)),
                or_dash(prefetched > 0.0, format!("{:.2}", prefetched / misses)),
            ]);
        }
        println!("{title}\n\n{table}");
    }
}
