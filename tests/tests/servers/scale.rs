//! A large `memserver` with many clients, some of which are silent, stopped or gone.

use crate::bare::{Bare, request};
use crate::watched::Watched;
use crate::{KeyFile, assert_says, connect, options};
use farmem_store::key::Key;
use farmem_store::wire::{Attach, Response, entry, status, verb};
use farmem_store::{PAGE_BYTES, SLAB_BYTES};
use farmem_tests::{Memserver, Run, Running, binary, wait_for};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};
use zerocopy::{FromZeros, IntoBytes};

fn join(address: &str, client: u16, lane: u64, key: Option<&Key>) -> Bare {
    let token = u128::from(client).to_le_bytes();
    let attach = Attach { entry: entry::CREATE, token, lane: lane.into(), ..Attach::new_zeroed() };
    let (bare, welcome) = Bare::attach_at(address, attach, key);
    assert_eq!(welcome, status::OK, "client {client}, lane {lane}");
    bare
}

fn allow_descriptors(count: u64) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for both calls.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        (limit.rlim_cur, limit.rlim_max) = (limit.rlim_cur.max(count), limit.rlim_max.max(count));
        assert_eq!(libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit), 0, "raise ulimit -n");
    }
}

fn lines_of(process: &Running, file: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("/proc/{}/{file}", process.pid())).unwrap();
    text.lines().map(Into::into).collect()
}

