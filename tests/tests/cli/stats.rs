//! `--stats` is right however the program ends, and wherever it is sent.

use crate::{paging, sweeper};
use farmem_tests::{Counter, Run, binary, tempdir, wait_for};
use serde_json::Value;

/// Reads 32 MiB and swaps its bytes, in one or two buffers.
const PAGE: &str =
    "dd if=/dev/urandom of=/dev/null bs=32M count=1 iflag=fullblock conv=swab status=none";

/// Runs a script in which `run` is `farmem run --local 8M`.
fn with_run(script: &str) -> Run {
    Run::shell(&format!(r#"run() {{ "$0" run --local 8M "$@"; }}; {script}"#)).arg(binary("farmem"))
}

fn pages_fetched(json: &str) -> u64 {
    let stats: Value = serde_json::from_str(json).unwrap_or_else(|error| panic!("{error}: {json}"));
    stats["pages_fetched"].as_u64().unwrap()
}

#[test]
fn they_survive_sigkill() {
    let running = paging(&sweeper());
    wait_for("fetches", || (running.stats()[Counter::PagesFetched] > 4096).then_some(()));
    running.signal(libc::SIGKILL);
    let stats = running.wait().stats();
    assert!(stats[Counter::PagesFetched] > 4096 && stats[Counter::PeakFarBytes] > 16 << 20);
}

#[test]
fn counts_add_up_over_processes_and_peaks_do_not() {
    let outcome = Run::shell(&format!("cd /; {PAGE}; {PAGE}; {PAGE}")).local("8M").output();
    let stats = outcome.assert_paged().stats();
    assert!(stats[Counter::PagesWritten] >= 3 * (24 << 8), "{stats:?}");
    assert!(stats[Counter::PeakFarBytes] < 80 << 20, "{stats:?}");
}

#[test]
fn a_pipe_gets_them_after_the_end() {
    let scratch = tempdir().unwrap();
    let script = format!("run --stats /dev/stderr {PAGE} 2>&1 | cat");
    assert!(pages_fetched(&with_run(&script).env("TMPDIR", scratch.path()).output().text()) > 0);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0, "a temporary file is left");
}

#[test]
fn a_log_behind_dev_stderr_is_added_to() {
    let directory = tempdir().unwrap();
    let script = "echo earlier >log; run --stats /dev/stderr cat /proc/thread-self/children 2>>log";
    let outcome = with_run(script).dir(&directory).output();
    assert_eq!(outcome.assert_success().text(), "", "the program has a child that it never made");
    let log = wait_for("the statistics", || {
        std::fs::read_to_string(directory.path().join("log")).ok().filter(|it| it.ends_with("}\n"))
    });
    assert_eq!(pages_fetched(log.strip_prefix("earlier\n").unwrap()), 0);
}
