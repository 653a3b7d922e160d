//! A real program, with its forks, while servers and the network fail.

use crate::proxy::Proxy;
use crate::{
    DEADLINE, KeyFile, assert_says, await_warning, finish, servers, start, survivor, urls,
};
use farmem_tests::{Memserver, Run, Running, binary};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Kills, restarts or freezes one of three servers at a moment that the seed picks.
fn mishap(seed: u64) {
    let roll = |what: &str, bound: u64| {
        let mut hasher = DefaultHasher::new();
        (seed, what).hash(&mut hasher);
        hasher.finish() % bound
    };
    let mut servers = Vec::from(servers(["256M"; 3]));
    let encrypt = if roll("encrypt", 2) == 0 { "on" } else { "off" };
    let program = start(&survivor(seed, &urls(&servers), 2).env("FARMEM_ENCRYPT", encrypt));
    let victim = servers.remove(usize::try_from(roll("victim", 3)).unwrap());
    let address = victim.address().to_owned();
    sleep(Duration::from_micros(roll("moment", 400_000)));
    println!(
        "seed {seed}: {} {address}",
        ["kill", "restart", "freeze", "pause"][(seed % 4) as usize]
    );
    match seed % 4 {
        0 => drop(victim),
        1 => {
            drop(victim);
            servers.push(Memserver::start_at(&address, ["--capacity", "256M"]));
        }
        _ => {
            victim.process.signal(libc::SIGSTOP);
            servers.push(victim);
        }
    }
    await_warning(&program, &address);
    sleep(Duration::from_micros(roll("length", 400_000)));
    if seed % 4 == 3 {
        servers[2].process.signal(libc::SIGCONT);
        await_warning(&program, "answers again");
    }
    finish(program);
}

#[test]
fn a_program_outlives_one_of_three_servers() {
    std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || mishap(seed)))));
}

#[test]
fn dropped_connections_are_resumed() {
    let server = Memserver::start("256M");
    let proxy = Proxy::new(&server);
    let program = start(&survivor(1, std::slice::from_ref(&proxy.url), 1));
    for _ in 0..10 {
        proxy.cut();
        sleep(DEADLINE / 4);
    }
    finish(program);
}

#[test]
fn a_stopped_program_keeps_its_pages() {
    let server = Memserver::start_at("127.0.0.1:0", ["--capacity", "256M", "--linger", "1"]);
    let program = start(&survivor(1, &[server.url()], 1));
    program.signal(libc::SIGSTOP);
    sleep(DEADLINE * 11);
    program.signal(libc::SIGCONT);
    finish(program);
}

#[test]
fn losing_the_only_server_ends_the_program_with_its_name() {
    for signal in [libc::SIGKILL, libc::SIGSTOP] {
        let server = Memserver::start("256M");
        let program = start(&survivor(1, &[server.url()], 1));
        server.process.signal(signal);
        let failed_at = Instant::now();
        let outcome = program.wait();
        assert!(failed_at.elapsed() < Duration::from_secs(30));
        // A child may notice first, which fails the program in its own way.
        assert!(
            matches!(outcome.status.code(), Some(1 | 125)) && !outcome.stderr.contains("holds")
        );
        assert_says(&outcome.stderr, &["far memory is lost", server.address()]);
    }
}

/// A server in a network namespace of its own, on a wire to the calling thread's.
struct Remote {
    process: Running,
    url: String,
    client: String,
}

impl Remote {
    fn start(number: u8, key: &KeyFile) -> Self {
        let run = Run::new("unshare").arg("--net").arg(binary("memserver")).args(key.flags());
        let process = run.args(["--listen", "0.0.0.0:7070", "--capacity", "256M"]).spawn();
        process.wait_for_line("listening");
        let (pid, net) = (process.pid(), format!("10.77.{number}"));
        let wiring = format!(
            "set -e; ip link add name wire{number} type veth peer name wire netns {pid}
             ip address add {net}.1/24 dev wire{number}; ip link set wire{number} up
             nsenter -t {pid} -n ip address add {net}.2/24 dev wire
             nsenter -t {pid} -n ip link set wire up"
        );
        Run::shell(&wiring).output().assert_success();
        Self { process, url: format!("tcp://{net}.2:7070"), client: format!("{net}.1") }
    }

    /// Adds or deletes a route that swallows all that the server sends.
    fn black_hole(&self, action: &str) {
        let route = format!("ip route {action} blackhole {}/32", self.client);
        Run::shell(&format!("nsenter -t {} -n {route}", self.process.pid()))
            .output()
            .assert_success();
    }
}

#[test]
fn a_program_outlives_a_partition_between_namespaces() {
    // SAFETY: this only moves the calling thread, and what it starts, to an empty network.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "this test needs root");
    let key = KeyFile::new(&"k".repeat(32));
    let remotes = [1, 2, 3].map(|number| Remote::start(number, &key));
    let urls = remotes.each_ref().map(|remote| remote.url.clone());
    let program = start(&survivor(1, &urls, 2).flags(key.flags()));
    remotes[0].black_hole("add");
    await_warning(&program, &urls[0]);
    await_warning(&program, "rebuilt");
    remotes[0].black_hole("delete");
    await_warning(&program, "answers again");
    finish(program);
}
