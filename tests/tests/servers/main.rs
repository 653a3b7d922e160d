//! Far memory on servers: the pool, security, Redis, files, and what operators see.

mod bare;
mod drains;
mod failures;
mod file;
mod file_systems;
mod hosts;
mod libc_locks;
mod lifetimes;
mod membership;
mod operations;
mod pool;
mod proxy;
mod redis;
mod replicas;
mod scale;
mod security;
mod soak;
mod tiers;
mod watched;

use farmem_store::conformance::Client;
use farmem_store::{Connection, Options, Store};
use farmem_tests::{
    Memserver, Outcome, Run, Running, TempDir, binary, c_program, tempdir, wait_for,
};
use serde_json::Value;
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
    // On a busy machine a healthy replica may lag, and passing it over would be a second failure.
    let run = run.env("FARMEM_LAG_MS", "600000");
    urls.iter().fold(run.flags(["--replicas", &replicas.to_string()]), Run::server)
}

fn start(survivor: &Run) -> Running {
    let running = survivor.spawn();
    running.wait_for_line("ready");
    running
}

/// `farmem servers`, on the job of `program`.
fn farmem_servers(program: &Running, words: &[&str]) -> Run {
    Run::new(binary("farmem")).args(["servers", &program.pid().to_string()]).args(words)
}

/// What `farmem servers` says in JSON. It must succeed.
#[track_caller]
fn survey(program: &Running, words: &[&str]) -> Value {
    let outcome = farmem_servers(program, words).arg("--json").output();
    assert!(outcome.status.success(), "{words:?}: {}\n{}", outcome.stderr, program.stderr());
    outcome.text().parse().unwrap()
}

/// Waits until the server whose URL contains `part` is in this state.
#[track_caller]
fn await_state(program: &Running, part: &str, state: &str) -> Value {
    wait_for(&format!("{part} to be {state}"), || {
        let is_it =
            |it: &&Value| it["url"].as_str().unwrap().contains(part) && it["state"] == state;
        survey(program, &[])["servers"].as_array().unwrap().iter().find(is_it).cloned()
    })
}

/// Sends `SIGTERM`, and waits until the server has exited with nothing abandoned.
#[track_caller]
fn drain(server: Memserver, program: &Running) {
    server.process.signal(libc::SIGTERM);
    let outcome = server.process.wait();
    assert!(!outcome.assert_success().stderr.contains("abandoned"), "{}", program.stderr());
}

/// Waits until the program has warned of `text`, or has ended.
fn await_warning(survivor: &Running, text: &str) {
    let seen = || (survivor.stderr().contains(text) || survivor.has_ended()).then_some(());
    wait_for(&format!("a warning of {text:?}"), seen);
}

#[track_caller]
fn finish(survivor: Running) -> Outcome {
    survivor.signal(libc::SIGUSR1);
    let outcome = survivor.wait();
    assert_eq!(outcome.assert_paged().text(), "ready\nok\n");
    outcome
}
