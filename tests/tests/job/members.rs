//! How the processes of a job share its limit.

use crate::{MIB, assert_not_paged, member, overview, ready, release, script};
use farmem_tests::{Cgroup, Compile, Run, c_program, wait_for};

#[test]
fn a_job_that_fits_starts_no_pager() {
    let outcome =
        Cgroup::new(512).completes(script("$0 share 60 3; $0 fill 300 1; $0 fill 300 1").job());
    assert_eq!((outcome.stats()["pagers_started"], outcome.stats()["programs_managed"]), (0, 4));
    assert_eq!(outcome.stderr, "");
}

#[test]
fn pages_that_a_fork_shares_count_once() {
    assert_not_paged(&Cgroup::new(160).completes(member("share 100 4").job()));
}

#[test]
fn copies_of_shared_pages_never_reach_the_killer() {
    Cgroup::new(128).completes(member("rewrite 90 2").job()).assert_paged();
}

#[test]
fn a_burst_in_many_processes_never_reaches_the_killer() {
    for (count, size_mib) in [(6, 40), (32, 8)] {
        let run = member(&format!("burst {count} {size_mib}")).job();
        assert!(Cgroup::new(128).completes(run).stats()["pagers_started"] > 0);
    }
}

#[test]
fn memory_goes_from_an_idle_process_to_one_that_faults() {
    let cgroup = Cgroup::new(128);
    let both = r#"exec 3< <($0 idle 90); read -r _ idle <&3
        $0 thrash 80 2; grep RssAnon /proc/$idle/status; kill -USR1 $idle; cat <&3"#;
    let outcome = cgroup.completes(script(both).job());
    let text = outcome.assert_paged().text();
    let idle_kib: u64 = text.split_whitespace().nth(2).unwrap().parse().unwrap();
    assert!(idle_kib < 56 << 10 && text.ends_with("ok\n"), "{outcome}");
}

#[test]
fn credit_returns_after_sigkill_and_exec() {
    let cgroup = Cgroup::new(128);
    let steps = r#"exec 3< <($0 idle 90); read -r _ idle <&3; kill -KILL $idle; cat <&3
        python3 -c 'import os, sys; a = b"1" * (80 << 20); os.execv(sys.argv[1], sys.argv[1:])' $0 fill 90 1; true"#;
    assert_not_paged(&cgroup.completes(script(steps).job()));
}

#[test]
fn a_daemon_that_changes_user_and_closes_descriptors_stays_in_the_job() {
    let cgroup = Cgroup::new(64);
    let daemon = "import os, signal
if os.fork(): signal.pause()
os.setsid(); os.closerange(3, 4096); os.setgid(65534); os.setuid(65534)
held = [os.urandom(1 << 20) for _ in range(90)]
print('ready', os.getpid(), flush=True); signal.pause()";
    let running = cgroup.holds(Run::new("python3").args(["-c", daemon]).job()).spawn();
    let job = overview(ready(&running));
    assert_eq!(job["id"], overview(running.pid())["id"]);
    assert!(job["job_peak_bytes"].as_u64().unwrap() > 64 * MIB && cgroup.kills() == 0, "{job}");
}

#[test]
fn a_descriptor_that_is_lost_is_fetched_from_an_ancestor() {
    let lose = r#"import os, sys
close = (os.POSIX_SPAWN_CLOSE, int(os.environ["FARMEM_JOB"]))
os.waitpid(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=[close]), 0)"#;
    let run = Run::new("python3").args(["-c", lose]).arg(c_program("job")).args(["idle", "8"]);
    let running = run.job().spawn();
    let pid = ready(&running);
    assert_eq!(overview(pid)["id"], overview(running.pid())["id"]);
    release(pid);
    running.wait().assert_success();
}

#[test]
fn a_static_program_shrinks_the_rest() {
    let fixed = Compile::new("job.c").flags(["-static", "-w"]).build();
    let both =
        r#"exec 3< <($0 idle 100); read -r _ idle <&3; $1 fill 50 1; kill -USR1 $idle; cat <&3"#;
    let outcome = Cgroup::new(128).completes(script(both).arg(fixed).job());
    assert_eq!(outcome.assert_paged().stats()["programs_out_of_reach"], 1);
    assert_eq!(outcome.text(), "ok\nok\n");
}

#[test]
fn the_job_outlives_its_watcher() {
    let cgroup = Cgroup::new(64);
    let running = cgroup.holds(script("$0 idle 8; $0 burst 3 40").job()).spawn();
    let pid = ready(&running);
    let is_watcher = |pid: &i32| {
        std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it == "farmem\n")
    };
    let watcher = cgroup.pids().into_iter().find(is_watcher).unwrap();
    Run::new("kill").args(["-KILL", &watcher.to_string()]).output().assert_success();
    release(pid);
    running.wait().assert_paged();
    wait_for("every process to end", || cgroup.pids().is_empty().then_some(()));
    assert_eq!(cgroup.kills(), 0);
}

#[test]
fn a_process_with_a_claim_can_still_enter_a_user_namespace() {
    let code =
        "import ctypes; a = bytearray(64 << 20); assert ctypes.CDLL(None).unshare(0x10000000) == 0";
    assert_not_paged(&Run::new("python3").args(["-c", code]).job().output());
}
