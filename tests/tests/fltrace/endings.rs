//! The trace outlasts any end of the program, and bad input gets a clear answer.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;

use farmem_tests::{Recording, Run, binary, c_program};

use crate::{LOCAL, number, recorded, site};

fn assert_has_the_last_faults(recording: &Recording) {
    let report = recording.report();
    assert!(
        number(&site(&report, "fltrace_planted.c", "backward")["faults"]) > 14_000.0,
        "{report:#}"
    );
}

#[test]
fn signals_reach_the_program_and_keep_the_trace() {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGKILL] {
        let recording = Recording::default();
        let run = recording.record(LOCAL, &[], c_program("fltrace_planted")).args(["10", "wait"]);
        // A background job of a shell inherits an ignored SIGINT.
        let running = run.wrapped_in(["env", "--default-signal"]).spawn();
        running.wait_for_line("sum");
        running.signal(signal);
        assert_eq!(running.wait().status.signal(), Some(signal));
        assert_has_the_last_faults(&recording);
        assert_eq!(
            recording.read(&["report"]).stderr.contains("incomplete"),
            signal == libc::SIGKILL
        );
    }
}

#[test]
fn a_hangup_reaches_the_program_of_a_session_leader() {
    let terminal = fs::File::open("/dev/ptmx").unwrap();
    let mut number = 0;
    // SAFETY: the descriptor is a terminal's master, and `number` is valid for the write.
    unsafe {
        assert_eq!(libc::unlockpt(terminal.as_raw_fd()), 0);
        assert_eq!(libc::ioctl(terminal.as_raw_fd(), libc::TIOCGPTN, &raw mut number), 0);
    }
    let lead = format!("exec env --default-signal setsid --wait --ctty \"$@\" <>/dev/pts/{number}");
    let recording = Recording::default();
    let run = recording.record(LOCAL, &[], c_program("fltrace_planted")).args(["10", "wait"]);
    let running = run.wrapped_in(["sh", "-c", &lead, "sh"]).spawn();
    running.wait_for_line("sum");
    drop(terminal);
    running.wait();
    assert_has_the_last_faults(&recording);
}

#[test]
fn a_crash_keeps_the_trace() {
    let recording = Recording::default();
    let run = recording.record(LOCAL, &[], c_program("fltrace_planted")).args(["10", "crash"]);
    assert_eq!(
        run.wrapped_in(["prlimit", "--core=0"]).output().status.signal(),
        Some(libc::SIGSEGV)
    );
    assert_has_the_last_faults(&recording);
}

#[test]
fn the_program_keeps_its_streams_and_status() {
    let recording = Recording::default();
    let outcome =
        recording.record("1G", &[], "sh").args(["-c", "cat; exit 7"]).stdin("through").output();
    assert_eq!(outcome.assert_failure(7, &["smaller --local"]).text(), "through");
    assert!(
        recording.read(&["report"]).assert_success().text().contains("No faults were recorded")
    );
    for command in ["flamegraph", "html", "dump"] {
        recording.read(&[command]).assert_success();
    }
    for format in ["pprof", "firefox"] {
        recording.read(&["export", "--format", format]).assert_success();
    }
}

#[test]
fn an_earlier_trace_is_replaced_only_once_the_program_has_started() {
    let recording = Recording::default();
    let files = || recording.directory.path().read_dir().unwrap().count();
    let mistyped = recording.record(LOCAL, &[], "no-such-program");
    mistyped.output().assert_failure(127, &["cannot run"]);
    assert_eq!(files(), 0);
    fs::write(recording.path(), "earlier").unwrap();
    mistyped.output().assert_failure(127, &["cannot run"]);
    assert_eq!((fs::read(recording.path()).unwrap(), files()), (b"earlier".into(), 1));
    recording.record(LOCAL, &[], "true").output().assert_success();
    assert_eq!((&recording.report()["command"][0], files()), (&"true".into(), 1));
}

#[test]
fn a_truncated_trace_reports_what_it_has() {
    let recording = recorded(c_program("fltrace_planted"), &[], "500");
    let (whole, bytes) = (recording.report(), fs::read(recording.path()).unwrap());
    fs::write(recording.path(), &bytes[..bytes.len() / 2 + 5]).unwrap();
    let half = recording.report();
    assert!(half["truncated"] == true && whole["truncated"] == false);
    assert!(
        (0.3..0.7).contains(&(number(&half["faults_trapped"]) / number(&whole["faults_trapped"])))
    );
    site(&half, "fltrace_planted.c", "lookup");
    recording.read(&["report"]).assert_failure(0, &["truncated"]);
}

#[test]
fn foreign_files_and_bad_outputs_are_refused() {
    let recording = Recording::default();
    recording.read(&["report"]).assert_failure(125, &["run.fltrace", "No such file"]);
    fs::write(recording.path(), "PERFILE2 and more").unwrap();
    recording.read(&["html"]).assert_failure(125, &["not an fltrace trace", "fltrace record"]);
    let path = recording.path();
    recording.read(&["html", "-o", path.to_str().unwrap()]).assert_failure(125, &["overwrite"]);
    recording.record(LOCAL, &[], "cat").arg(&path).output().assert_failure(125, &["overwrite"]);
    assert_eq!(fs::read(&path).unwrap(), b"PERFILE2 and more");
    let directory = Run::new(binary("fltrace"))
        .args(["record", "--local", LOCAL, "-o"])
        .arg(recording.directory.path());
    directory.args(["--", "true"]).output().assert_failure(125, &["not a regular file"]);
}
