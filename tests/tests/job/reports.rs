//! What a job's user is told.

use crate::{MIB, farmem, member, ready, release, script};
use farmem_tests::{Cgroup, Compile, Run, binary, free_port, wait_for, wait_for_port};
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;

#[test]
fn the_summary_tells_paged_from_fitted_from_out_of_reach() {
    let summarized = |run: Run| Cgroup::new(64).completes(run.job().flags(["--summary"]));
    let paged = summarized(member("thrash 100 1"));
    let phrases =
        ["peak use was 1", "limit of 64 MiB (set by the cgroup)", "moved out", "stalled", "halve"];
    let stats = paged.assert_failure(0, &phrases).stats();
    let (half, none) = (stats["job_half_stalls_limit_bytes"], stats["job_no_stalls_limit_bytes"]);
    assert!(64 * MIB < half && half <= none && (100 * MIB..150 * MIB).contains(&none), "{stats:?}");
    assert!((1..=stats["job_elapsed_ms"]).contains(&stats["job_stalled_ms"]), "{stats:?}");

    summarized(member("fill 20 1")).assert_failure(0, &["the job fitted"]);
    let fixed = Compile::new("job.c").flags(["-static", "-w"]).build();
    let missed = summarized(Run::new(fixed).args(["fill", "20", "1"]));
    let stats = missed.assert_failure(0, &["1 program was out of reach"]).stats();
    assert!(!missed.stderr.contains("fitted"), "{missed}");
    assert_eq!((stats["programs_managed"], stats["programs_out_of_reach"]), (0, 1));
}

#[test]
fn a_summary_keeps_the_programs_status_and_works_with_a_budget() {
    let run = |text| script(text).local("8M").flags(["--summary"]).output();
    run("$0 fill 32 1; exit 42").assert_failure(42, &["a budget for each process", "moved out"]);
    assert_eq!(run("kill -TERM $$").status.signal(), Some(libc::SIGTERM));
}

#[test]
fn top_and_the_metrics_show_the_job() {
    let (cgroup, port) = (Cgroup::new(64), free_port());
    let address = format!("127.0.0.1:{port}");
    let running = cgroup.holds(member("idle 100").job().flags(["--metrics", &address])).spawn();
    let pid = ready(&running);
    let view = farmem(&format!("top --once --interval 0.1 {pid}")).text();
    for phrase in
        [&format!("Job {pid} (job)"), "limit of 64 MiB", "moved out", "waiting for memory"]
    {
        assert!(view.contains(phrase), "{phrase}: {view}");
    }
    let (mut server, mut reply) = (wait_for_port(port), String::new());
    server.write_all(b"GET /metrics HTTP/1.1\r\nHost: here\r\n\r\n").unwrap();
    server.read_to_string(&mut reply).unwrap();
    assert!(reply.contains(&format!("\nfarmem_job_limit_bytes {}\n", 64 * MIB)), "{reply}");
    assert!(reply.contains("# TYPE farmem_job_stalled_seconds_total counter"), "{reply}");
    farmem(&format!("run --metrics {address} true")).assert_failure(125, &["cannot listen"]);
    release(pid);
    running.wait().assert_paged();
    wait_for("the server to end with the job", || cgroup.pids().is_empty().then_some(()));
}

#[test]
fn a_job_that_cannot_go_on_is_told_why_once() {
    let cases = [
        (member("lock 100").job(), "is locked or pinned"),
        (
            script("for n in {1..100}; do head -c 1M /dev/zero; done >/dev/shm/file").job(),
            "files in a tmpfs",
        ),
    ];
    for (run, cause) in cases {
        let own_tmpfs =
            ["unshare", "--mount", "sh", "-c", r#"mount -t tmpfs none /dev/shm && exec "$@""#, "-"];
        let cgroup = Cgroup::new(64);
        let outcome = cgroup.holds(run.wrapped_in(own_tmpfs)).output();
        assert!(cgroup.kills() > 0, "{outcome}");
        assert_eq!(outcome.stderr.matches("out of memory").count(), 1, "{outcome}");
        for phrase in ["its limit is 64 MiB", cause, "fix: "] {
            assert!(outcome.stderr.contains(phrase), "{phrase}: {outcome}");
        }
    }
}

#[test]
fn sustained_thrashing_gets_one_warning() {
    let run = member("thrash 100 100").job().flags(["--limit", "32M", "--compress", "off"]);
    let running = run.spawn();
    wait_for("the warning", || running.stderr().contains("would halve the stalls").then_some(()));
    running.signal(libc::SIGTERM);
    assert_eq!(running.wait().stderr.matches("thrashing").count(), 1);
}

#[test]
fn a_budget_that_cannot_work_in_the_cgroup_is_warned_of() {
    let cgroup = Cgroup::new(256);
    let phrases = ["--local 2 GiB cannot work", "256 MiB", "embedded store"];
    cgroup.completes(Run::new("true").local("2G")).assert_failure(0, &phrases);
    let report =
        cgroup.completes(Run::new(binary("farmem")).arg("doctor").env("FARMEM_LOCAL", "2G")).text();
    assert!(phrases.iter().all(|phrase| report.contains(phrase)), "{report}");
    assert_eq!(
        cgroup.completes(Run::new("true").local("64M").server("file:///var/tmp")).stderr,
        ""
    );
}
