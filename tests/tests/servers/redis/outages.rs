//! What happens to a Redis in ordinary operation: restarts, failed snapshots and steps of its clock.

use super::{Redis, sleeper};
use crate::{
    DEADLINE, assert_says, await_warning, connect, finish, hasty, options, refusal, start, survivor,
};
use farmem_store::conformance::{Child, Client, slot};
use farmem_store::{ErrorKind, LaneKind, SlabId};
use farmem_tests::{Compile, Run, c_program, tempdir, wait_for};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

/// With [`DEADLINE`].
const LEASE: Duration = Duration::from_millis(7500);

impl Redis {
    fn saving() -> Self {
        Self::start(&["--save", "3600 1", "--rdbcompression", "no"])
    }

    /// A snapshot cannot take the place of a directory.
    fn break_saving(&self) {
        std::fs::create_dir(self.directory.path().join("dump.rdb")).unwrap();
        self.ask("BGSAVE");
        self.await_reply("PING", "MISCONF");
    }

    fn mend_saving(&self) {
        std::fs::remove_dir(self.directory.path().join("dump.rdb")).unwrap();
        self.ask("BGSAVE");
        self.await_reply("PING", "PONG");
    }

    fn keys_with(&self, part: &str) -> Vec<String> {
        self.keys().into_iter().filter(|key| key.contains(part)).collect()
    }
}

fn await_room(client: &mut Client) {
    wait_for("a new slab", || {
        client.0.poll(&mut Vec::new()).unwrap();
        client.add_slab(5, 3).ok()
    });
}

#[test]
fn a_clean_restart_whose_save_takes_eight_seconds_loses_nothing() {
    let redis = Redis::saving();
    let (_, mut client) = connect(&options([redis.url()], 1));
    (0..8).for_each(|slab| client.add_slab(slab, 1).unwrap());
    redis.ask(&format!("CONFIG SET rdb-key-save-delay {}", 8_500_000 / redis.keys().len()));
    let start = Instant::now();
    redis.process.signal(libc::SIGTERM);
    redis.process.wait_for_line("Saving the final RDB snapshot");
    let restart = thread::spawn(|| {
        wait_for("Redis to exit", || redis.process.has_ended().then_some(()));
        thread::sleep(Duration::from_secs(1));
        redis.restart()
    });
    (0..8).for_each(|slab| client.expect_slab(slab, 1).unwrap());
    assert!(start.elapsed() > Duration::from_secs(8));
    client.add_slab(8, 1).unwrap();
    restart.join().unwrap();
}

#[test]
fn a_process_that_starts_to_page_during_a_restart_uses_redis_once_it_is_back() {
    let redis = Redis::start(&[]);
    let script = format!("echo begun; kill -STOP $$; exec {} 1", c_program("survivor").display());
    let job = Run::shell(&script).local("4M").server(redis.url()).spawn();
    job.wait_for_line("begun");
    redis.process.signal(libc::SIGKILL);
    wait_for("Redis to end", || redis.process.has_ended().then_some(()));
    wait_for("a warning", || {
        job.signal(libc::SIGCONT);
        job.stderr().contains("connection refused").then_some(())
    });
    let redis = redis.restart();
    job.wait_for_line("ready");
    // Its pages have stayed local meanwhile. No more than three slabs are taken ahead of need.
    let slabs = || redis.keys().iter().filter(|key| key.contains(":slab:")).count();
    wait_for("pages to leave", || (slabs() > 3).then_some(()));
    job.signal(libc::SIGUSR1);
    assert_eq!(job.wait().assert_paged().text(), "begun\nready\nok\n");
}

#[test]
fn writes_and_forks_wait_in_the_client_while_redis_cannot_save() {
    let redis = Redis::saving();
    let options = options([redis.url()], 1);
    let (store, mut client) = connect(&options);
    (0..2).for_each(|slab| client.add_slab(slab, 1).unwrap());
    let before = redis.slabs();
    redis.break_saving();

    client.write(slot(0, 8), 16, 2).unwrap();
    let check = |client: &mut Client| {
        client.expect(slot(0, 0), 8, 1)?;
        client.expect(slot(0, 8), 16, 2)?;
        client.expect_slab(1, 1)
    };
    check(&mut Client(store.open_lane(LaneKind::Demand).unwrap())).unwrap();
    let full = client.0.allocate(SlabId(2)).unwrap_err();
    assert_eq!(full.kind, ErrorKind::Full);
    assert_says(&full.to_string(), &["cannot save", "Redis's disk"]);
    assert_says(&refusal(&options), &["cannot save", "Redis's disk"]);
    let (_, mut newcomer) = connect(&options);

    // Neither gets a session until Redis is mended.
    let child = Child::fork(store.prepare_fork().unwrap(), |store, child| {
        check(child)?;
        let grandchild = Child::fork(store.prepare_fork()?, |_, grandchild| {
            redis.mend_saving();
            await_room(grandchild);
            check(grandchild)
        });
        grandchild.run(child)?;
        check(child)
    });
    client.0.release(SlabId(1));
    child.run(&mut client).unwrap();
    client
        .until("the late pages arrive", || {
            redis.slabs().iter().filter(|it| before.contains(it)).count() < 2
        })
        .unwrap();
    client.expect(slot(0, 8), 16, 2).unwrap();
    client.write(slot(0, 8), 16, 4).unwrap();
    client.expect(slot(0, 8), 16, 4).unwrap();
    await_room(&mut newcomer);
}

