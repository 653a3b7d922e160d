//! What the pager promises for any program: right bytes, the budget, and no needless work.

mod endings;
mod parallel;

use farmem_tests::{Counter, Memserver, NO_FAST_PATHS, Outcome, Run, assert_cases_pass, c_program};
use farmem_tests::{kernel_is_at_least, skip};

/// Runs threads that check per-page counters, on the embedded store and over TCP.
fn count_under_eviction(configure: impl Fn(Run) -> Run) -> [Outcome; 2] {
    let server = Memserver::start("1G");
    let counters = configure(Run::new(c_program("counters")).args(["12", "4", "2500"]).local("4M"));
    [counters.clone(), counters.server(server.url())].map(|run| {
        let outcome = run.output_within_budget();
        assert_eq!(outcome.assert_paged().text(), "ok\n");
        assert!(outcome.stat(Counter::PagesEvicted) > 5000, "{:?}", outcome.stats());
        outcome
    })
}

#[test]
fn counters_hold_on_the_fast_paths() {
    for outcome in count_under_eviction(|run| run.env("FARMEM_DISABLE", "")) {
        if !kernel_is_at_least(6, 8) {
            return skip("the count of moves", "UFFDIO_MOVE needs Linux 6.8");
        }
        assert!(outcome.stat(Counter::EvictedByMove) > 1000, "{:?}", outcome.stats());
    }
}

#[test]
fn counters_hold_on_each_fallback() {
    let unused_without = [
        ("move", Counter::EvictedByMove),
        ("process-madvise", Counter::UnmappedByProcessMadvise),
        ("writeprotectv", Counter::EvictedByWriteprotectv),
    ];
    for disabled in NO_FAST_PATHS.split(',').chain([NO_FAST_PATHS]) {
        for outcome in count_under_eviction(|run| run.env("FARMEM_DISABLE", disabled)) {
            for (path, counter) in unused_without {
                assert!(!disabled.contains(path) || outcome.stat(counter) == 0, "{path} was used");
            }
        }
    }
}

#[test]
fn counters_hold_under_each_policy() {
    for policy in ["fifo", "second-chance", "lru", "priority"] {
        count_under_eviction(|run| run.flags(["--policy", policy]));
    }
}

#[test]
fn read_ahead_can_be_switched_off() {
    for outcome in count_under_eviction(|run| run.flags(["--no-readahead"])) {
        assert_eq!(outcome.stat(Counter::PagesPrefetched), 0);
    }
}

#[test]
fn access_patterns_cost_what_they_should() {
    assert_cases_pass(&Run::new(c_program("paging")));
}

#[test]
fn access_patterns_cost_what_they_should_over_tcp_without_fast_paths() {
    let server = Memserver::start("1G");
    let patterns = Run::new(c_program("paging")).server(server.url());
    assert_cases_pass(&patterns.env("FARMEM_DISABLE", NO_FAST_PATHS));
}

#[test]
fn scattered_patterns_are_read_ahead() {
    let server = Memserver::start("1G");
    let patterns = Run::new(c_program("scattered"));
    assert_cases_pass(&patterns);
    assert_cases_pass(&patterns.server(server.url()));
}

#[test]
fn arrays_of_addresses_can_be_left_unread() {
    let walk = Run::new(c_program("scattered")).arg("an_array_forward").local("4M");
    let outcome = walk.env("FARMEM_DISABLE", "pointers").output();
    assert!(outcome.stderr.contains("faults is"), "{}", outcome.stderr);
    assert!(outcome.stat(Counter::FaultsBlocking) > 6000, "{:?}", outcome.stats());
}

#[test]
fn counters_hold_on_two_threads_beside_any_number_of_hogs() {
    let server = Memserver::start("1G");
    let counters = Run::new(c_program("counters")).args(["12", "2", "10000"]).local("4M");
    let mut hogs = Vec::new();
    for _ in 0..3 {
        for run in [counters.clone(), counters.clone().server(server.url())] {
            assert_eq!(run.output().assert_paged().text(), "ok\n");
        }
        hogs.push(Run::shell("while :; do :; done").spawn());
    }
}

#[test]
fn nothing_is_paged_when_everything_fits() {
    let run = Run::new(c_program("counters")).arg("16").local("64M").output();
    assert_eq!(run.assert_success().stat(Counter::PagesEvicted), 0);
    assert_eq!(run.stat(Counter::FaultsUnhinted), 0);
}

#[test]
fn freed_memory_frees_far_slots_and_addresses() {
    let server = Memserver::start("64M");
    let run = Run::new(c_program("churn")).arg("8000").local("4M").server(server.url()).output();
    assert!(run.assert_paged().stat(Counter::PagesWritten) * 4096 > 4 * (64 << 20));
    let address_space_kib: Vec<u64> = run.text().lines().flat_map(str::parse).collect();
    assert!(address_space_kib[3] < address_space_kib[0] + (32 << 10), "{address_space_kib:?}");
}

#[test]
fn far_memory_goes_back_with_its_last_holder() {
    let server = Memserver::start("128M");
    for _ in 0..5 {
        let family = Run::new(c_program("fork_heap")).arg("16").local("4M").server(server.url());
        family.output().assert_paged();
    }
}

#[test]
fn the_embedded_store_gives_freed_memory_back() {
    let run = Run::new(c_program("gives_back")).local("4M").limit_s(60).output();
    assert_eq!(run.assert_paged().text(), "ok\n");
}
