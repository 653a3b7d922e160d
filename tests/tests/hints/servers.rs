//! The example servers, as their clients see them.

use farmem_tests::{Compile, Counter, Memserver, Run, Running, binary, repository};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

fn start(run: &Run) -> (Running, String) {
    let server = run.spawn();
    let address = server.wait_for_line("listening on ").replace("listening on ", "");
    (server, address)
}

fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).expect("the server listens");
    stream.set_read_timeout(Some(Duration::from_secs(60))).expect("a socket");
    stream
}

fn memcached() -> Run {
    Run::new(binary("example-memcached")).args(["--listen", "127.0.0.1:0"])
}

/// Sends everything, and gives all the replies.
fn exchange(address: &str, requests: &[u8]) -> String {
    let (stream, mut replies) = (connect(address), String::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (&stream).write_all(requests).and_then(|()| stream.shutdown(Shutdown::Write))
        });
        (&stream).read_to_string(&mut replies).expect("text");
    });
    replies
}

fn assert_hints_caught_most(server: &Running) {
    let stats = server.stats();
    assert!(stats[Counter::PagesFetched] > 1000, "{stats:?}");
    assert!(stats[Counter::FaultsHinted] > 2 * stats[Counter::FaultsUnhinted], "{stats:?}");
    assert_eq!(server.stderr(), "");
}

#[test]
fn pymemcache_drives_the_memcached_example() {
    let memserver = Memserver::start("1G");
    let (server, address) = start(&memcached().local("12M").server(memserver.url()));
    let script = repository().join("tests/programs/memcached_client.py");
    // Debian's interpreter has Debian's packages.
    Run::new("/usr/bin/python3").arg(script).arg(address).output().assert_success();
    assert_hints_caught_most(&server);
}

#[test]
fn the_memcached_example_passes_the_conformance_test_of_libmemcached() {
    let (_server, address) = start(&memcached());
    let (host, port) = address.split_once(':').expect("HOST:PORT");
    let outcome = Run::new("memccapable").args(["-a", "-t", "60", "-h", host, "-p", port]).output();
    assert!(outcome.assert_success().text().contains("All tests passed"), "{outcome}");
}

#[test]
fn the_memcached_example_serves_the_zipf_load() {
    let memserver = Memserver::start("1G");
    let (server, address) = start(&memcached().local("8M").server(memserver.url()));
    let client = Compile::new(repository().join("bench/programs/zipf.c")).flags(["-lm"]).build();
    let port = address.split_once(':').expect("HOST:PORT").1;
    Run::new(client).args([port, "40000", "30000"]).output().assert_success();
    assert_hints_caught_most(&server);
}

#[test]
fn the_memcached_example_refuses_bad_input_and_goes_on() {
    let (_server, address) = start(&memcached());
    let long_key = "k".repeat(251);
    for (requests, replies) in [
        ("nonsense\r\n\r\nget\r\nset a\r\n".into(), "ERROR\r\n".repeat(4)),
        ("set a 0 0 -1\r\n".into(), "CLIENT_ERROR bad command line format\r\n".into()),
        (
            format!("set {long_key} 0 0 4\r\nquit\r\nget {long_key}\r\n"),
            "CLIENT_ERROR bad command line format\r\n".repeat(2),
        ),
        ("set a 0 0 1\r\nxyzget a\r\n".into(), "CLIENT_ERROR bad data chunk\r\nEND\r\n".into()),
        ("set a 0 0 4000000000\r\nx".into(), "SERVER_ERROR object too large for cache\r\n".into()),
        ("x".repeat(1 << 20), "CLIENT_ERROR line too long\r\n".into()),
        (
            "set a 7 0 1 noreply\nx\r\ngat 0 a a\nquit\r\n".into(),
            "VALUE a 7 1\r\nx\r\n".repeat(2) + "END\r\n",
        ),
    ] {
        let requests: String = requests;
        assert_eq!(exchange(&address, requests.as_bytes()), replies, "{requests:.80}");
    }
    let taken = Run::new(binary("example-memcached")).args(["--listen", &address]).output();
    taken.assert_failure(1, &["cannot listen on", "fix:"]);
}

#[test]
fn the_memcached_example_drops_its_oldest_items_when_full() {
    const ITEMS: usize = 15_000;
    let (_server, address) = start(&memcached().args(["--memory", "64M"]));
    let value = |key: usize| format!("{key:08}").repeat(key % 7 * 400);
    let set = |key| format!("set {key} 0 0 {} noreply\r\n{}\r\n", value(key).len(), value(key));
    assert_eq!(exchange(&address, String::from_iter((0..ITEMS).map(set)).as_bytes()), "");
    let replies = exchange(
        &address,
        String::from_iter((0..ITEMS).map(|key| format!("get {key}\r\n"))).as_bytes(),
    );
    assert_eq!(replies.matches("END\r\n").count(), ITEMS);
    for (key, reply) in replies.split_terminator("END\r\n").enumerate() {
        let is_kept = reply == format!("VALUE {key} 0 {}\r\n{}\r\n", value(key).len(), value(key));
        assert!(
            if is_kept { key > ITEMS / 4 } else { reply.is_empty() && key < ITEMS * 3 / 4 },
            "{key}"
        );
    }
}

/// Asks for rows on many connections at once, natively and on far memory.
fn assert_serves_rows(run: Run) {
    let ask = |address: &str| {
        let mut clients = Vec::from_iter((0..20).map(|_| connect(address)));
        for round in 0..100 {
            let rows = (round * 20..).map(|request: u64| request * 1_000_003 % (1 << 23));
            for (client, row) in clients.iter_mut().zip(rows.clone()) {
                client.write_all(&row.to_ne_bytes()).expect("the server reads");
            }
            for (client, row) in clients.iter_mut().zip(rows) {
                let mut reply = [0; 8];
                client.read_exact(&mut reply).expect("the server replies");
                assert_eq!(u64::from_ne_bytes(reply), row * row + 1);
            }
        }
    };
    ask(&start(&run).1);
    let memserver = Memserver::start("1G");
    let (server, address) = start(&run.local("8M").server(memserver.url()));
    ask(&address);
    assert_hints_caught_most(&server);
}

fn c_example(name: &str) -> Run {
    let source = repository().join("examples/c").join(name);
    Run::new(
        Compile::new(source).flags(["-std=c11", "-pedantic", "-Wshadow", "-Wconversion"]).build(),
    )
}

#[test]
fn a_server_on_green_threads_in_c() {
    assert_serves_rows(c_example("green_server.c"));
}

#[test]
fn an_event_loop_in_c() {
    assert_serves_rows(c_example("event_loop.c"));
}

#[test]
fn an_event_loop_in_rust() {
    assert_serves_rows(Run::new(binary("example-event-loop")));
}
