//! Servers that get `SIGTERM` under a running program.

use crate::watched::Watched;
use crate::{
    assert_says, await_state, connect, drain, finish, options, servers, start, survey, survivor,
    urls,
};
use farmem_store::SlabId;
use farmem_tests::{Memserver, Run, bin_dir, binary, c_program, wait_for};
use std::time::Duration;

#[track_caller]
fn assert_calm(messages: &str) {
    assert_says(messages, &["is draining"]);
    for alarm in ["lost", "cannot be reached", "does not answer", "no room", "rebuilt"] {
        assert!(!messages.contains(alarm), "{alarm:?} in: {messages}");
    }
}

fn patient(run: Run) -> Run {
    run.env("FARMEM_DEADLINE_MS", "5000")
}

#[test]
fn with_no_other_server_pages_come_home_and_leave_when_it_is_back() {
    let server = Memserver::start("256M");
    let (address, program) =
        (server.address().to_owned(), start(&patient(survivor(1, &[server.url()], 1))));
    drain(server, &program);
    await_state(&program, &address, "drained");
    let _successor = Memserver::start_at(&address, ["--capacity", "256M"]);
    let holds_pages = || await_state(&program, &address, "up")["held_bytes"] != 0;
    wait_for("pages to leave again", || holds_pages().then_some(()));
    assert_calm(&finish(program).stderr);
}

#[test]
fn pages_of_an_idle_program_come_home_from_markers_and_unreadable_memory() {
    let server = Memserver::start("256M");
    let program = start(&patient(Run::new(c_program("dormant")).local("4M").server(server.url())));
    let raise = Run::new(binary("farmem")).args(["budget", &program.pid().to_string(), "256M"]);
    raise.output().assert_success();
    drain(server, &program);
    let messages = finish(program).stderr.clone();
    assert_calm(&messages);
    assert!(!messages.contains("beyond the budget"), "{messages}");
}

#[test]
fn with_no_other_server_pages_go_to_the_other_tiers() {
    let disk = bin_dir();
    for tiers in [["--spill", disk.to_str().unwrap()], ["--compress", "lz4"]] {
        let server = Memserver::start("256M");
        let program = start(&patient(survivor(1, &[server.url()], 1).flags(tiers)));
        assert_ne!(await_state(&program, server.address(), "up")["held_bytes"], 0);
        drain(server, &program);
        if tiers[0] == "--spill" {
            assert_ne!(await_state(&program, "file://", "up")["held_bytes"], 0);
        }
        assert_calm(&finish(program).stderr);
    }
}

#[test]
fn all_replicas_may_drain_at_once() {
    let servers = servers(["256M"; 2]);
    let program = start(&patient(survivor(1, &urls(&servers), 2)));
    servers.iter().for_each(|server| server.process.signal(libc::SIGTERM));
    for server in servers {
        assert!(!server.process.wait().assert_success().stderr.contains("abandoned"));
    }
    assert_calm(&finish(program).stderr);
}

#[test]
fn operators_see_a_drain_that_is_under_way() {
    let [leaving, staying] = servers(["256M"; 2]);
    let run =
        Run::new(c_program("dormant")).local("4M").server(leaving.url()).server(staying.url());
    let program = start(&run.env("FARMEM_DEADLINE_MS", "60000"));
    // The drain cannot end while its target stands still.
    staying.process.signal(libc::SIGSTOP);
    leaving.process.signal(libc::SIGTERM);
    let top =
        Run::new(binary("farmem")).args(["top", "--interval", "0.1", &program.pid().to_string()]);
    let line = format!("draining {}", leaving.url());
    let text =
        wait_for("top to show it", || Some(top.output().text()).filter(|it| it.contains(&line)));
    assert_says(&text, &["unsafe to take a server down", "still draining"]);
    staying.process.signal(libc::SIGCONT);
    assert_eq!(survey(&program, &["--wait"])["safe"], true);
    leaving.process.wait().assert_success();
    assert_calm(&finish(program).stderr);
}

#[test]
fn the_timeout_counts_from_the_last_progress() {
    let server = Watched::start(&["--drain-timeout", "2"]);
    let (_, mut client) = connect(&options([server.0.url()], 1));
    (0..10).for_each(|slab| client.0.allocate(SlabId(slab)).unwrap());
    server.0.process.signal(libc::SIGTERM);
    for slab in 0..10 {
        std::thread::sleep(Duration::from_millis(300));
        assert!(!server.0.process.has_ended());
        client.0.release(SlabId(slab));
    }
    client.until("the server exits", || server.0.process.has_ended()).unwrap();
    assert!(!server.0.process.wait().assert_success().stderr.contains("abandoned"));
}
