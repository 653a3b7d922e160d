use crate::{LOCAL, Studio, assert_prefetched, oblivious};
use farmem_tests::{Counter, Memserver, NO_FAST_PATHS, Run};

#[test]
fn a_tape_prefetches_over_any_store_and_in_any_larger_budget() {
    let (studio, server) = (Studio::with("scattered"), Memserver::start("256M"));
    let planned = studio.replay("scattered", |run| run);
    assert_prefetched(&planned);
    studio.taped(&oblivious("scattered", 2)).output_within_budget();
    assert!(planned.stat(Counter::FaultsUnhinted) * 10 < planned.stat(Counter::PagesFetched));
    assert_prefetched(&studio.replay("scattered", |run| run.server(server.url())));
    assert_prefetched(&studio.replay("scattered", |run| run.env("FARMEM_DISABLE", NO_FAST_PATHS)));

    let larger = studio.replay("scattered", |run| run.local("16M"));
    assert_prefetched(&larger);
    assert!(larger.stat(Counter::PagesFetched) < planned.stat(Counter::PagesFetched));
}

#[test]
fn planned_eviction_fetches_less_than_lru() {
    let studio = Studio::with("scattered");
    let min = studio.replay("scattered", |run| run).stat(Counter::PagesFetched);
    studio.plan(&["--eviction", "lru"]).assert_success();
    let lru = studio.replay("scattered", |run| run).stat(Counter::PagesFetched);
    assert!(min * 10 < lru * 9, "{min} pages against {lru}");
}

#[test]
fn threads_that_share_pages_each_follow_their_own_track() {
    let (studio, server) = (Studio::with("threads"), Memserver::start("256M"));
    assert_prefetched(&studio.replay("threads", |run| run.server(server.url())));
}

#[test]
fn memory_may_be_freed_discarded_and_mapped_again() {
    assert_prefetched(&Studio::with("churn").replay("churn", |run| run));
}

#[test]
fn hints_do_not_hide_pages_from_a_tape() {
    assert_prefetched(&Studio::with("hinted").replay("hinted", |run| run));
}

#[test]
fn a_forked_child_leaves_the_tape_to_its_parent() {
    let outcome = Studio::with("forking").replay("forking", |run| run);
    assert!(outcome.stat(Counter::FaultsOffTape) < 100 && outcome.stderr.is_empty(), "{outcome}");
    assert!(outcome.stat(Counter::FaultsOnTape) > 100);
}

#[test]
fn instructions_that_span_pages_complete_in_a_microset_of_one() {
    let (studio, program) = (Studio::new(), oblivious("straddle", 1));
    studio.record(&program, "1").assert_success().assert_same_as(&program.output());
    studio.plan(&[]).assert_success();
    assert_prefetched(&studio.replay("straddle", |run| run));
}

#[test]
fn begin_and_end_keep_what_depends_on_the_data_off_the_tape() {
    let outcome = Studio::with("marked").replay("marked", |run| run);
    let inside =
        outcome.stderr.strip_prefix("blocking inside: ").map(|rest| rest.trim().parse::<u64>());
    assert!(matches!(inside, Some(Ok(0..100))), "{outcome}");
    assert!(outcome.stat(Counter::FaultsBlocking) > 5000);
}

#[test]
fn a_program_that_skips_a_part_is_found_again() {
    let outcome = Studio::with("skipping").replay("skipping", |run| run);
    assert!(outcome.stderr.contains("found again"), "{outcome}");
    assert!(outcome.stat(Counter::TapeResyncs) > 0);
    // What the plan had kept from the skipped part is missing, once.
    assert!(outcome.stat(Counter::FaultsBlocking) < 2048, "{:?}", outcome.stats());
}

#[test]
fn a_program_that_strays_for_good_falls_back_to_read_ahead() {
    let studio = Studio::with("straying");
    let outcome = studio.replay("straying", |run| run);
    assert!(outcome.stderr.contains("using read-ahead"), "{outcome}");
    assert!(outcome.stat(Counter::FaultsOffTape) > 3000);

    let scans = studio.replay("churn", |run| run).stats();
    assert!(scans[Counter::FaultsBlocking] * 4 < scans[Counter::PagesFetched], "{scans:?}");
}

#[test]
fn the_automatic_mode_records_once_and_then_replays_in_any_budget() {
    let studio = Studio::new();
    let run = |pattern, seed, local| {
        oblivious(pattern, seed)
            .local(local)
            .flags(["--tape-auto", "tapes"])
            .dir(&studio.0)
            .output()
    };
    // A run that fails teaches nothing.
    assert_eq!(run("dying", 1, LOCAL).status.code(), Some(3));
    let first = run("scattered", 1, LOCAL);
    first.assert_paged().assert_same_as(&oblivious("scattered", 1).output());
    assert!(
        first.stat(Counter::FaultsOnTape) == 0 && first.stat(Counter::PeakResidentBytes) <= 8 << 20
    );

    for local in [LOCAL, LOCAL, "6M"] {
        let later = run("scattered", 2, local);
        assert_prefetched(later.assert_same_as(&oblivious("scattered", 2).output()));
    }
    assert_eq!(studio.file("tapes").read_dir().unwrap().count(), 3, "a trace and two tapes");
}

#[test]
fn numpy_in_unmodified_python_follows_a_tape_through_a_wrapper() {
    let python = |seed: &str| {
        let source = "import sys, numpy as np
a = np.random.default_rng(int(sys.argv[1])).random((3000, 2048))
print(sum(a[i * 7919 % 3000].sum() for i in range(6000)))";
        Run::new("env").args(["PYTHONHASHSEED=0", "/usr/bin/python3", "-c", source, seed])
    };
    let studio = Studio::new();
    studio.record(&python("1"), "1024").assert_success();
    let plan = crate::farmem_tape(["plan", "trace", "--local", "20M", "-o", "tape"]);
    plan.dir(&studio.0).output().assert_success();
    let outcome = studio.taped(&python("2")).local("20M").output();
    let stats = outcome.assert_paged().assert_same_as(&python("2").output()).stats();
    // The interpreter's own heap is only nearly the same in each run.
    assert!(stats[Counter::FaultsBlocking] * 20 < stats[Counter::PagesFetched], "{stats:?}");
}
