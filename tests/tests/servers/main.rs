//! Far memory on servers: the pool, security, Redis, files, and what operators see.

mod failures;
mod file;
mod file_systems;
mod lifetimes;
mod operations;
mod pool;
mod proxy;
mod redis;
mod security;
mod tiers;
mod watched;

use farmem_store::conformance::Client;
use farmem_store::{Connection, Options, Store};
use farmem_tests::{Memserver, Outcome, Run, Running, TempDir, c_program, tempdir};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// Short, so that tests of failures are quick. A server is given up after ten of these.
const DEADLINE: Duration = Duration::from_millis(500);

fn options(urls: impl IntoIterator<Item = String>, replicas: u32) -> Options {
    Options { servers: urls.into_iter().collect(), replicas, ..Options::default() }
}

fn hasty(options: Options) -> Options {
    Options { deadline: DEADLINE, ..options }
}

fn connect(options: &Options) -> (Arc<dyn Store>, Client) {
    let Connection { store, lane } = farmem_store::connect(options).unwrap();
    (store, Client(lane))
}

fn refusal(options: &Options) -> String {
    options.prepare().and_then(|prepared| prepared.check()).unwrap_err().to_string()
}

#[track_caller]
fn assert_says(message: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|it| message.contains(it)), "{phrases:?} not in: {message}");
}

fn servers<const COUNT: usize>(capacities: [&str; COUNT]) -> [Memserver; COUNT] {
    capacities.map(Memserver::start)
}

fn urls(servers: &[Memserver]) -> Vec<String> {
    servers.iter().map(Memserver::url).collect()
}

fn slabs_by_server(store: &dyn Store) -> Vec<u32> {
    store.health().iter().map(|server| server.slabs).collect()
}

struct KeyFile {
    path: PathBuf,
    _directory: TempDir,
}

impl KeyFile {
    fn new(contents: &str) -> Self {
        let directory = tempdir().unwrap();
        let path = directory.path().join("key");
        std::fs::write(&path, contents).unwrap();
        Self { path, _directory: directory }
    }

    fn flags(&self) -> [&str; 2] {
        ["--key-file", self.path.to_str().unwrap()]
    }
}

/// A self-checking program that pages and forks until it is told to finish.
fn survivor(seed: u64, urls: &[String], replicas: u32) -> Run {
    let run = Run::new(c_program("survivor")).arg(seed.to_string()).local("4M");
    let run = run.env("FARMEM_DEADLINE_MS", DEADLINE.as_millis().to_string());
    urls.iter().fold(run.flags(["--replicas", &replicas.to_string()]), Run::server)
}

fn start(survivor: &Run) -> Running {
    let running = survivor.spawn();
    running.wait_for_line("ready");
    running
}

/// Waits until the program has warned of `text`, or has ended.
fn await_warning(survivor: &Running, text: &str) {
    let seen = || (survivor.stderr().contains(text) || survivor.has_ended()).then_some(());
    farmem_tests::wait_for(&format!("a warning of {text:?}"), seen);
}

#[track_caller]
fn finish(survivor: Running) -> Outcome {
    survivor.signal(libc::SIGUSR1);
    let outcome = survivor.wait();
    assert_eq!(outcome.assert_paged().text(), "ready\nok\n");
    outcome
}
