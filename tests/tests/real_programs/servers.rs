//! Servers that fork, daemonise and change user.

use crate::{assert_well_paged, script};
use farmem_tests::{
    Cgroup, Counter, Nobody, Run, Running, TempDir, free_port, tempdir, wait_for, wait_for_port,
};
use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;

fn open_directory() -> TempDir {
    let directory = tempdir().unwrap();
    fs::set_permissions(&directory, Permissions::from_mode(0o777)).unwrap();
    directory
}

struct Redis<'a> {
    process: Running,
    directory: &'a TempDir,
}

impl<'a> Redis<'a> {
    /// Starts a server, which loads the snapshot in `directory` if there is one.
    fn start(directory: &'a TempDir, configure: impl Fn(Run) -> Run) -> Self {
        let server = Run::new("redis-server").args(["--port", "0", "--unixsocket", "socket"]);
        let server = server.args(["--save", "", "--enable-debug-command", "yes"]).dir(directory);
        let process = configure(server).spawn();
        process.wait_for_line("eady to accept connections");
        Self { process, directory }
    }

    /// Sends one command a line.
    fn ask(&self, commands: &str) -> String {
        let client = Run::new("redis-cli").args(["-s", "socket"]).dir(self.directory);
        client.stdin(commands).output().assert_success().text()
    }

    /// Saves in the background while it overwrites. Returns the digests from before and after.
    fn save_under_writes(&self) -> [String; 2] {
        self.ask("debug populate 24000 key 1000");
        let before = self.ask("debug digest");
        let overwrite =
            "eval \"for i = 0, 23999, 3 do redis.call('setrange', 'key:' .. i, 500, i) end\" 0";
        // The delay keeps the child alive until the parent has written.
        self.ask(&format!("config set rdb-key-save-delay -40\nbgsave\n{overwrite}\n"));
        let saved = || {
            Some(self.ask("info persistence")).filter(|info| {
                info.contains("rdb_saves:1") && info.contains("rdb_bgsave_in_progress:0")
            })
        };
        assert!(wait_for("the snapshot", saved).contains("rdb_last_bgsave_status:ok"));
        [before, self.ask("debug digest")]
    }
}

#[test]
fn redis_saves_a_true_snapshot_under_writes() {
    let (native_files, paged_files) = (tempdir().unwrap(), tempdir().unwrap());
    let expected = Redis::start(&native_files, |run| run).save_under_writes();
    assert_ne!(expected[0], expected[1]);

    let paged = Redis::start(&paged_files, |run| run.local("16M"));
    assert_eq!(paged.save_under_writes(), expected);
    let memory = paged.ask("info memory");
    let allocated = memory.lines().find_map(|line| line.strip_prefix("allocator_allocated:"));
    assert!(allocated.unwrap().trim().parse::<u64>().unwrap() > 24_000_000, "{memory}");
    assert_eq!(paged.ask("flushall\nmemory purge\nshutdown nosave"), "OK\nOK\n");
    assert_well_paged(&paged.process.wait());

    assert_eq!(Redis::start(&paged_files, |run| run).ask("debug digest"), expected[0]);
}

/// Kills a daemon that a test started, by the id in its file.
struct Daemon(std::path::PathBuf);

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Ok(Ok(pid)) = fs::read_to_string(&self.0).map(|text| text.trim().parse()) {
            // SAFETY: the call takes no pointer.
            unsafe { libc::kill(pid, libc::SIGKILL) };
        }
    }
}

/// Stores 24 MB in a new daemon. Returns what it gives back, and how many pages it fetched.
fn fill_and_read_memcached(local: Option<&str>) -> (Vec<String>, u64) {
    let (directory, port) = (open_directory(), free_port());
    let daemon = Daemon(directory.path().join("pid"));
    let run = Run::new("memcached").args(["-d", "-u", "nobody", "-l", "127.0.0.1", "-p"]);
    let run = run.arg(port.to_string()).arg("-P").arg(&daemon.0);
    let launcher = local.into_iter().fold(run, Run::local).output();
    launcher.assert_success();

    let mut socket = wait_for_port(port);
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let value = |key: usize| format!("{key:08}").repeat(1000);
    for key in 0..3000 {
        let command = format!("set {key} 0 0 8000 noreply\r\n{}\r\n", value(key));
        socket.write_all(command.as_bytes()).unwrap();
    }
    let keys: Vec<_> = (0..3000).map(|key| (key * 7 % 3000).to_string()).collect();
    socket.write_all(format!("get {}\r\n", keys.join(" ")).as_bytes()).unwrap();
    let lines = BufReader::new(socket).lines().map(Result::unwrap);
    let lines: Vec<_> = lines.take_while(|line| line != "END").collect();
    (lines, local.map_or(0, |_| launcher.stat(Counter::PagesFetched)))
}

#[test]
fn memcached_daemonises_as_nobody() {
    let (expected, _) = fill_and_read_memcached(None);
    assert_eq!(expected.len(), 6000);
    let (found, fetched) = fill_and_read_memcached(Some("8M"));
    assert!(found == expected, "the values differ");
    assert!(fetched > 2000, "only {fetched} pages were fetched");
}

/// Makes a database, and gives the run of a server with these `options`. `client` can `ask` it queries.
fn postgres(nobody: &Nobody, options: &str, client: &str) -> Run {
    let run = |commands: &str| {
        let path = "PATH=$(printf %s: /usr/lib/postgresql/*/bin)$PATH";
        nobody.runs(script(&format!("{path}\n{commands}"))).env("LC_ALL", "C")
    };
    run("initdb --no-sync -A trust -U test data").output().assert_success();
    run(&format!(
        r#"
        postgres -D data -k "$PWD" -h '' -F -c work_mem=128MB -c jit=off {options} &
        trap "kill -INT $!; wait" EXIT
        until pg_isready -q -h "$PWD" -U test -d postgres; do kill -0 $!; sleep 0.05; done
        ask() {{ psql -h "$PWD" -U test -qAtc "$1" postgres; }}
        {client}"#
    ))
}

#[test]
fn postgres_backends_page_for_an_unprivileged_user() {
    let nobody = Nobody::with_device_mode("666");
    let client = r#"ask "select md5(string_agg(line, '' order by n desc))
        from (select n, repeat(n::text, 40) as line from generate_series(1, 60000) n) t""#;
    let session = postgres(&nobody, "", client);
    let native = session.output();
    assert_well_paged(session.local("16M").output().assert_same_as(native.assert_success()));
}

/// The table takes about 370 MB of the buffers, and each sort about 60 MB.
#[test]
fn postgres_with_more_shared_buffers_than_its_cgroup_holds() {
    let nobody = Nobody::with_device_mode("666");
    let client = r#"
        ask "drop table if exists t; create unlogged table t (n int, line text)"
        ask "insert into t select n, repeat(md5(n::text), 50) from generate_series(1, 180000) n"
        for part in 0 1 2 3 4 5; do
            ask "select sum(hashtext(line) / rank) from (select line, rank() over (order by line)
                from t where n % 6 = $part) sorted" &
        done | sort
        ask "drop table t""#;
    let session = postgres(&nobody, "-c shared_buffers=512MB -c max_parallel_workers=0", client);
    let native = session.output();
    assert_eq!(native.assert_success().text().lines().count(), 6);
    let outcome = Cgroup::new(300).completes(session.clone().job());
    assert!(outcome.assert_same_as(&native).stats()["shared_spilled_bytes"] > 512 << 20);
    let fatal = Cgroup::new(300);
    let _doomed = fatal.holds(session).spawn();
    wait_for("the native run to be killed", || (fatal.kills() > 0).then_some(()));
}