fn anonymous_bytes(process: &Running) -> usize {
    let line =
        lines_of(process, "status").into_iter().find(|it| it.starts_with("RssAnon:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}

#[test]
fn a_terabyte_is_lent_to_a_thousand_clients() {
    const CLIENTS: u16 = 1000;
    const LANES: u64 = 5;
    const SLABS: usize = (1 << 40) / SLAB_BYTES;
    allow_descriptors(8192);
    let server = Memserver::start("1T");
    let lanes =
        |client| Vec::from_iter((0..LANES).map(|it| join(server.address(), client, it, None)));
    let mut clients: Vec<_> = (0..CLIENTS).map(lanes).collect();
    let wanted =
        (0..SLABS.div_ceil(CLIENTS.into()) as u64).map(|it| request(verb::ALLOCATE, it, 0));
    let wanted: Vec<_> = wanted.collect();
    let mut lent = 0;
    for lanes in &mut clients {
        let mut responses = vec![Response::new_zeroed(); wanted.len()];
        lanes[0].0.write_all(wanted.as_bytes()).unwrap();
        lanes[0].0.read_exact(responses.as_mut_bytes()).unwrap();
        lent += responses.iter().filter(|it| it.status == status::OK).count();
    }
    assert_eq!(lent, SLABS);
    assert_eq!(clients[0][1].ask(verb::ALLOCATE, 1 << 20).0, status::FULL);
    assert!(lines_of(&server.process, "maps").len() < 30_000);
    assert!(anonymous_bytes(&server.process) < 1 << 30);

    assert_eq!(clients[0][2].ask(verb::GOODBYE, 0).0, status::OK);
    let (_, mut late) = connect(&options([server.url()], 1));
    late.add_slab(0, 1).unwrap();
    late.expect_slab(0, 1).unwrap();
    assert_eq!(clients[900][4].ask(verb::READ, 7), (status::OK, vec![0; PAGE_BYTES]));
}

#[test]
fn a_released_slab_gives_its_memory_back_and_is_zeros_for_the_next() {
    let server = Memserver::start("32M");
    let (_, mut first) = connect(&options([server.url()], 1));
    (0..8).for_each(|slab| first.add_slab(slab, 1).unwrap());
    assert!(anonymous_bytes(&server.process) >= 32 << 20);
    drop(first);
    wait_for("the memory", || (anonymous_bytes(&server.process) < 8 << 20).then_some(()));
    let mut next = join(server.address(), 1, 0, None);
    wait_for("a slab", || (next.ask(verb::ALLOCATE, 1).0 == status::OK).then_some(()));
    assert_eq!(next.ask(verb::READ, 1), (status::OK, vec![0; PAGE_BYTES]));
}

#[test]
fn limits_of_the_kernel_are_named_and_capacity_is_not_blamed() {
    let server =
        Run::new("prlimit").args(["--as=2000000000", "--nofile=1024"]).arg(binary("memserver"));
    let flags = ["--listen", "127.0.0.1:0", "--capacity", "8G", "--max-connections", "2000"];
    let server = server.args(flags).spawn();
    let address = server.wait_for_line("listening on ").replace("listening on ", "");
    let mut client = join(address.trim(), 1, 0, None);
    assert!((0..2048).any(|slab| client.ask(verb::ALLOCATE, slab).0 == status::FULL));
    assert_says(
        &server.stderr(),
        &[r#""limit":"address space""#, "exceed limits", "raise ulimit -n"],
    );
}

#[test]
fn silent_connections_never_make_health_fail() {
    allow_descriptors(8192);
    let server = Watched::start(&[]);
    let (metrics, mut silent) = (server.metrics_address(), Vec::new());
    for _ in 0..20 {
        silent.extend((0..50).map(|_| TcpStream::connect(&metrics).unwrap()));
        silent.extend((0..10).map(|_| TcpStream::connect(server.0.address()).unwrap()));
        silent[0].write_all(b"GET /hea").unwrap_or_default();
        assert_says(&server.get("/health"), &["200 OK"]);
    }
}

#[test]
fn the_log_has_levels_and_keeps_its_form() {
    let log_of = |level| {
        let server = Watched::start(&["--log-level", level, "--quota", "4M"]);
        let mut client = join(server.0.address(), 1, 0, None);
        assert_eq!(
            [1, 2].map(|slab| client.ask(verb::ALLOCATE, slab).0),
            [status::OK, status::FULL]
        );
        (server.log(), server.0.process.stderr())
    };
    let (log, text) = log_of("debug");
    let events: Vec<_> = log.iter().map(|it| format!("{} {}", it["level"], it["event"])).collect();
    let expected =
        r#""info" "started";"info" "session opened";"debug" "connection opened";"warn" "no room""#;
    assert_eq!(events.join(";"), expected);
    assert!(log[0]["listen"][0].is_string() && log[0]["time"].is_f64());
    assert_says(
        &text,
        &[r#""event":"session opened","parent":null,"peer":"127.0.0.1:"#, r#""session":1}"#],
    );
    assert_eq!(log_of("warn").0.len(), 1);
    assert_eq!(log_of("off").1, "");
}

/// Moves this thread, and what it starts, to a new network with nothing in it.
fn enter_empty_network() {
    // SAFETY: the call takes a number only.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "this test needs root");
}

#[test]
fn a_vanished_client_loses_its_slabs_and_a_stopped_one_keeps_them() {
    const TIMEOUT: Duration = Duration::from_secs(3);
    let file = KeyFile::new("a key for a network that only this test is in");
    let key = Key::read(&file.path).unwrap();
    enter_empty_network();
    let flags = ["--capacity", "64M", "--client-timeout", "3", "--linger", "0.1"];
    let server = Watched(Memserver::start_at("0.0.0.0:7070", [&flags[..], &file.flags()].concat()));
    enter_empty_network();
    let shell = |script: &str| drop(Run::shell(script).output().assert_success().text());
    let pid = server.0.process.pid();
    shell(&format!(
        "set -e; ip link add name near type veth peer name far netns {pid}; ip link set near up
         there() {{ nsenter --target {pid} --net ip \"$@\"; }}; there link set far up
         for net in 1 2; do ip address add 10.0.$net.2/24 dev near; there address add 10.0.$net.1/24 dev far; done"
    ));

    // Those on the first subnet are about to vanish.
    let client = |net: u8, client, lane| {
        let mut bare = join(&format!("10.0.{net}.1:7070"), client, lane, Some(&key));
        assert_eq!(bare.ask(verb::ALLOCATE, 1).0, status::OK);
        bare
    };
    let [_idle, mut unacknowledged, mut stopped_first] = [1, 2, 3].map(|it| client(1, it, 0));
    let _its_other_lane = client(1, 3, 1);
    let [mut stopped_idle, mut stopped] = [4, 5].map(|it| client(2, it, 0));
    // More than the buffers hold, so that the window closes.
    let reads = [request(verb::READ, 1, 256); 32];
    for it in [&mut stopped, &mut stopped_first] {
        it.0.write_all(reads.as_bytes()).unwrap();
    }
    let stopped_at = Instant::now();
    server.0.process.signal(libc::SIGSTOP);
    unacknowledged.0.write_all(reads[0].as_bytes()).unwrap();
    shell("ip address del 10.0.1.2/24 dev near");
    server.0.process.signal(libc::SIGCONT);

    let sessions = |event: &str| {
        let lines = server.log().into_iter().filter(|line| line["event"] == event);
        std::collections::BTreeSet::from_iter(lines.map(|line| line["session"].as_u64().unwrap()))
    };
    wait_for("three sessions to end", || (sessions("session ended").len() >= 3).then_some(()));
    // By then the probes of a closed window are further apart than the timeout.
    std::thread::sleep((TIMEOUT * 4).saturating_sub(stopped_at.elapsed()));
    assert_eq!(
        [sessions("client vanished"), sessions("session ended")],
        [[1, 2, 3].into(), [1, 2, 3].into()]
    );
    assert!(reads.iter().all(|read| stopped.hear(read).0 == status::OK));
    assert_eq!(stopped_idle.ask(verb::READ, 1).0, status::OK);
}
