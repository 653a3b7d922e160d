//! Another node takes over: by hand, through Sentinel, or in a Cluster that announces names.

use super::{PASSWORD, Redis};
use crate::{assert_says, connect, finish, hasty, options, refusal, start, survivor};
use farmem_store::conformance::slot;
use farmem_tests::{Run, Running, TempDir, c_program, free_port, tempdir, wait_for};

/// A Sentinel keeps its own time, so the deadline cannot be shortened.
const USUAL_DEADLINE: [&str; 2] = ["FARMEM_DEADLINE_MS", "2000"];

impl Redis {
    /// A primary, and a replica that has caught up.
    pub(super) fn pair() -> [Self; 2] {
        let [primary, replica] =
            [(); 2].map(|()| Self::start(&["--repl-diskless-sync-delay", "0"]));
        replica.ask(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
        replica.await_reply("INFO replication", "master_link_status:up");
        primary.await_reply("INFO replication", "state=online");
        [primary, replica]
    }

    /// Waits until `program` has made a session here since now, or has ended.
    fn await_fork_of(&self, program: &Running) {
        let old = self.keys();
        let has_forked =
            || self.keys().iter().any(|it| it.contains(":session:") && !old.contains(it));
        wait_for("a fork", || (has_forked() || program.has_ended()).then_some(()));
    }
}

struct Sentinel {
    port: u16,
    process: Running,
    _directory: TempDir,
}

impl Sentinel {
    fn start(primary: &Redis, more: &str) -> Self {
        let (port, directory) = (free_port(), tempdir().unwrap());
        let path = directory.path().join("sentinel.conf");
        let settings = format!(
            "bind 127.0.0.1\nport {port}\nsentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n\
             sentinel monitor main localhost {} 1\nsentinel auth-pass main {PASSWORD}\n{more}",
            primary.port
        );
        std::fs::write(&path, settings).unwrap();
        let process = Run::new("redis-server").dir(&directory).arg(path).arg("--sentinel").spawn();
        process.wait_for_line("+monitor");
        Self { port, process, _directory: directory }
    }

    fn url(&self) -> String {
        format!("redis+sentinel://:{PASSWORD}@127.0.0.1:{}/main", self.port)
    }
}

#[test]
fn a_program_follows_a_failover_by_sentinel_and_loses_no_write() {
    let [old, new] = Redis::pair();
    let sentinel = Sentinel::start(&old, "");
    // The first Sentinel of the list is not there.
    let url = sentinel.url().replace('@', &format!("@127.0.0.1:{},", free_port())) + "/2";
    let program = start(&survivor(1, &[url], 1).env(USUAL_DEADLINE[0], USUAL_DEADLINE[1]));
    let fail_over = Run::new("redis-cli").args([
        "-p",
        &sentinel.port.to_string(),
        "SENTINEL",
        "FAILOVER",
        "main",
    ]);
    wait_for("a failover", || fail_over.output().text().contains("OK").then_some(()));
    sentinel.process.wait_for_line("+promoted-slave");
    // The old primary would go on taking writes for seconds.
    let has_moved = || new.ask("CLIENT LIST").contains("cmd=blpop");
    wait_for("the program to move", || (has_moved() || program.has_ended()).then_some(()));
    drop((old, sentinel));
    finish(program);
}

#[test]
fn sentinel_names_the_successor_of_a_primary_that_has_died() {
    let [old, new] = Redis::pair();
    let sentinel =
        Sentinel::start(&old, "sentinel down-after-milliseconds main 1000\nrequirepass other");
    sentinel.process.wait_for_line("+slave");
    let url = sentinel.url() + "?sentinel_password=other";
    let (_, mut client) = connect(&options([url], 1));
    client.add_slab(0, 1).unwrap();
    drop(old);
    client.expect_slab(0, 1).unwrap();
    client.add_slab(1, 1).unwrap();
    assert_says(&new.ask("ROLE"), &["master"]);
}

#[test]
fn a_program_follows_a_primary_that_has_become_a_replica() {
    let [old, new] = Redis::pair();
    let program = start(&survivor(1, &[old.url()], 1).env(USUAL_DEADLINE[0], USUAL_DEADLINE[1]));
    new.ask("REPLICAOF NO ONE");
    old.ask(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    new.await_fork_of(&program);
    old.await_reply("SET key value", "READONLY");
    // So does a process that starts only now.
    connect(&options([old.url()], 1)).1.add_slab(0, 1).unwrap();
    drop(old);
    finish(program);
}

#[test]
fn writes_go_on_without_a_replica_that_has_frozen() {
    let [primary, replica] = Redis::pair();
    let (_, mut client) = connect(&hasty(options([primary.url()], 1)));
    client.add_slab(0, 1).unwrap();
    assert_says(&primary.ask("INFO commandstats"), &["cmdstat_wait"]);
    replica.process.signal(libc::SIGSTOP);
    (2..20).for_each(|version| client.write(slot(0, 0), 1, version).unwrap());
    client.expect(slot(0, 0), 1, 19).unwrap();
}

#[test]
fn mistakes_about_sentinels_are_explained() {
    let redis = Redis::start(&[]);
    let [open, locked, alike] = ["", "requirepass hunter2", &format!("requirepass {PASSWORD}")]
        .map(|more| Sentinel::start(&redis, more));
    connect(&options([alike.url()], 1)).1.add_slab(0, 1).unwrap();
    for (url, advice) in [
        (format!("redis://127.0.0.1:{}", open.port), "write redis+sentinel://"),
        (format!("redis://:{PASSWORD}@127.0.0.1:{}/1", open.port), "write redis+sentinel://"),
        (open.url().replace("main", "other"), "SENTINEL MASTERS"),
        (locked.url(), "?sentinel_password="),
        (redis.url().replace("redis:", "redis+sentinel:") + "/main", "is not a Sentinel"),
    ] {
        let message = refusal(&options([url], 1));
        assert_says(&message, &[advice]);
        assert!(!message.contains(PASSWORD), "{message}");
    }
}

#[test]
fn a_cluster_of_names_fails_over_while_the_program_holds_a_lock_of_libc() {
    let join = |cluster: &[Redis]| {
        let node = Redis::join(cluster);
        node.ask("CONFIG SET cluster-announce-hostname localhost cluster-preferred-endpoint-type hostname");
        node
    };
    let mut nodes = vec![join(&[])];
    nodes[0].ask("CLUSTER ADDSLOTSRANGE 0 16383");
    nodes.push(join(&nodes));
    nodes[1].await_reply(&format!("CLUSTER REPLICATE {}", nodes[0].ask("CLUSTER MYID")), "OK");
    nodes[1].await_reply("INFO replication", "master_link_status:up");
    nodes.iter().for_each(|node| node.await_reply("CLUSTER INFO", "cluster_state:ok"));
    wait_for("both names", || {
        (nodes[0].ask("CLUSTER SLOTS").matches("localhost").count() == 2).then_some(())
    });

    let program = start(&Run::new(c_program("faults_in_stdio")).local("4M").server(nodes[0].url()));
    nodes[1].ask("CLUSTER FAILOVER TAKEOVER");
    nodes[0].await_reply("ROLE", "slave");
    assert_says(&nodes[0].ask("GET key"), &["MOVED", "localhost"]);
    finish(program);
}
