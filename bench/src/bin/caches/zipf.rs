//! A memcached server under `bench/programs/zipf.c`.

use crate::{Options, Part, resident_bytes};
use farmem_bench::{Figures, Table, interleaved, median, memcached};
use farmem_tests::{Counter, Run, binary, free_port};
use std::sync::OnceLock;

struct Sample {
    client: Figures,
    resident_bytes: u64,
    /// Of the whole run, loading included.
    pages_fetched: u64,
}

fn server(part: Part, port: u16, keys: u64) -> Run {
    if part == Part::Memcached {
        let (port, mib) = (port.to_string(), (keys / 500).to_string());
        let threads = std::thread::available_parallelism().map_or(1, usize::from).to_string();
        // Only root has to name a user, and others may.
        let flags = ["-u", "root", "-l", "127.0.0.1", "-p", &port, "-m", &mib, "-t", &threads];
        Run::new("memcached").args(flags)
    } else {
        let flags = [format!("--listen=127.0.0.1:{port}"), format!("--memory={}", keys * 4096)];
        let run = Run::new(binary("example-memcached")).args(flags);
        run.args((part == Part::Unhinted).then_some("--no-hints"))
    }
}

pub fn compare(part: Part, options: &Options) -> Table {
    let measure = |run: &Run, port: u16, is_paged: bool| {
        let (client, server) = memcached::drive(run, port, options.keys, options.requests);
        let pages_fetched = if is_paged { server.stats()[Counter::PagesFetched] } else { 0 };
        Sample { client, resident_bytes: resident_bytes(server.pid()), pages_fetched }
    };
    let paged =
        options.stores.iter().flat_map(|&store| options.local.iter().map(move |&it| (store, it)));
    let cases: Vec<_> = [None].into_iter().chain(paged.map(Some)).collect();
    // The native run comes first, and shows how much memory the server needs.
    let (footprint, mut names) = (OnceLock::new(), Vec::new());
    let samples = interleaved(options.runs.into(), &cases, |case| {
        let port = free_port();
        let run = server(part, port, options.keys);
        let Some((store, percent)) = *case else {
            let sample = measure(&run, port, false);
            names.push(format!(
                "All local, {} MiB",
                footprint.get_or_init(|| sample.resident_bytes) >> 20
            ));
            return sample;
        };
        let bytes = *footprint.get().expect("the native run came first");
        let (name, run, _server) =
            store.serve(run.local((bytes * percent / 100).to_string()), bytes);
        names.push(format!("{percent}% local, {name}"));
        measure(&run, port, true)
    });
    let middle = |runs: &[Sample], name: &str| median(runs.iter().map(|run| run.client[name]));
    let mut table = Table::new([
        "Memory",
        "Reads/s",
        "Of all local",
        "p50 ms",
        "p99 ms",
        "p99.9 ms",
        "Loading s",
        "Fetches a read",
    ]);
    for (name, runs) in names.into_iter().zip(&samples) {
        let rate = middle(runs, "reads_per_second");
        let share = 100.0 * rate / middle(&samples[0], "reads_per_second");
        let mut row = vec![name, format!("{rate:.0}"), format!("{share:.1}%")];
        row.extend(["p50", "p99", "p99.9"].map(|name| format!("{:.2}", middle(runs, name) / 1e6)));
        row.push(format!("{:.1}", middle(runs, "load_seconds")));
        let fetched = median(runs.iter().map(|run| run.pages_fetched as f64));
        row.push(format!("{:.2}", fetched / (options.requests * 3 / 2) as f64));
        table.row(row);
    }
    table
}
