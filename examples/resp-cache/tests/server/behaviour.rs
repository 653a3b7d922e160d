use crate::client::{Reply, encode};
use crate::{Server, command};
use farmem_tests::{Memserver, Run, wait_for};
use std::io::Read;
use std::net::Shutdown;
use std::time::{Duration, Instant};

fn redis_tool(tool: &str, server: &Server, arguments: &str) -> String {
    let (host, port) = server.address.split_once(':').unwrap();
    let outcome = Run::new(tool).args(["-h", host, "-p", port]).args(arguments.split(' ')).output();
    assert_eq!(outcome.assert_success().stderr, "");
    outcome.text()
}

#[test]
fn redis_cli_drives_every_command() {
    let server = Server::start("--cache 0 --sidecar");
    for (request, reply) in [
        ("PING", "PONG\n"),
        ("set a 1", "OK\n"),
        ("MSET b 0 c 3 b 2", "OK\n"),
        ("GET a", "1\n"),
        ("MGET c x b", "3\n\n2\n"),
        ("DEL a x b", "2\n"),
        ("EXISTS a c", "1\n"),
        ("DBSIZE", "1\n"),
        ("ECHO hi", "hi\n"),
        ("GET", "ERR wrong number of arguments for 'get' command\n"),
        ("SET a 1 EX 5", "ERR syntax error"),
        ("SELECT 1", "ERR DB index is out of range"),
        ("CONFIG SET save 1", "ERR there is only CONFIG GET"),
        ("LPUSH a 1", "ERR unknown command 'LPUSH'"),
    ] {
        let printed = redis_tool("redis-cli", &server, request);
        assert!(printed.starts_with(reply), "{request}: {printed:?}");
    }
}

#[test]
fn the_misses_of_redis_benchmark_come_from_the_loading_zone() {
    let memserver = Memserver::start("64M");
    let server = Server::start(&format!("--cache 250K --sidecar --server {}", memserver.url()));
    redis_tool("redis-benchmark", &server, "-q -t ping,set -n 20000 -r 20000 -d 256 -P 64");
    assert_eq!(server.figure("prefetched"), 0);
    redis_tool("redis-benchmark", &server, "-q -t get -n 50000 -r 20000 -P 64");
    let [misses, served, prefetched] =
        ["cache_misses", "loading_zone_hits", "prefetched"].map(|name| server.figure(name));
    assert!(misses > 20_000 && served * 10 >= misses * 9, "{served} of {misses}");
    assert!(prefetched <= misses * 11 / 10, "{prefetched} prefetches for {misses} misses");
}

#[test]
fn the_sidecar_steps_aside_for_a_lone_client_until_it_pipelines() {
    let memserver = Memserver::start("64M");
    let server = Server::start(&format!("--cache 1K --sidecar --server {}", memserver.url()));
    let mut client = server.client();
    (0..300).for_each(|key| assert_eq!(client.call(&format!("SET {key} {key:0100}")), "+OK"));
    (0..300).for_each(|key| assert_eq!(client.call(&format!("GET {key}")), format!("{key:0100}")));
    let [misses, seen] = ["cache_misses", "keys_requested"].map(|name| server.figure(name));
    assert!(misses > 250 && seen < 30, "the sidecar saw {seen} of {misses} misses");

    client.send(String::from_iter((0..200).map(|key| format!("GET {key}\r\n"))).as_bytes());
    (0..200).for_each(|key| {
        assert_eq!(client.reply(), Reply::Bulk(Some(format!("{key:0100}").into())))
    });
    assert!(server.figure("loading_zone_hits") > 150);
    assert_eq!(server.figure("unparsable_connections"), 0);
}

#[test]
fn the_predictor_follows_a_scan() {
    let server = Server::start("--cache 1K --leap");
    let mut client = server.client();
    (0..500).for_each(|key| assert_eq!(client.call(&format!("SET {key} {key:0100}")), "+OK"));
    (0..500).for_each(|key| assert_eq!(client.call(&format!("GET {key}")), format!("{key:0100}")));
    assert!(server.figure("leap_hits") > 400);
}

