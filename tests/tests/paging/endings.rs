//! Every way for a run to end: its own exits, signals, and the loss of its server.

use farmem_tests::{Counter, Memserver, Outcome, Run, Running, c_program, free_port};
use std::os::unix::process::ExitStatusExt;

fn ending(name: &str) -> Run {
    Run::new(c_program("endings")).arg(name).wrapped_in(["prlimit", "--core=0"]).local("4M")
}

fn start_and_go_far(run: &Run) -> Running {
    let running = run.spawn();
    running.wait_for_line("far");
    running
}

/// The program wrote 4,096 pages and read them back, with room for 1,024.
fn assert_full_statistics(outcome: &Outcome) {
    let stats = outcome.stats();
    let paged = [Counter::PagesWritten, Counter::PagesFetched].map(|counter| stats[counter]);
    assert!(paged.iter().all(|&pages| pages >= 3072), "{stats:?}\n{outcome}");
    assert!(stats[Counter::PeakFarBytes] >= 12 << 20, "{stats:?}\n{outcome}");
}

#[test]
fn exits_leave_statistics() {
    for (name, status) in [("return", 0), ("_exit", 3), ("exec", 0)] {
        let outcome = ending(name).output();
        assert_eq!(outcome.status.code(), Some(status), "{outcome}");
        assert_full_statistics(&outcome);
    }
}

#[test]
fn crashes_keep_their_signal_and_leave_statistics() {
    for (name, signal) in [("abort", libc::SIGABRT), ("segv", libc::SIGSEGV), ("bus", libc::SIGBUS)]
    {
        let outcome = ending(name).output();
        assert_eq!(outcome.status.signal(), Some(signal), "{outcome}");
        assert_full_statistics(&outcome);
    }
}

#[test]
fn signals_end_a_faulting_program_and_leave_statistics() {
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let running = start_and_go_far(&ending("pause"));
        running.signal(signal);
        let outcome = running.wait();
        assert_eq!(outcome.status.signal(), Some(signal), "{outcome}");
        assert_full_statistics(&outcome);
    }
}

#[test]
fn an_absent_server_is_named_before_the_program_starts() {
    let address = format!("127.0.0.1:{}", free_port());
    let outcome = ending("return").server(&address).output();
    assert_eq!(outcome.assert_failure(125, &[&address, "fix:"]).text(), "");
}

#[test]
fn a_full_server_is_named_and_no_page_is_lost() {
    let server = Memserver::start("16M");
    let too_large = Run::new(c_program("fork_heap")).arg("24").local("4M").server(server.url());
    let outcome = too_large.output();
    outcome.assert_paged().assert_failure(0, &[server.address(), "is full", "fix:"]);
    ending("return").server(server.url()).output().assert_paged();
}

#[test]
fn a_lost_server_ends_the_program_with_its_name() {
    let server = Memserver::start("1G");
    let running = start_and_go_far(&ending("wait").server(server.url()));
    let address = server.address().to_owned();
    drop(server);
    running.signal(libc::SIGUSR1);
    let outcome = running.wait();
    assert_full_statistics(outcome.assert_failure(125, &[&address, "fix:"]));
}

#[test]
fn a_server_that_pauses_loses_nothing() {
    let server = Memserver::start("1G");
    let running = start_and_go_far(&ending("wait").server(server.url()));
    server.process.signal(libc::SIGSTOP);
    running.signal(libc::SIGUSR1);
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert!(!running.has_ended());
    server.process.signal(libc::SIGCONT);
    running.wait().assert_paged();
}
