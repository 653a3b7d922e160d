//! The tests that run in the guest, where `rxe0` has the address 192.0.2.1.

use farmem_store::conformance::{self, Client, slot};
use farmem_store::{Connection, Options};
use farmem_tests::{
    Counter, Memserver, Outcome, Run, TempDir, binary, c_program, tempdir, wait_for,
};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

/// What the host compiles in advance.
pub const PROGRAMS: [&str; 3] = ["counters", "fork_heap", "descriptors"];
const ANY_PORT: &str = "192.0.2.1:0";

/// Servers that share a key.
struct Cluster {
    servers: Vec<Memserver>,
    directory: TempDir,
}

impl Cluster {
    fn of(count: usize) -> Self {
        Self::with_flags(count, &["--rdma"])
    }

    fn with_flags(count: usize, flags: &[&str]) -> Self {
        let mut cluster = Self { servers: Vec::new(), directory: tempdir().unwrap() };
        let key = cluster.key();
        std::fs::write(&key, "a secret for the servers of one test").unwrap();
        std::fs::set_permissions(&key, PermissionsExt::from_mode(0o600)).unwrap();
        let flags = [&["--capacity", "256M", "--key-file", key.to_str().unwrap()], flags].concat();
        cluster.servers.resize_with(count, || Memserver::start_at(ANY_PORT, &flags));
        cluster
    }

    fn key(&self) -> PathBuf {
        self.directory.path().join("key")
    }

    fn urls(&self) -> Vec<String> {
        self.servers.iter().map(|server| format!("rdma://{}", server.address())).collect()
    }

    fn options(&self) -> Options {
        let options =
            Options { servers: self.urls(), key_file: Some(self.key()), ..Options::default() };
        options.with_environment().unwrap()
    }

    fn paged(&self, run: Run) -> Run {
        let run = run.local("4M").flags(["--key-file".as_ref(), self.key().as_os_str()]);
        self.urls().iter().fold(run, Run::server)
    }

    /// Runs `counters`, and calls `disturb` once pages have gone far and come back.
    fn disturbed(&self, steps: &str, flags: &[&str], disturb: impl FnOnce()) -> Outcome {
        let running = self.paged(counters(steps)).flags(flags);
        // A dead server is given up after two and a half deadlines.
        let running = running.env("FARMEM_DEADLINE_MS", "4000").spawn();
        wait_for("pages to come back", || {
            let has_statistics =
                std::fs::metadata(running.stats_path()).is_ok_and(|it| it.len() > 0);
            (has_statistics && running.stats()[Counter::PagesFetched] > 0).then_some(())
        });
        disturb();
        assert!(!running.has_ended(), "the program ended too soon: {}", running.stderr());
        running.wait()
    }
}

fn counters(steps: &str) -> Run {
    Run::new(c_program("counters")).args(["6", "2", steps])
}

/// Subjects even root to this `RLIMIT_MEMLOCK`.
fn with_memlock(run: Run, bytes: u32) -> Run {
    let limit = format!("--memlock={bytes}");
    run.wrapped_in(["prlimit", &limit, "setpriv", "--bounding-set=-ipc_lock"])
}

#[test]
#[ignore = "needs the guest"]
fn conformance() {
    let cluster = Cluster::of(1);
    conformance::run(&cluster.options());
    conformance::run_shared(&cluster.options());
}

#[test]
#[ignore = "needs the guest"]
fn keys_work_only_for_their_holder_and_until_release() {
    let cluster = Cluster::of(1);
    farmem_store::rdma::isolation::check(
        cluster.servers[0].address().parse().unwrap(),
        &cluster.key(),
    );
}

#[test]
#[ignore = "needs the guest"]
fn pages_move_while_the_server_is_stopped() {
    let cluster = Cluster::of(1);
    let Connection { store: _store, lane } = farmem_store::connect(&cluster.options()).unwrap();
    let (mut client, server) = (Client(lane), &cluster.servers[0].process);
    client.add_slab(0, 1).unwrap();
    server.signal(libc::SIGSTOP);
    let status = || std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    wait_for("the server to stop", || status().contains("(stopped)").then_some(()));
    client.write(slot(0, 5), 3, 2).unwrap();
    client.expect(slot(0, 5), 3, 2).unwrap();
    client.expect(slot(0, 8), 3, 1).unwrap();
    server.signal(libc::SIGCONT);
}

