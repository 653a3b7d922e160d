//! Many threads at once: the budget by the kernel's count, and the pager's own threads.

use farmem_tests::{Counter, Memserver, Nobody, Outcome, Run, c_program, skip};

fn parallel(arguments: &str) -> Run {
    Run::new(c_program("parallel")).args(arguments.split(' '))
}

/// Runs in 64 MiB, and asserts that the kernel never saw more than 4 MiB beyond that.
fn within_the_budget(arguments: &str) -> Outcome {
    let server = Memserver::start("1G");
    let running = parallel(arguments).local("64M").server(server.url()).spawn();
    let held_bytes = running.watch_anonymous_bytes();
    let outcome = running.wait();
    outcome.assert_paged();
    println!("RssAnon reached {} KiB", held_bytes >> 10);
    assert!((32 << 20..=68 << 20).contains(&held_bytes), "{:?}", outcome.stats());
    outcome
}

#[test]
fn hinting_threads_stay_within_the_budget() {
    assert!(within_the_budget("crowd 160 32 hint").stat(Counter::FaultsHinted) > 1000);
}

#[test]
fn trapping_threads_stay_within_the_budget() {
    assert!(within_the_budget("crowd 160 64 trap").stat(Counter::FaultsBlocking) > 1000);
}

#[test]
fn the_words_of_a_large_heap_count_against_the_budget() {
    assert!(within_the_budget("sparse 6144").stat(Counter::PeakMetadataBytes) >= 12 << 20);
}

#[test]
fn several_handlers_serve_several_threads() {
    if std::thread::available_parallelism().unwrap().get() < 2 {
        return skip("a second handler", "there is one CPU");
    }
    parallel("handlers").local("16M").output().assert_paged();
}

#[test]
fn faults_that_need_no_server_are_served_while_it_is_frozen() {
    let server = Memserver::start("1G");
    let run = parallel(&format!("frozen {}", server.process.pid())).local("8M");
    run.server(server.url()).flags(["--no-readahead"]).output().assert_paged();
}

#[test]
fn the_pagers_threads_take_after_the_process_and_not_their_starter() {
    parallel("placement").local("32M").output().assert_paged();
}

#[test]
fn a_user_is_left_no_thread_in_the_idle_class_on_busy_cpus() {
    let nobody = Nobody::with_device_mode("666");
    nobody
        .runs(Run::new(nobody.copy(&c_program("parallel"))).arg("busy"))
        .local("8M")
        .output()
        .assert_paged();
}
