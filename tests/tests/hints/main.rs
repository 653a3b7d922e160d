//! Hints, green threads and reclaim policies, on the real runtime.

mod examples;
mod header;
mod schedulers;
mod servers;

use farmem_tests::{Counter, Memserver, NO_FAST_PATHS, Run, assert_cases_pass, c_program};

#[test]
fn hints_on_the_embedded_store() {
    assert_cases_pass(&Run::new(c_program("hints")));
}

#[test]
fn hints_over_tcp_without_fast_paths() {
    let server = Memserver::start("1G");
    let program = Run::new(c_program("hints")).server(server.url());
    assert_cases_pass(&program.env("FARMEM_DISABLE", NO_FAST_PATHS));
}

#[test]
fn green_threads_hide_latency_and_stalled_misses_are_stolen() {
    let server = Memserver::start("1G");
    assert_cases_pass(&Run::new(c_program("green")).server(server.url()));
}

#[test]
fn green_threads_wait_for_sockets_and_locks() {
    let server = Memserver::start("1G");
    assert_cases_pass(&Run::new(c_program("green_server")).server(server.url()));
}

#[test]
fn an_event_loop_is_told_of_its_pages() {
    let server = Memserver::start("1G");
    assert_cases_pass(&Run::new(c_program("hint_queue")).server(server.url()));
}

#[test]
fn every_policy_but_fifo_keeps_hot_pages() {
    let hot_misses = |policy: &str, lists: &str| -> u64 {
        let run = Run::new(c_program("hint_policies")).local("4M").flags(["--policy", policy]);
        let outcome = run.env("FARMEM_LRU_LISTS", lists).output();
        outcome.assert_paged().text().trim().parse().expect("a count")
    };
    let fifo = hot_misses("fifo", "");
    for (policy, lists) in [("second-chance", ""), ("lru", "2"), ("lru", "8"), ("priority", "")] {
        let misses = hot_misses(policy, lists);
        assert!(misses * 3 < fifo, "{policy} {lists} missed {misses} times, and fifo {fifo}");
    }
}

#[test]
fn a_hinted_thread_reclaims_for_itself() {
    // On one CPU the control thread cannot keep ahead of a thread that never sleeps.
    let run = Run::new(c_program("hints")).arg("random_reads_and_writes_do_not_trap");
    let run = run.wrapped_in(["taskset", "-c", "0"]).local("4M");
    let stats = run.output_within_budget().assert_paged().stats();
    assert!(stats[Counter::PagesReclaimedDirect] > 0, "{stats:?}");
}

#[test]
fn prefaulting_spares_new_blocks_their_traps() {
    let [plain, prefaulted] = ["0", "1"].map(|switch| -> u64 {
        let run = Run::new(c_program("hint_prefault")).env("FARMEM_PREFAULT", switch);
        run.local("4M").output().assert_paged().text().trim().parse().expect("a count")
    });
    assert!(prefaulted * 4 < plain, "{prefaulted} traps with prefaulting, and {plain} without");
}
