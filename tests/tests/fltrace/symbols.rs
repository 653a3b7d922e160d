//! Debug files, stripped programs and rebuilt ones.

use std::fs;

use farmem_tests::{Compile, Recording, Run, c_program};
use serde_json::Value;

use crate::{LOCAL, find, site};

const C: &str = "fltrace_planted.c";

/// Records a copy of the planted program, named `app`, after `script` has run on it.
fn record_copy(flags: &[&str], script: &str) -> Recording {
    let recording = Recording::default();
    let app = recording.directory.path().join("app");
    fs::copy(Compile::new(C).flags(flags).build(), &app).unwrap();
    shell(&recording, script);
    recording.record(LOCAL, &[], app).arg("100").output().assert_success();
    recording
}

fn shell(recording: &Recording, script: &str) {
    Run::shell(script).dir(recording.directory.path()).output().assert_success();
}

fn report_with_debug_dir(recording: &Recording) -> Value {
    let directory = recording.directory.path().join("symbols");
    let outcome = recording.read(&["report", "--json", "--debug-dir", directory.to_str().unwrap()]);
    serde_json::from_slice(&outcome.stdout).unwrap()
}

#[test]
fn a_debug_link_is_followed_even_without_a_build_id() {
    let split =
        "mkdir .debug && objcopy --only-keep-debug --compress-debug-sections app .debug/lines &&
                 objcopy --strip-all --add-gnu-debuglink=.debug/lines app";
    for flags in [&[][..], &["-Wl,--build-id=none"]] {
        assert_eq!(site(&record_copy(flags, split).report(), C, "lookup")["function"], "lookup");
    }
}

#[test]
fn a_debug_file_is_found_by_build_id() {
    let split = "mkdir -p symbols/.build-id/ab &&
                 objcopy --only-keep-debug app symbols/.build-id/ab/cdef0123.debug && strip app";
    let recording = record_copy(&["-Wl,--build-id=0xabcdef0123"], split);
    let text = recording.read(&["report"]);
    assert!(
        text.assert_failure(0, &["no debug information", "-g"]).text().contains("app+0x"),
        "{text}"
    );
    site(&report_with_debug_dir(&recording), C, "lookup");
}

#[test]
fn symbols_alone_give_functions_and_offsets() {
    let text = record_copy(&[], "strip --strip-debug app").read(&["report"]);
    assert!(
        text.assert_failure(0, &["no debug information"]).text().contains("scan_backward+0x"),
        "{text}"
    );
}

#[test]
fn a_rebuilt_program_is_named_and_never_misread() {
    for flags in [&[][..], &["-Wl,--build-id=none"]] {
        let recording = record_copy(flags, "mkdir symbols && cp app symbols");
        fs::copy(c_program("fltrace_hinted"), recording.directory.path().join("app")).unwrap();
        let text = recording.read(&["report"]);
        assert!(
            !text
                .assert_failure(0, &["app has been rebuilt", "record again"])
                .text()
                .contains("fltrace_"),
            "{text}"
        );
        assert_eq!(
            find(&report_with_debug_dir(&recording)["sites"], C, "lookup").is_some(),
            flags.is_empty()
        );
        shell(&recording, "rm app");
        recording.read(&["report"]).assert_failure(0, &["app is missing"]);
    }
}

#[test]
fn moved_sources_are_found_in_a_source_dir() {
    let map = format!("-fdebug-prefix-map={}=/nowhere/src", farmem_tests::repository().display());
    let recording = record_copy(&[&map], "true");
    let advice = site(&recording.report(), C, "lookup")["advice"].to_string();
    assert!(advice.contains("give --source-dir"), "{advice}");
    let text = recording
        .read(&["report", "--source-dir", farmem_tests::repository().to_str().unwrap()])
        .text();
    assert!(text.contains("hint: hint_fault(&table[at]);"), "{text}");
    let mistyped = recording.read(&["report", "--source-dir", "/nowhere"]);
    mistyped.assert_failure(0, &["/nowhere is not a directory"]);
}