#[test]
fn bad_input_ends_only_its_own_connection() {
    let server = Server::start("--cache 0 --sidecar");
    let (mut good, mut bad) = (server.client(), server.client());
    bad.send(b"SET k 'two words'\r\n*2\r\n$3\r\nGET\r\n$-7\r\n");
    let mut replies = String::new();
    bad.0.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n-ERR Protocol error: invalid bulk length\r\n");
    assert_eq!(good.call("GET k"), "two words");
    assert_eq!(["unparsable_connections", "loading_zone_hits"].map(|it| server.figure(it)), [1, 1]);
}

#[test]
fn a_client_that_sends_everything_before_reading_gets_every_reply() {
    let server = Server::start("--cache 1M --sidecar");
    let (key, value) = (vec![b'k'; 2 << 20], Vec::from_iter((0..=250).cycle().take(9 << 20)));
    let (mut client, mut stream) = (server.client(), Vec::new());
    encode(&mut stream, &[b"MSET", &key, &value, b"k", &value]);
    encode(&mut stream, &[b"GET", &key]);
    // More replies than the server buffers.
    (0..32).for_each(|_| encode(&mut stream, &[b"GET", b"k"]));
    // More requests after those than the sockets buffer.
    (0..8).for_each(|_| encode(&mut stream, &[b"SET", b"other", &value]));
    client.send(&stream);
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.reply(), Reply::Line("+OK".into()));
    let expected = Reply::Bulk(Some(value));
    assert!((0..33).all(|_| client.reply() == expected));
    assert!((0..8).all(|_| client.reply() == Reply::Line("+OK".into())));
    assert_eq!(client.0.read_to_end(&mut Vec::new()).unwrap(), 0);
}

#[test]
fn a_full_server_refuses_writes_and_a_lost_one_gives_errors() {
    let memserver = Memserver::start("8M");
    let server = Server::start(&format!("--cache 0 --sidecar --server {}", memserver.url()));
    let (mut client, value) = (server.client(), "v".repeat(1 << 20));
    (0..8).for_each(|key| assert_eq!(client.call(&format!("SET {key} {value}")), "+OK"));
    assert!(client.call("SET 0 other").starts_with("-OOM"));
    assert!(client.call(&format!("MSET 0 {} 8 new", value.to_uppercase())).starts_with("-OOM"));
    assert!(client.call("GET 0") == value);
    assert_eq!([client.call("DEL 1"), client.call("SET 0 other")], [":1", "+OK"]);

    let name = memserver.address().to_owned();
    memserver.process.signal(libc::SIGKILL);
    memserver.process.wait();
    let lost_at = Instant::now();
    let reply = client.call("GET 2");
    assert!(lost_at.elapsed() < Duration::from_secs(30));
    assert!(reply.starts_with("-ERR") && reply.contains(&name), "{reply:.200}");
    assert_eq!(client.call("PING"), "+PONG");
}

#[test]
fn the_sidecar_ends_with_the_application() {
    let server = Server::start("--cache 1M --sidecar");
    let status = format!("/proc/{}/stat", server.figure("sidecar_pid"));
    assert!(std::fs::read_to_string(&status).unwrap().contains("(farmem-sidecar)"));
    server.process.signal(libc::SIGKILL);
    let has_ended = || std::fs::read_to_string(&status).map_or(true, |stat| stat.contains(") Z"));
    wait_for("the sidecar to end", || has_ended().then_some(()));
}

#[test]
fn bad_flags_are_explained() {
    let run = |flags: &str| command().args(flags.split(' ')).output();
    run("--listen 127.0.0.1:0 --cache lots").assert_failure(2, &["not a size"]);
    run("--listen 6380 --cache 1M").assert_failure(1, &["cannot listen on 6380", "fix:"]);
    run("--listen 127.0.0.1:0 --cache 1M --sidecar --loading-zone 1").assert_failure(1, &["4 KiB"]);
}
