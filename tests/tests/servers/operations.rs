//! What an operator sees of `memserver`: metrics, health, logs and exits.

use crate::watched::Watched;
use crate::{assert_says, connect, options};
use farmem_tests::{Memserver, Run, binary, repository, wait_for};

#[test]
fn metrics_health_and_logs_follow_a_client_and_a_drain() {
    let server = Watched::start(&[]);
    let (_, mut client) = connect(&options([server.0.url()], 1));
    client.add_slab(0, 1).unwrap();
    assert_says(
        &server.get("/metrics"),
        &["200 OK", "# TYPE memserver_written_bytes_total counter"],
    );
    ["capacity_bytes 268435456", "used_bytes 4194304", "written_bytes_total 4194304", "sessions 1"]
        .iter()
        .for_each(|line| server.await_metric(line));
    assert_says(&server.get("/health"), &["200 OK"]);
    assert_says(&server.get("/other"), &["404"]);

    server.0.process.signal(libc::SIGTERM);
    server.await_metric("draining 1");
    assert_says(&server.get("/health"), &["503"]);
    client.expect_slab(0, 1).unwrap();
    drop(client);
    wait_for("the server to exit", || server.0.process.has_ended().then_some(()));
    let events: Vec<_> = server.log().iter().map(|line| line["event"].to_string()).collect();
    assert_says(&events.concat(), &[r#""started""session opened""draining""#, "stopped"]);
    server.0.process.wait().assert_success();
}

#[test]
fn rebuilt_copies_outlast_a_second_loss() {
    let [first, second, third] = [(); 3].map(|()| Watched::start(&[]));
    let (_, mut client) = connect(&options([&first, &second, &third].map(|it| it.0.url()), 2));
    (0..3).for_each(|slab| client.add_slab(slab, 1).unwrap());
    drop(first);
    let has_all = |it: &Watched| it.get("/metrics").contains("written_bytes_total 12582912\n");
    client.until("all is rebuilt", || has_all(&second) && has_all(&third)).unwrap();
    // Its answers come after those to the last writes of the rebuilding.
    client.add_slab(3, 1).unwrap();
    drop(second);
    client.add_slab(4, 1).unwrap();
    (0..5).for_each(|slab| client.expect_slab(slab, 1).unwrap());
}

#[test]
fn a_drain_ends_at_its_time_limit() {
    let server = Watched::start(&["--drain-timeout", "0.1"]);
    let (_, mut client) = connect(&options([server.0.url()], 1));
    client.add_slab(0, 1).unwrap();
    server.0.process.signal(libc::SIGTERM);
    assert_says(&server.0.process.wait().stderr, &["pages abandoned"]);
}

#[test]
fn bad_flags_are_explained() {
    let taken = Memserver::start("4M");
    let memserver = |listen: &str, capacity: &str| {
        Run::new(binary("memserver")).args(["--listen", listen, "--capacity", capacity]).output()
    };
    memserver("127.0.0.1:0", "lots").assert_failure(2, &["lots", "fix"]);
    memserver("127.0.0.1:0", "1M").assert_failure(2, &["at least 4M"]);
    memserver("127.0.0.1:0", "-1G").assert_failure(2, &["not a size", "fix"]);
    memserver("7070", "4M").assert_failure(1, &["cannot listen on 7070", "HOST:PORT"]);
    memserver(taken.address(), "4M").assert_failure(1, &["in use", "another port"]);
    let no_time = ["--listen", taken.address(), "--capacity", "4M", "--handshake-timeout", "0"];
    Run::new(binary("memserver")).args(no_time).output().assert_failure(2, &["no client"]);
}

#[test]
fn a_capacity_beyond_the_machine_is_warned_of() {
    let warns = |size| Memserver::start(size).process.stderr().contains("capacity exceeds memory");
    assert!(warns("1P") && !warns("4M"));
}

#[test]
fn the_service_unit_passes_flags_that_exist() {
    let unit = std::fs::read_to_string(repository().join("memserver/memserver.service")).unwrap();
    let help = Run::new(binary("memserver")).arg("--help").output().text();
    let command = unit.lines().find(|line| line.starts_with("ExecStart=")).unwrap();
    let flags: Vec<_> = command.split(' ').filter(|word| word.starts_with("--")).collect();
    assert!(flags.contains(&"--key-file"));
    assert_says(&help, &flags);
}
