//! Runahead under the real pager: fewer stalls, few wasted pages, and the same answers.

use farmem_tests::{Counter, Memserver, Outcome, Recording, Run, binary, c_program};

const LOCAL: &str = "16M";

/// Runs a mode of the program over TCP, and checks its answer against the native one.
fn paged(mode: &str, configure: impl FnOnce(Run) -> Run) -> Outcome {
    let (server, native) = (Memserver::start("1G"), Run::new(c_program("runahead")).arg(mode));
    let outcome = configure(native.clone().local(LOCAL).server(server.url()).limit_s(120)).output();
    outcome.assert_paged().assert_same_as(&native.output());
    outcome
}

fn without_perf(run: Run) -> Run {
    run.env("FARMEM_NO_PERF", "1")
}

/// Three quarters of the touches are of far pages, and would each block.
#[track_caller]
fn assert_spared(outcome: &Outcome, touches: u64) {
    let misses = touches * 3 / 4;
    let (blocked, fetched) =
        (outcome.stat(Counter::FaultsBlocking), outcome.stat(Counter::PagesFetched));
    assert!(blocked < misses / 2, "{blocked} of about {misses} misses blocked");
    assert!((misses * 9 / 10..misses * 5 / 4).contains(&fetched), "{fetched} pages for {misses}");
}

#[test]
fn independent_misses_are_fetched_together_unless_that_is_off() {
    assert_spared(&paged("gather", |run| run), 40_000);
    assert!(
        paged("gather", |run| run.flags(["--no-runahead"])).stat(Counter::FaultsBlocking) > 25_000
    );
}

#[test]
fn registers_come_through_rseq_where_perf_is_refused() {
    assert_spared(&paged("gather", without_perf), 40_000);
}

#[test]
fn a_generator_in_a_vector_register_is_followed() {
    assert_spared(&paged("doubles", |run| run), 40_000);
}

#[test]
fn each_thread_has_its_own_thread_local_storage() {
    assert_spared(&paged("threads", |run| run), 80_000);
}

#[test]
fn hinted_misses_are_run_ahead_of() {
    assert_spared(&paged("hinted", |run| run), 40_000);
}

#[test]
fn a_forked_child_runs_ahead_too() {
    assert!(paged("fork", |run| run).stat(Counter::FaultsBlocking) < 30_000);
}

#[test]
fn wrong_guesses_are_kept_to_a_few_pages() {
    for mode in ["chase", "mislead"] {
        let with = paged(mode, |run| run).stat(Counter::PagesFetched);
        let without = paged(mode, |run| run.flags(["--no-runahead"])).stat(Counter::PagesFetched);
        assert!(with < without * 115 / 100, "{mode}: {with} pages against {without}");
    }
}

#[test]
fn signals_and_vanishing_memory_change_nothing() {
    for outcome in [paged("fire", |run| run), paged("fire", without_perf)] {
        assert!(outcome.stat(Counter::PagesPrefetched) > 5000, "{:?}", outcome.stats());
    }
}

#[test]
fn fltrace_says_which_sites_are_covered() {
    let recording = Recording::default();
    recording.record(LOCAL, &[], c_program("runahead")).arg("both").output().assert_success();
    let report = recording.report();
    let covered = |function: &str| {
        let mut sites = report["sites"].as_array().unwrap().iter();
        let site = sites.find(|site| site["function"] == function);
        site.unwrap_or_else(|| panic!("{report:#}"))["runahead"].as_f64().unwrap()
    };
    assert!(covered("gather") > 0.5 && covered("chase") < 0.1, "{report:#}");
    assert!(recording.read(&["report"]).text().contains("runahead covers"));
}

#[test]
fn the_doctor_names_the_source_of_registers() {
    let report = Run::new(binary("farmem")).arg("doctor").output().text();
    assert!(report.contains("takes registers from the page-fault counter"), "{report}");
}
