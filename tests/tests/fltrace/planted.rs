//! Sites planted in known proportions come out on their lines and with their shares.

use farmem_tests::{Compile, Counter, Recording, Run, c_program};
use serde_json::{Value, json};

use crate::{LOCAL, dumped, number, recorded, site, source};

const C: &str = "fltrace_planted.c";
const PAGES: f64 = 16384.0;
const ROUNDS: &str = "2000";
/// Of a round's accesses, the sixteenth that finds its page local does not fault.
const PER_ACCESS: f64 = 2000.0 * 15.0 / 16.0;
const COMMON: [(&str, f64); 4] = [
    ("fill", PAGES),
    ("lookup", 6.0 * PER_ACCESS),
    ("copy", 3.0 * PER_ACCESS),
    ("store", PER_ACCESS),
];

#[track_caller]
fn assert_shares(report: &Value, name: &str, planted: &[(&str, f64)]) {
    let total: f64 = planted.iter().map(|(_, faults)| faults).sum();
    for (mark, faults) in planted {
        let (share, expected) = (number(&site(report, name, mark)["share"]), faults / total);
        eprintln!("{name} {mark}: {share:.4} for {expected:.4}");
        assert!(
            (share / expected - 1.0).abs() < 0.15,
            "{mark}: {share} is not {expected} in {report:#}"
        );
    }
    let stalls = report["sites"].as_array().unwrap().iter().map(|site| number(&site["stalled_ns"]));
    assert!(stalls.is_sorted_by(|a, b| a >= b), "{report:#}");
}

fn c_report(flags: &[&str]) -> Value {
    let report = recorded(c_program("fltrace_planted"), flags, ROUNDS).report();

    assert_shares(&report, C, &[&COMMON[..], &[("backward", PAGES)]].concat());
    report
}

#[test]
fn c_sites_have_their_shares_functions_and_hints() {
    let report = c_report(&[]);
    let hint = |mark| &site(&report, C, mark)["hint"]["text"];
    assert_eq!(hint("lookup"), "hint_fault(&table[at]);");
    assert_eq!(hint("copy"), "hint_fault(table + at, .size = bytes);");
    assert_eq!(hint("store"), "hint_fault(&table[at], .mut = 1);");
    for mark in ["fill", "backward"] {
        assert_eq!(site(&report, C, mark)["advice"]["reason"], "read-ahead already covers it");
    }
    assert_eq!(site(&report, C, "lookup")["function"], "lookup", "an inlined function");
    assert_eq!(site(&report, C, "lookup")["source"], "return table[at]; /* site: lookup */");
    assert!(site(&report, C, "copy")["inside"].is_string());
    for (mark, kind) in [("fill", "first-touch"), ("lookup", "read"), ("store", "write")] {
        let site = site(&report, C, mark);
        assert!(number(&site["kinds"][kind]) > 0.8 * number(&site["faults"]), "{site}");
    }

    assert_eq!((&report["sites_for_95_percent"], &report["warnings"]), (&json!(4), &json!([])));
}

#[test]
fn without_read_ahead_a_scan_traps_on_every_page() {
    let report = c_report(&["--no-readahead"]);
    let scan = site(&report, C, "backward");
    // The table's few pages of zeros come back as first touches, which are still mapped in runs.
    assert!(number(&scan["trapped"]) > 0.99 * number(&scan["faults"]), "{scan}");
    assert_eq!(scan["pattern"], "backward");
    assert!(number(&scan["hint"]["rdahead"]) < -8.0 && scan["hint"]["seq"] == true, "{scan}");
}

#[test]
fn writes_to_pages_that_came_in_protected_are_their_own_kind() {
    let recording = Recording::default();
    let run = recording.record(LOCAL, &[], c_program("fltrace_planted")).arg("1000");
    run.env("FARMEM_DISABLE", "move").output().assert_success();
    let report = recording.report();
    assert!(number(&site(&report, C, "store")["kinds"]["write-protect"]) > 10.0, "{report:#}");
}

#[test]
fn a_sampled_trace_keeps_the_large_shares() {
    let report = recorded(c_program("fltrace_planted"), &["--sample", "8"], "6000").report();
    let ratio = number(&site(&report, C, "lookup")["faults"]) / (18.0 * PER_ACCESS);
    assert!((ratio - 1.0).abs() < 0.15 && report["sample"] == 8, "{report:#}");
    assert_eq!(site(&report, C, "backward")["pattern"], "backward");
}

#[test]
fn cpp_sites_are_outside_the_standard_library() {
    const NAME: &str = "fltrace_planted.cc";
    let report = recorded(Compile::new(NAME).build(), &[], ROUNDS).report();
    assert_shares(&report, NAME, &COMMON);
    assert_eq!(
        site(&report, NAME, "lookup")["function"],
        "shop::Ledger<long>::total(unsigned long) const"
    );
}

#[test]
fn rust_sites_are_outside_the_standard_library() {
    const NAME: &str = "fltrace_planted.rs";
    let directory = farmem_tests::tempdir().unwrap();
    let program = directory.path().join("planted");
    let flags = ["--edition=2021", "-O", "-Cdebuginfo=line-tables-only", "-Dwarnings", "-o"];
    Run::new("rustc").arg(source(NAME)).args(flags).arg(&program).output().assert_success();
    let report = recorded(program, &[], ROUNDS).report();
    assert_shares(&report, NAME, &COMMON);
    assert_eq!(site(&report, NAME, "lookup")["function"], "fltrace_planted::Ledger::total");
    assert_eq!(
        site(&report, NAME, "store")["hint"]["text"],
        "farmem_hints::hint_fault!(&ledger.0[at], mut = true);"
    );
}

#[test]
fn recording_keeps_the_output_and_misses_no_fault() {
    let (recording, program) = (Recording::default(), c_program("fltrace_planted"));
    let stats = recording.directory.path().join("stats.json");
    let outcome = recording
        .record(LOCAL, &["--stats", stats.to_str().unwrap()], &program)
        .arg("300")
        .output();
    outcome.assert_same_as(&Run::new(program).arg("300").output());
    let faults = dumped(&recording);
    let counted = farmem_tests::Stats::read(&stats)[Counter::FaultsUnhinted];
    assert!(
        faults.len() as f64 > 0.99 * counted as f64 && counted > 2500,
        "{} of {counted}",
        faults.len()
    );
    assert!(faults.is_sorted_by_key(|fault| fault["time_ns"].as_u64()));
    assert!(faults.iter().all(|fault| fault["thread"] == fault["pid"]));
}

#[test]
fn the_estimate_predicts_runs_at_other_budgets() {
    let program = c_program("fltrace_planted");
    let report = recorded(&program, &[], "3000").report();
    let curve = report["miss_ratio"].as_array().unwrap();
    let recorded_misses = number(&curve[0]["misses"]);
    for (mebibytes, local) in [(16, "16M"), (48, "48M")] {
        let point = curve.iter().find(|point| point["local_bytes"] == mebibytes << 20).unwrap();
        let run = Run::new(&program).arg("3000").local(local).flags(["--no-readahead"]).output();
        let real = run.assert_paged().stat(Counter::PagesFetched) as f64 / recorded_misses;
        eprintln!("{local}: estimated {}, measured {real:.3}", point["ratio"]);
        assert!((number(&point["ratio"]) - real).abs() < 0.15, "{real} against {point}");
    }
    let enough = curve.last().unwrap();
    assert!(
        enough["misses"] == 0
            && (64.0..76.0).contains(&(number(&enough["local_bytes"]) / 1048576.0)),
        "{enough}"
    );
}