#[test]
fn a_program_outlasts_failed_snapshots_that_go_on_for_longer_than_a_lease() {
    let redis = Redis::saving();
    let program = start(&survivor(1, &[redis.url()], 1));
    redis.break_saving();
    await_warning(&program, "cannot save");
    thread::sleep(LEASE + DEADLINE);
    redis.mend_saving();
    let old = redis.keys();
    let is_back = || redis.keys_with(":session:").iter().any(|key| !old.contains(key));
    wait_for("a new fork's session", || (is_back() || program.has_ended()).then_some(()));
    assert_says(&finish(program).stderr, &["refuses writes", "stop-writes-on-bgsave-error"]);
}

#[test]
fn with_no_sweeper_pages_leave_a_redis_that_cannot_save() {
    let [failing, other] = [Redis::saving(), Redis::start(&[])];
    let (store, mut client) = connect(&hasty(options([failing.url(), other.url()], 1)));
    (0..2).for_each(|slab| client.add_slab(slab, 1).unwrap());
    assert_eq!(crate::slabs_by_server(&*store), [1, 1]);
    failing.break_saving();
    client.until("the slab has moved", || crate::slabs_by_server(&*store) == [0, 2]).unwrap();
    (0..2).for_each(|slab| client.expect_slab(slab, 1).unwrap());
}

#[test]
fn running_and_stopped_programs_outlast_steps_of_its_clock() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("shift");
    let file = std::fs::File::create(&path).unwrap();
    let shift = |seconds: i64| file.write_all_at(&seconds.to_ne_bytes(), 0).unwrap();
    shift(0);
    let library = Compile::new("stepped_clock.c").flags(["-shared", "-fPIC"]).build();
    let redis = Redis::start_from(
        Run::new("redis-server").env("LD_PRELOAD", library).env("CLOCK_SHIFT", path),
        &[],
    );
    let running = start(&survivor(1, &[redis.url()], 1));
    let stopped = start(&sleeper(&format!("{}/1", redis.url())));
    stopped.signal(libc::SIGSTOP);
    let sessions = redis.keys_with(":session:").len();
    let ended = wait_for("some forks to end", || {
        Some(redis.keys_with(":session:")).filter(|now| now.len() > sessions + 4)
    });

    // Within the margin even in a container.
    redis.ask("SET witness 1 EX 200");
    shift(240);
    assert_eq!(redis.ask("EXISTS witness"), "0");
    // The sweeper has by then passed judgement on every key.
    let are_swept = || redis.keys().iter().filter(|key| ended.contains(key)).count() <= 2;
    wait_for("the keys of ended forks to go", || are_swept().then_some(()));
    thread::sleep(LEASE / 3);
    shift(-3600);
    stopped.signal(libc::SIGCONT);
    finish(running);
    finish(stopped);
}

#[test]
fn the_next_run_sweeps_what_a_killed_sweeper_has_left() {
    let redis = Redis::start(&[]);
    let run =
        |program: Run| program.local("8M").server(redis.url()).env("FARMEM_DEADLINE_MS", "200");
    let container = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"];
    let killed = run(Run::new(c_program("sweep_forever"))).wrapped_in(container).spawn();
    killed.wait_for_line("swept");
    let lasts_s = || redis.keys_with(":slab:").first().map(|key| redis.ask(&format!("TTL {key}")));
    wait_for("a margin", || lasts_s()?.parse().ok().filter(|it: &i64| (200..400).contains(it)));
    drop(killed);
    let _next = run(Run::new("sleep").arg("100")).spawn();
    wait_for("the slabs to go", || redis.keys_with(":slab:").is_empty().then_some(()));
}
