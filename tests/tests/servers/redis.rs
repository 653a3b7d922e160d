//! `redis://`, against real servers and a real cluster.

mod access;
mod failover;
mod outages;

use crate::{DEADLINE, assert_says, connect, finish, hasty, options, refusal, start, survivor};
use farmem_store::conformance::{self, slot};
use farmem_store::{ErrorKind, Options, SlabId};
use farmem_tests::{Run, Running, TempDir, free_port, tempdir, wait_for};
use std::time::{Duration, Instant};

const PASSWORD: &str = "s3cret";

/// A self-checking program that leaves its far pages alone until it is told to finish.
fn sleeper(url: &str) -> Run {
    let run = Run::new(farmem_tests::c_program("faults_in_stdio")).local("4M").server(url);
    run.env("FARMEM_DEADLINE_MS", DEADLINE.as_millis().to_string())
}

pub struct Redis {
    pub port: u16,
    bus_port: u16,
    command: Run,
    process: Running,
    directory: TempDir,
}

impl Redis {
    pub fn start(flags: &[&str]) -> Self {
        Self::start_from(Run::new("redis-server"), flags)
    }

    fn start_from(server: Run, flags: &[&str]) -> Self {
        let (port, bus_port, directory) = (free_port(), free_port(), tempdir().unwrap());
        let run = server.dir(&directory).args(["--bind", "127.0.0.1", "--save", ""]);
        let run = run.args(["--port", &port.to_string(), "--cluster-port", &bus_port.to_string()]);
        let run = run.args(["--requirepass", PASSWORD, "--masterauth", PASSWORD]);
        let command = run.args(flags).limit_s(300);
        Self { port, bus_port, process: Self::launch(&command), command, directory }
    }

    fn launch(command: &Run) -> Running {
        let process = command.spawn();
        process.wait_for_line("Ready to accept connections");
        process
    }

