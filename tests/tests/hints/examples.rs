//! The examples check their own results. These tests add that they paged, and that hints saw it.

use farmem_tests::{Compile, Counter, Memserver, Outcome, Run, binary, repository};

fn example(name: &str, arguments: &str) -> Run {
    Run::new(binary(&format!("example-{name}"))).args(arguments.split(' '))
}

/// A figure of the example's measured phase.
fn figure(outcome: &Outcome, counter: Counter) -> u64 {
    let text = outcome.text();
    let value =
        text.lines().find_map(|line| line.strip_prefix(counter.name())?.trim().parse().ok());
    value.unwrap_or_else(|| panic!("no {counter:?} in {outcome}"))
}

/// The benchmark holds the exact targets. On a busy machine a page may leave between hint and access.
fn assert_hints_catch_most(run: &Run) {
    assert!(run.output().assert_success().text().ends_with("check ok\n"));
    let unhinted = run.clone().arg("--no-hints").local("8M").output();
    assert_eq!(unhinted.assert_paged().stat(Counter::FaultsHinted), 0);
    let outcome = run.clone().local("8M").output();
    let caught = figure(outcome.assert_paged(), Counter::FaultsHinted);
    let trapped = figure(&outcome, Counter::FaultsUnhinted);
    assert!(caught > 100 && trapped * 5 < caught, "{outcome}");
}

#[test]
fn key_value_cache() {
    assert_hints_catch_most(&example("kv-cache", "--size 24M --requests 30000 --write-percent 10"));
}

#[test]
fn key_value_cache_on_two_workers_over_tcp() {
    let server = Memserver::start("1G");
    let run = example("kv-cache", "--size 24M --requests 50000 --write-percent 30 --workers 2");
    run.local("4M").server(server.url()).output().assert_paged();
}

#[test]
fn dataframe() {
    assert_hints_catch_most(&example("dataframe", "--size 40M"));
}

#[test]
fn sort() {
    assert_hints_catch_most(&example("sort", "--size 32M --threads 1"));
}

/// How many hints hold until their access depends on scheduling here, so only the result is checked.
#[test]
fn sort_on_more_threads_than_cpus() {
    let outcome = example("sort", "--size 32M --threads 3").local("8M").output();
    assert!(outcome.assert_paged().text().ends_with("check ok\n"), "{outcome}");
}

#[test]
fn web() {
    assert_hints_catch_most(&example("web", "--size 16M --requests 3000"));
}

#[test]
fn priority_reclaim_keeps_the_web_table_local() {
    let [fifo, priority] = ["fifo", "priority"].map(|policy| {
        let run = example("web", "--size 30M --requests 6000").flags(["--policy", policy]);
        figure(run.local("12M").output().assert_paged(), Counter::PagesFetched)
    });
    assert!(priority * 3 < fifo * 2, "priority fetched {priority} pages, and fifo {fifo}");
}

#[test]
fn hints_reach_a_linked_runtime() {
    let run = Run::new(binary("example-linked"));
    run.output().assert_success();
    let outcome = run.env("FARMEM_LOCAL", "8M").output();
    assert!(figure(outcome.assert_success(), Counter::PagesFetched) > 4000, "{outcome}");
    assert!(figure(&outcome, Counter::FaultsHinted) > 10, "{outcome}");
}

#[test]
fn lookup_in_c() {
    let program = Compile::new(repository().join("examples/c/lookup.c")).flags(["-std=c11"]);
    let run = Run::new(program.build());
    assert!(run.output().assert_success().text().starts_with("ok: 0 misses"));
    let stats = run.local("32M").output().assert_paged().stats();
    assert!(stats[Counter::FaultsHinted] > 20 * stats[Counter::FaultsUnhinted], "{stats:?}");
}
