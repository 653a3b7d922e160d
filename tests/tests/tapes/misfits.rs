//! Programs that are not oblivious are warned of, and their tapes do no harm.

use crate::{LOCAL, Studio, farmem_tape, oblivious};
use farmem_tests::{Compile, Counter, Outcome, Run, repository};

#[track_caller]
fn assert_harmless(taped: &Outcome, plain: &Outcome) {
    taped.assert_paged().assert_same_as(plain);
    let [with, without] = [taped, plain].map(|it| it.stat(Counter::FaultsUnhinted));
    assert!(with * 10 <= without * 12, "{with} traps against {without}");
    assert!(taped.stderr.contains("tape"), "it says that something is amiss: {taped}");
}

#[test]
fn threads_that_divide_their_work_anew_lose_nothing() {
    let source = repository().join("tests/programs/openmp_sum.c");
    let program = Run::new(Compile::new(source).flags(["-fopenmp"]).build());
    let program = program.env("OMP_WAIT_POLICY", "passive");
    let scheduled = |schedule| program.clone().env("OMP_SCHEDULE", schedule);
    let studio = Studio::new();
    let dynamic = studio.record(&scheduled("dynamic,524288"), "256");
    dynamic.assert_failure(0, &["probably not oblivious", "OpenMP's dynamic schedule"]);

    // Two static schedules misfit as a dynamic one does, but in every run.
    std::fs::remove_file(studio.file("trace")).unwrap();
    let fixed = studio.record(&scheduled("static,524288"), "256");
    assert!(!fixed.assert_success().stderr.contains("oblivious"), "{fixed}");
    let plan = farmem_tape(["plan", "trace", "--local", "16M", "-o", "tape"]);
    plan.dir(&studio.0).output().assert_success();
    let other = scheduled("static,786432").local("16M");
    assert_harmless(&studio.taped(&other).local("16M").output(), &other.output());
}

#[test]
fn an_order_that_depends_on_the_input_falls_back() {
    let (studio, program) = (Studio::with("straying"), oblivious("straying", 2));
    let taped = studio.taped(&program).output();
    assert_harmless(&taped, &program.local(LOCAL).output());
    assert!(taped.stderr.contains("the tape does not fit"), "{taped}");
    assert!(taped.stat(Counter::FaultsOffTape) > 5 * taped.stat(Counter::FaultsOnTape), "{taped}");
}

#[test]
fn a_second_recording_shows_whether_the_order_repeats() {
    let studio = Studio::new();
    let record = |pattern, seed| studio.record(&oblivious(pattern, seed), "256");
    record("scattered", 1).assert_failure(0, &["may not be oblivious", "record it again"]);
    let same = record("scattered", 2);
    assert!(
        same.stderr.contains("% are as in the trace") && !same.stderr.contains("warning"),
        "{same}"
    );
    record("straying", 1);
    record("straying", 2).assert_failure(0, &["is not oblivious"]);
}

#[test]
fn a_long_recording_shows_its_progress() {
    let recorded = Studio::new().record(&Run::new("sleep").arg("4"), "256");
    recorded.assert_failure(0, &["farmem: recording: ", " touches of pages in "]);
}