#[test]
#[ignore = "needs the guest"]
fn batches_share_doorbells_and_runs_share_work_requests() {
    let cluster = Cluster::of(1);
    let benchmark =
        Run::new(binary("rdma")).args(["--batches", "3", "--server", &cluster.urls()[0]]);
    let report = benchmark.arg("--key-file").arg(cluster.key()).output().assert_success().text();
    let counts =
        |row: &str| row.split('|').skip(2).take(3).map(str::trim).collect::<Vec<_>>().join(" ");
    let counts: Vec<_> = report.trim().lines().skip(2).map(counts).collect();
    let (one, scattered, run) =
        ("1.0000 1.0000 1.0000", "1.0000 0.0312 0.0312", "0.0039 0.0039 0.0039");
    assert_eq!(counts, [one, scattered, run, run], "{report}");
}

#[test]
#[ignore = "needs the guest"]
fn an_unmodified_program() {
    let sort = Run::shell("seq 120000 | sort -r --parallel=1 -S 12M | md5sum");
    Cluster::of(1).paged(sort.clone()).output().assert_paged().assert_same_as(&sort.output());
}

#[test]
#[ignore = "needs the guest"]
fn hinted_green_threads() {
    let flags = ["--size", "6M", "--requests", "1500", "--workers", "2", "--write-percent", "10"];
    let example = Run::new(binary("example-kv-cache")).args(flags);
    let paged = Cluster::of(1).paged(example).output();
    assert!(paged.assert_paged().stat(Counter::FaultsHinted) > 100, "{:?}", paged.stats());
    assert!(paged.text().contains("check ok"), "{paged}");
}

#[test]
#[ignore = "needs the guest"]
fn a_child_and_a_grandchild() {
    let forks = Cluster::of(1).paged(Run::new(c_program("fork_heap")).arg("6")).output();
    assert_eq!(forks.assert_paged().text(), "ok\n");
}

#[test]
#[ignore = "needs the guest"]
fn a_program_that_closes_and_replaces_descriptors() {
    let (cluster, program) = (Cluster::of(1), Run::new(c_program("descriptors")));
    for case in ["close_each_from_before_paging", "dup2_over_each_from_before_paging"] {
        assert_eq!(cluster.paged(program.clone().arg(case)).output().assert_paged().text(), "ok\n");
    }
}

#[test]
#[ignore = "needs the guest"]
fn a_killed_server_ends_the_program_with_its_name() {
    let cluster = Cluster::of(1);
    let outcome =
        cluster.disturbed("100000000", &[], || cluster.servers[0].process.signal(libc::SIGKILL));
    outcome.assert_failure(125, &[&cluster.urls()[0], "fix:"]);
}

#[test]
#[ignore = "needs the guest"]
fn a_replica_takes_over_from_a_killed_server() {
    let cluster = Cluster::of(2);
    let kill = || cluster.servers[0].process.signal(libc::SIGKILL);
    assert_eq!(cluster.disturbed("800", &["--replicas", "2"], kill).assert_paged().text(), "ok\n");
}

#[test]
#[ignore = "needs the guest"]
fn a_small_memlock_limit_is_enough_and_none_is_explained() {
    let cluster = Cluster::of(1);
    let program = cluster.paged(counters("20"));
    assert_eq!(with_memlock(program.clone(), 64 << 10).output().assert_paged().text(), "ok\n");
    with_memlock(program, 0).output().assert_failure(125, &["RLIMIT_MEMLOCK is 0", "ulimit -l"]);
    let server = Run::new(binary("memserver")).args([
        "--listen",
        "127.0.0.1:0",
        "--capacity",
        "8M",
        "--rdma",
    ]);
    with_memlock(server, 4 << 20).output().assert_failure(1, &["RLIMIT_MEMLOCK is 4", "ulimit -l"]);
}

#[test]
#[ignore = "needs the guest"]
fn a_server_without_rdma_is_explained() {
    let cluster = Cluster::with_flags(1, &[]);
    cluster.paged(Run::new("true")).output().assert_failure(125, &["start it with --rdma"]);
}

#[test]
#[ignore = "needs the guest"]
fn doctor_lists_the_device() {
    let report = Run::new(binary("farmem")).arg("doctor").output().text();
    assert!(report.contains("rxe0 port 1: ACTIVE"), "{report}");
}
