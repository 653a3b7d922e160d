//! Python programs get their own lines, under every CPython that is at hand.
//!
//! `scripts/pythons` puts each in `target/pythons/VERSION`. `FARMEM_TEST_PYTHONS` names another place.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use farmem_tests::{Recording, binary, skip};

use crate::{chain, dumped, number, site, source};

const SCRIPT: &str = "fltrace_script.py";
const VERSIONS: [&str; 7] = ["3.10", "3.11", "3.12", "3.13", "3.14", "3.14t", "3.15"];

fn check(python: &Path, flags: &[&str]) {
    let recording = Recording::default();
    recording.record("8M", flags, python).arg(source(SCRIPT)).output().assert_success();
    let report = recording.report();
    for (mark, function) in
        [("method", "__init__"), ("generator", "values"), ("callback", "键"), ("nested", "descend")]
    {
        let site = site(&report, SCRIPT, mark);
        assert!(number(&site["trapped"]) > 150.0, "{python:?}: {site:#}");
        assert!(site["function"].as_str().unwrap().ends_with(function), "{python:?}: {site:#}");
    }
    assert_eq!(report["warnings"], serde_json::json!([]), "{python:?}");

    let faults = dumped(&recording);
    // Only from 3.11 does a method's name have its class in it.
    let calls = |fault| chain(fault, SCRIPT).replace("Größe.", "");
    let with = |wanted: &'static str| faults.iter().filter(move |&fault| calls(fault) == wanted);
    for wanted in [
        "<module> main __init__",
        "<module> main values",
        "<module> main 键",
        "<module> main descend descend",
        "descend descend descend",
    ] {
        let whole = with(wanted).filter(|fault| fault["cut"] == false).count();
        assert!(whole > 150, "{python:?}: {whole} faults in {wanted}");
    }
    let threads = with("descend descend descend").map(|fault| fault["thread"].to_string());
    assert_eq!(BTreeSet::from_iter(threads).len(), 2, "{python:?}");
    let deep = faults.iter().filter(|fault| fault["cut"] == true && calls(fault).len() > 1000);
    assert!(deep.count() > 150, "{python:?}");
}

#[test]
fn the_systems_python_gets_its_lines_without_perf() {
    check("/usr/bin/python3".as_ref(), &["--no-perf"]);
}

#[test]
fn every_current_cpython_gets_its_lines() {
    let directory = std::env::var_os("FARMEM_TEST_PYTHONS").map_or_else(
        || binary("fltrace").ancestors().nth(2).unwrap().join("pythons"),
        PathBuf::from,
    );
    for version in VERSIONS {
        match directory.join(version).join("bin/python3") {
            python if python.exists() => check(&python, &[]),
            _ => skip(
                &format!("fltrace under CPython {version}"),
                "scripts/pythons could not get it",
            ),
        }
    }
}
