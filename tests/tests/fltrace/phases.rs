//! `--from`, `--to` and `--thread` keep a part of the run.

use farmem_tests::c_program;
use serde_json::Value;

use crate::{dumped, find, number, recorded};

const NAME: &str = "fltrace_planted.c";

#[test]
fn a_selection_isolates_a_phase_or_a_thread() {
    let recording = recorded(c_program("fltrace_planted"), &[], "100");
    let report = |flags: &[&str]| -> Value {
        let outcome = recording.read(&[&["report", "--json"], flags].concat());
        serde_json::from_slice(&outcome.assert_success().stdout).unwrap()
    };
    let faults = dumped(&recording);
    let first = faults.iter().find(|fault| fault["stack"][0]["function"] == "lookup").unwrap();
    let seconds = ((number(&first["time_ns"]) - 100.0) / 1e9).to_string();
    let (early, late) = (report(&["--to", &seconds]), report(&["--from", &seconds]));
    let has = |report: &Value| {
        ["fill", "lookup"].map(|mark| find(&report["sites"], NAME, mark).is_some())
    };
    assert_eq!((has(&early), has(&late)), ([true, false], [false, true]));
    let trapped = |report: &Value| number(&report["faults_trapped"]);
    assert_eq!(trapped(&early) + trapped(&late), faults.len() as f64);

    let thread = first["thread"].to_string();
    assert_eq!(trapped(&report(&["--thread", &thread])), faults.len() as f64);
    recording
        .read(&["report", "--thread", "1"])
        .assert_failure(0, &["no fault is in the selection", &thread]);
    recording
        .read(&["report", "--from", "2", "--to", "1"])
        .assert_failure(125, &["--from is not before --to"]);
    recording.read(&["report", "--from", "nan"]).assert_failure(125, &["number of seconds"]);
}
