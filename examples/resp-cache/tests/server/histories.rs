//! Seeded, pipelined, concurrent histories against a model. `SEED=n` runs another set.

use crate::Server;
use crate::client::{Client, Reply, encode};
use farmem_tests::Memserver;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const CLIENTS: u64 = 4;
const BATCHES: u64 = 120;
const KEYS: usize = 150;

/// One client, the only one to change its keys.
struct Owner {
    client: Client,
    random: fastrand::Rng,
    keys: Vec<Vec<u8>>,
    model: HashMap<Vec<u8>, Vec<u8>>,
}

impl Owner {
    fn new(server: &Server, seed: u64) -> Self {
        let key = |index: usize| format!("{seed}:{index}\r\n{}", "-".repeat(index * index % 301));
        let keys = (0..KEYS).map(|index| key(index).into_bytes()).collect();
        let random = fastrand::Rng::with_seed(seed);
        Self { client: server.client(), random, keys, model: HashMap::new() }
    }

    /// Appends a request, and returns the reply that the model gives.
    fn request(&mut self, stream: &mut Vec<u8>) -> Reply {
        let random = &mut self.random;
        // A few keys recur within a batch, where prefetches race with their changes.
        let [key, other] = [5, KEYS].map(|few| {
            let among = if random.u8(..4) == 0 { few } else { KEYS };
            &self.keys[random.usize(..among)]
        });
        let value_of = |key| Reply::Bulk(self.model.get(key).cloned());
        match random.u8(..20) {
            0..6 => {
                let most = [0, 64, 64, 700, 700, 5000, 20_000][random.usize(..7)];
                let mut value = vec![0; random.usize(..=most)];
                random.fill(&mut value);
                encode(stream, &[b"SET", key, &value]);
                self.model.insert(key.clone(), value);
                Reply::Line("+OK".into())
            }
            6..8 => {
                encode(stream, &[b"DEL", key]);
                Reply::Line(format!(":{}", u8::from(self.model.remove(key).is_some())))
            }
            8..10 => {
                encode(stream, &[b"MGET", key, other, key]);
                Reply::Array([key, other, key].map(value_of).into())
            }
            _ => {
                encode(stream, &[b"GET", key]);
                value_of(key)
            }
        }
    }

    fn batch(&mut self, midway: impl FnOnce()) -> bool {
        let mut stream = Vec::new();
        let expected =
            Vec::from_iter((0..self.random.u8(1..100)).map(|_| self.request(&mut stream)));
        let (first, second) = stream.split_at(self.random.usize(..stream.len()));
        self.client.send(first);
        midway();
        self.client.send(second);
        expected.into_iter().all(|expected| self.client.reply() == expected)
    }
}

/// Sets a key of its own to rising numbers, and reads those of the others, which must be at least
/// what was acknowledged before the read and at most what was sent after it.
fn check_shared_keys(client: &mut Client, me: usize, acknowledged: &[AtomicU64]) {
    let next = acknowledged[me].load(SeqCst) + 1;
    assert_eq!(client.call(&format!("SET shared{me} {next:03000}")), "+OK");
    acknowledged[me].store(next, SeqCst);
    for (owner, version) in acknowledged.iter().enumerate() {
        let least = version.load(SeqCst);
        let read = client.call(&format!("GET shared{owner}")).parse().unwrap_or(0);
        assert!((least..=version.load(SeqCst) + 1).contains(&read), "{read} after {least}");
    }
}

fn check_histories(server: &Server, midway: impl Fn() + Sync) {
    let base = std::env::var("SEED").map_or(0, |seed| seed.parse::<u64>().unwrap() * CLIENTS);
    let (acknowledged, midway) =
        (&Vec::from_iter((0..CLIENTS).map(|_| AtomicU64::new(0))), &midway);
    std::thread::scope(|scope| {
        for (me, seed) in (base..base + CLIENTS).enumerate() {
            scope.spawn(move || {
                let mut owner = Owner::new(server, seed);
                for batch in 0..BATCHES {
                    let disturb = || (me == 0 && batch == BATCHES / 2).then(midway).unwrap_or(());
                    assert!(owner.batch(disturb), "seed {seed}, batch {batch}");
                    check_shared_keys(&mut owner.client, me, acknowledged);
                }
            });
        }
    });
    assert!(server.figure("cache_misses") > 2000, "the values were not far");
}

fn over_tcp(flags: &str, check: impl FnOnce(&Server)) {
    let memserver = Memserver::start("64M");
    check(&Server::start(&format!("--server {} --cache 32K {flags}", memserver.url())));
}

fn check_with_sidecar(server: &Server) {
    check_histories(server, || {});
    assert!(server.figure("sidecar_pid") > 0 && server.figure("loading_zone_hits") > 500);
}

fn check_with_sidecar_killed(server: &Server) {
    check_histories(server, || server.kill_sidecar());
    assert!(server.figure("sidecar_pid") == 0 && server.figure("loading_zone_hits") > 0);
    assert!(server.process.stderr().contains("serving without it"));
}

#[test]
fn with_the_sidecar() {
    over_tcp("--sidecar", check_with_sidecar);
}

#[test]
fn with_the_sidecar_and_the_embedded_store() {
    check_with_sidecar(&Server::start("--cache 32K --sidecar"));
}

#[test]
fn with_a_loading_zone_that_overflows() {
    over_tcp("--sidecar --loading-zone 16K", |server| {
        check_with_sidecar(server);
        assert!(server.figure("prefetches_expired") > 0);
    });
}

#[test]
fn with_the_sidecar_killed_midway() {
    over_tcp("--sidecar", check_with_sidecar_killed);
}

#[test]
fn with_synchronous_misses() {
    over_tcp("", |server| check_histories(server, || {}));
}

#[test]
fn with_asynchronous_misses() {
    over_tcp("--async", |server| {
        check_histories(server, || {});
        assert!(server.figure("batched_misses") > 500);
    });
}

#[test]
fn with_the_predictor() {
    over_tcp("--leap", |server| check_histories(server, || {}));
}

#[cfg(feature = "rdma")]
#[test]
fn guest_with_soft_roce() {
    let this = std::env::current_exe().unwrap();
    // An emulated machine on a busy host can stall for seconds.
    let command =
        format!("FARMEM_DEADLINE_MS=10000 '{}' --ignored --color=never over_rdma", this.display());
    let guest = farmem_tests::Run::new(farmem_tests::repository().join("scripts/in-guest"));
    let outcome = guest.args(["--rdma", "6.12", &command]).limit_s(900).output();
    assert!(outcome.assert_success().text().contains("ok. 1 passed"), "{}", outcome.text());
}

#[cfg(feature = "rdma")]
#[test]
#[ignore = "guest_with_soft_roce runs it, on the guest's own device"]
fn over_rdma() {
    let directory = farmem_tests::tempdir().unwrap();
    let key = format!("{}/key", directory.path().display());
    std::fs::write(&key, [b'k'; 32]).unwrap();
    let flags = ["--capacity", "64M", "--rdma", "--key-file", &key];
    let memserver = Memserver::start_at("192.0.2.1:0", flags);
    let address = memserver.address();
    let flags = format!("--server rdma://{address} --key-file {key} --cache 32K --sidecar");
    check_with_sidecar_killed(&Server::start(&flags));
}
