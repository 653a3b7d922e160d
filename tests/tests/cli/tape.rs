//! `farmem tape record` stands between the user and the program, and must not be in the way.

use crate::farmem;
use farmem_tests::{Run, TempDir, tempdir};

fn record(directory: &TempDir, script: &str) -> Run {
    farmem(&["tape", "record", "-o", "trace", "--", "bash", "-c", script]).dir(directory)
}

#[test]
fn the_status_is_kept_where_sigchld_is_ignored() {
    let directory = tempdir().unwrap();
    let run = record(&directory, "exit 3").wrapped_in(["env", "--ignore-signal=CHLD"]);
    run.output().assert_failure(3, &["recorded"]);
}

#[test]
fn a_signal_reaches_the_program_and_the_trace_is_kept() {
    for signal in [libc::SIGTERM, libc::SIGUSR1] {
        let directory = tempdir().unwrap();
        let recorder = record(&directory, "echo ready; exec sleep 100").spawn();
        recorder.wait_for_line("ready");
        recorder.signal(signal);
        recorder.wait().assert_failure(128 + signal, &["recorded"]);
        assert_eq!(directory.path().read_dir().unwrap().count(), 1, "only the trace is left");
    }
}