    /// Kills the server, and starts it from its last snapshot.
    fn restart(self) -> Self {
        drop(self.process);
        Self { process: Self::launch(&self.command), ..self }
    }

    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port)
    }

    fn ask(&self, command: &str) -> String {
        let run = Run::new("redis-cli").env("REDISCLI_AUTH", PASSWORD);
        let run = run.args(["-p", &self.port.to_string()]).args(command.split(' '));
        run.output().assert_success().text().trim().to_owned()
    }

    fn keys(&self) -> Vec<String> {
        self.ask("KEYS *").lines().map(Into::into).collect()
    }

    /// A digest of each.
    fn slabs(&self) -> Vec<String> {
        let digest = |key| {
            self.ask(&format!("EVAL return(redis.sha1hex(redis.call('get',KEYS[1]))) 1 {key}"))
        };
        self.keys().into_iter().filter(|key| key.contains(":slab:")).map(digest).collect()
    }

    fn await_reply(&self, command: &str, text: &str) {
        wait_for(text, || self.ask(command).contains(text).then_some(()));
    }

    /// A node that `cluster`, unless empty, has met.
    fn join(cluster: &[Self]) -> Self {
        let node = Self::start(&["--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0"]);
        // Far apart, so that a takeover outranks a node that has imported a slot.
        node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", 10 * (cluster.len() + 1)));
        for member in cluster {
            member.ask(&format!("CLUSTER MEET 127.0.0.1 {} {}", node.port, node.bus_port));
        }
        node
    }

    fn cluster() -> Vec<Self> {
        let mut nodes = Vec::new();
        for slots in ["0 5000", "5001 11000", "11001 16383"] {
            nodes.push(Self::join(&nodes));
            nodes[nodes.len() - 1].ask(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        nodes.iter().for_each(|node| node.await_reply("CLUSTER INFO", "cluster_state:ok"));
        nodes
    }
}

#[test]
fn one_redis_conforms() {
    let redis = Redis::start(&[]);
    conformance::run(&options([format!("{}/3", redis.url())], 1));
    assert_eq!(redis.keys().len(), 0, "keys outside the database asked for");
}

#[test]
fn a_cluster_conforms_and_holds_slabs_on_every_node() {
    let nodes = Redis::cluster();
    let options = options([nodes[0].url()], 1);
    conformance::run(&options);
    nodes.iter().for_each(|node| drop(node.ask("FLUSHALL")));
    let (_, mut client) = connect(&options);
    (0..3).for_each(|slab| client.add_slab(slab, 1).unwrap());
    assert!(nodes.iter().all(|node| node.keys().iter().any(|key| key.contains(":slab:"))));
}

#[test]
fn slabs_follow_a_moved_slot_and_a_failover() {
    let mut nodes = Redis::cluster();
    let (_, mut client) = connect(&options([nodes[0].url()], 1));
    (0..3).for_each(|slab| client.add_slab(slab, 1).unwrap());
    let [from, to] = [0, 1].map(|node| nodes[node].ask("CLUSTER MYID"));
    let keys = nodes[0].keys();
    let hash_slot = nodes[0].ask(&format!("CLUSTER KEYSLOT {}", keys[0]));
    nodes[1].ask(&format!("CLUSTER SETSLOT {hash_slot} IMPORTING {from}"));
    nodes[0].ask(&format!("CLUSTER SETSLOT {hash_slot} MIGRATING {to}"));
    for key in keys {
        let migrate = format!("MIGRATE 127.0.0.1 {} {key} 0 60000 AUTH {PASSWORD}", nodes[1].port);
        assert_eq!(nodes[0].ask(&migrate), "OK");
    }
    [1, 0, 2]
        .iter()
        .for_each(|&at| drop(nodes[at].ask(&format!("CLUSTER SETSLOT {hash_slot} NODE {to}"))));
    (0..3).for_each(|slab| client.expect_slab(slab, 1).unwrap());

    let heir = Redis::join(&nodes);
    let mut until = |node: &Redis, command: &str, text: &str| {
        client.until(text, || node.ask(command).contains(text)).unwrap();
    };
    until(&heir, &format!("CLUSTER REPLICATE {to}"), "OK");
    until(&heir, "INFO replication", "master_link_status:up");
    until(&nodes[0], "CLUSTER NODES", "slave");
    until(&nodes[2], "CLUSTER NODES", "slave");
    // A takeover claims the slots, and outbids the epochs, that the heir has heard of by then.
    let view = |node: &Redis| -> std::collections::BTreeSet<String> {
        let masters = node.ask("CLUSTER NODES");
        let masters = masters.lines().filter(|line| line.contains("master"));
        let fields = masters.map(|line| line.split_whitespace().collect::<Vec<_>>());
        fields
            .map(|fields| [&fields[..1], &fields[6..7], &fields[8..]].concat().join(" "))
            .collect()
    };
    client.until("agreement", || nodes.iter().all(|node| view(node) == view(&heir))).unwrap();
    drop(nodes.remove(1));
    heir.ask("CLUSTER FAILOVER TAKEOVER");
    (0..3).for_each(|slab| client.expect_slab(slab, 1).unwrap());
    (0..3).for_each(|slab| client.write(slot(slab, 0), 1, 2).unwrap());
}

#[test]
fn copies_that_come_back_from_a_snapshot_are_made_again() {
    let [restarted, other] = [(); 2].map(|()| Redis::start(&[]));
    let (_, mut client) = connect(&options([other.url(), restarted.url()], 2));
    client.add_slab(0, 1).unwrap();
    restarted.ask("SAVE");
    client.write(slot(0, 0), 256, 2).unwrap();
    let stale = restarted.keys().into_iter().find(|key| key.contains(":slab:")).unwrap();
    let restarted = restarted.restart();
    let is_replaced = || !restarted.keys().contains(&stale) && restarted.slabs() == other.slabs();
    client.until("the stale copy is replaced", is_replaced).unwrap();
    // Its answers come after those to the last writes of the rebuilding.
    client.add_slab(1, 1).unwrap();
    drop(other);
    client.expect(slot(0, 0), 256, 2).unwrap();
}

#[test]
fn keys_are_renewed_when_redis_takes_no_more_clients() {
    let redis = Redis::start(&["--maxclients", "1"]);
    let (_, mut client) = connect(&hasty(options([redis.url()], 1)));
    client.add_slab(0, 1).unwrap();
    let written_at = Instant::now();
    client.until("a lease has passed", || written_at.elapsed() > DEADLINE * 17).unwrap();
    client.expect_slab(0, 1).unwrap();
}

#[test]
fn a_wrong_password_is_explained_and_not_shown() {
    let redis = Redis::start(&[]);
    for url in [redis.url().replace(PASSWORD, "hunter2"), redis.url().replace(":s3cret@", "")] {
        let message = refusal(&options([url], 1));
        assert_says(&message, &[&redis.port.to_string(), ":PASSWORD@"]);
        assert!(!message.contains("hunter2"));
    }
}

#[test]
fn a_missing_key_is_a_lost_page() {
    let redis = Redis::start(&[]);
    let (_, mut client) = connect(&options([redis.url()], 1));
    client.add_slab(0, 1).unwrap();
    let key = redis.keys().into_iter().find(|key| key.contains(":slab:")).unwrap();
    assert!(key.starts_with("farmem:1:{"), "{key}");
    redis.ask(&format!("DEL {key}"));
    let lost = client.expect(slot(0, 0), 1, 1).unwrap_err();
    assert_says(&lost.cause, &["lost", &redis.port.to_string()]);
}

#[test]
fn a_full_redis_refuses_new_slabs_but_serves_the_old() {
    let redis = Redis::start(&["--maxmemory", "24mb", "--maxmemory-policy", "noeviction"]);
    let (_, mut client) = connect(&options([redis.url()], 1));
    let full = (0..6).find_map(|slab| client.0.allocate(SlabId(slab)).err()).unwrap();
    assert_eq!(full.kind, ErrorKind::Full);
    redis.ask("CONFIG SET maxmemory 1mb");
    client.write(slot(0, 0), 256, 2).unwrap();
    client.expect(slot(0, 0), 256, 2).unwrap();
}

#[test]
fn a_closed_store_leaves_no_keys() {
    let redis = Redis::start(&[]);
    // The lease, of 15 deadlines, must not be what removes them.
    let patient = Options { deadline: Duration::from_secs(60), ..options([redis.url()], 1) };
    connect(&patient).1.add_slab(0, 1).unwrap();
    wait_for("the keys to go", || redis.keys().is_empty().then_some(()));
}

#[test]
fn keys_outlast_a_long_stop_but_not_a_crash() {
    let redis = Redis::start(&[]);
    let [stopped, crashed] =
        [0, 1].map(|db| start(&survivor(1, &[format!("{}/{db}", redis.url())], 1)));
    stopped.signal(libc::SIGSTOP);
    assert_says(&redis.ask("INFO keyspace"), &["db0", "db1"]);
    drop(crashed);
    // By then a whole lease has passed.
    wait_for("the keys to expire", || (!redis.ask("INFO keyspace").contains("db1")).then_some(()));
    std::thread::sleep(DEADLINE * 2);
    stopped.signal(libc::SIGCONT);
    finish(stopped);
}
