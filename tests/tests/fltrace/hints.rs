//! Hinted programs, and the way from a trace to one.

use farmem_tests::{Compile, Counter, Recording, Run, c_program, repository};

use crate::{find, number, recorded, site};

#[test]
fn a_hinted_program_shows_what_is_left_and_what_is_idle() {
    const NAME: &str = "fltrace_hinted.c";
    let recording = recorded(c_program("fltrace_hinted"), &[], "");
    let report = recording.report();
    assert!(number(&site(&report, NAME, "bare")["faults"]) > 1500.0);
    assert!(
        find(&report["sites"], NAME, "covered").is_none_or(|site| number(&site["faults"]) < 50.0),
        "{report:#}"
    );
    let misses =
        |mark| number(&find(&report["hints"], NAME, mark).expect("a listed hint")["misses"]);
    assert!((1500.0..=2000.0).contains(&misses("useful")) && misses("idle") == 0.0, "{report:#}");
    let text = recording.read(&["report"]).text();
    let idle = format!("{NAME}:{}", crate::marked_line(NAME, "idle"));
    assert!(
        text.split_once("never missed").is_some_and(|(_, rest)| rest.contains(&idle)),
        "{text}"
    );
    assert!(text.contains("did not reach") && !text.contains("can go"), "{text}");
}

#[test]
fn the_suggested_hints_compile_and_catch_the_faults() {
    let source = repository().join("fltrace/example/orders.c");
    let (recording, program) = (Recording::default(), Compile::new(&source).build());
    let plain = recording.record("32M", &[], program).output();
    let hinted = Run::new(recording.with_hints(&source)).local("32M").output();
    hinted.assert_paged().assert_same_as(&plain);
    let (before, after) =
        (number(&recording.report()["faults_trapped"]), hinted.stat(Counter::FaultsUnhinted));
    assert!((after as f64) < 0.05 * before, "{after} of {before} faults are left");
}
