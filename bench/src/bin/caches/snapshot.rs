//! Redis's `BGSAVE`, whose forked child reads every value.

use crate::{Options, resident_bytes};
use farmem_bench::{Table, medians, ratio, seconds};
use farmem_tests::{Run, free_port, tempdir, wait_for, wait_for_port};
use std::sync::OnceLock;

const LIMIT_S: u64 = 1800;

/// Fills a server, and gives the seconds that a snapshot takes and the memory that it holds.
fn measure(server: &Run, keys: u64) -> (f64, u64) {
    let (directory, port) = (tempdir().expect("a temporary directory"), free_port());
    let flags = ["--bind", "127.0.0.1", "--save", "", "--enable-debug-command", "yes", "--port"];
    let server = server.clone().args(flags).arg(port.to_string()).dir(&directory).spawn();
    wait_for_port(port);
    let client = Run::new("redis-cli").args(["-p", &port.to_string()]).limit_s(LIMIT_S);
    let ask = |command: &str| client.clone().stdin(command).output().assert_success().text();
    assert_eq!(ask(&format!("DEBUG POPULATE {keys} key 512")), "OK\n");
    let time = seconds(|| {
        ask("BGSAVE");
        wait_for("the snapshot", || directory.path().join("dump.rdb").exists().then_some(()));
    });
    (time, resident_bytes(server.pid()))
}

pub fn compare(options: &Options) -> Table {
    let cases: Vec<_> =
        [None].into_iter().chain(options.stores.iter().copied().map(Some)).collect();
    let (footprint, mut names) = (OnceLock::new(), Vec::new());
    let times = medians(options.runs.into(), &cases, |case| {
        let run = Run::new("redis-server").limit_s(LIMIT_S);
        let Some(store) = case else {
            let (time, bytes) = measure(&run, options.keys);
            names.push(format!("Native, {} MiB", footprint.get_or_init(|| bytes) >> 20));
            return time;
        };
        let bytes = *footprint.get().expect("the native run came first");
        let (name, run, _server) = store.serve(run.local((bytes / 2).to_string()), bytes);
        names.push(format!("50% local, {name}"));
        measure(&run, options.keys).0
    });
    let mut table = Table::new(["Memory", "Seconds", "Against native"]);
    for (name, &time) in names.into_iter().zip(&times) {
        table.row([name, format!("{time:.2}"), ratio(time, times[0])]);
    }
    table
}
