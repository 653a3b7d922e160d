//! Finding the limit, and following it.

use crate::{MIB, farmem, member, overview, ready, release, script};
use farmem_tests::{Cgroup, Counter, Nobody, Run, binary, c_program, library, wait_for};

#[test]
fn an_ancestors_limit_is_found_and_kept() {
    let outer = Cgroup::new(64);
    let inner = outer.child();
    assert!(!inner.holds(member("fill 100 1")).output().status.success());
    let killed = inner.kills();
    let outcome = inner.holds(member("fill 100 1").job()).output();
    assert_eq!(outcome.assert_paged().stats()["job_limit_bytes"], 64 * MIB);
    assert_eq!((killed, inner.kills(), &*outcome.stderr), (1, 1, ""));
}

#[test]
fn a_size_or_a_share_applies_if_it_is_lower() {
    let cgroup = Cgroup::new(200);
    for (limit, expected_mib) in [("48M", 48), ("25%", 50), ("1G", 200)] {
        let running = cgroup.holds(member("idle 80").job().flags(["--limit", limit])).spawn();
        let pid = ready(&running);
        assert!(
            cgroup.anonymous_mib() <= expected_mib,
            "{} MiB under {limit}",
            cgroup.anonymous_mib()
        );
        release(pid);
        let stats = running.wait().assert_success().stats();
        assert_eq!((stats["job_limit_bytes"] + MIB / 2) / MIB, expected_mib);
        assert_eq!(stats[Counter::PagesEvicted] > 0, expected_mib < 80);
    }
}

#[test]
fn a_change_of_the_cgroups_limit_is_followed() {
    let cgroup = Cgroup::new(1024);
    let grow = "$0 idle 8; $0 fill 100 1";
    let running = cgroup.holds(script(grow).job()).spawn();
    let pid = ready(&running);
    cgroup.set_limit(64);
    wait_for("the new limit", || (overview(pid)["job_limit_bytes"] == 64 * MIB).then_some(()));
    release(pid);
    running.wait().assert_paged();
    assert_eq!(cgroup.kills(), 0);
}

#[test]
fn farmem_budget_takes_memory_from_a_job_that_had_fitted() {
    let cgroup = Cgroup::new(1024);
    let running = cgroup.holds(member("idle 100").job()).spawn();
    let pid = ready(&running);
    assert_eq!(running.stats()["pagers_started"], 0);
    assert_eq!(farmem(&format!("budget {pid} 40M")).assert_success().stderr, "");
    wait_for("the job to shrink", || (cgroup.anonymous_mib() <= 40).then_some(()));
    farmem(&format!("budget {pid} 1M")).assert_failure(125, &["minimum is 16 MiB"]);
    farmem(&format!("budget {pid} auto")).assert_success();
    wait_for("the cgroup's limit", || (overview(pid)["limit_source"] == "cgroup").then_some(()));
    farmem(&format!("budget {pid} 2G")).assert_failure(0, &["still applies"]);
    release(pid);
    running.wait().assert_paged();
}

#[test]
fn memory_goes_back_when_something_outside_the_job_needs_it() {
    let cgroup = Cgroup::new(160);
    let running = cgroup.holds(member("idle 120").job()).spawn();
    let pid = ready(&running);
    let add_neighbour = |_| {
        wait_for("room under the limit", || (cgroup.anonymous_mib() <= 150).then_some(()));
        let neighbour = cgroup.holds(member("idle 5")).spawn();
        ready(&neighbour);
        neighbour
    };
    let _neighbours: Vec<_> = (0..14).map(add_neighbour).collect();
    assert_eq!(cgroup.kills(), 0);
    release(pid);
    running.wait().assert_paged();
}

#[test]
fn a_process_that_moves_to_a_tighter_cgroup_keeps_to_that() {
    let cgroup = Cgroup::new(64);
    let path = cgroup.path().display();
    script(&format!("echo $$ >{path}/cgroup.procs; $0 fill 100 1")).job().output().assert_paged();
    assert_eq!(cgroup.kills(), 0);
}

#[test]
fn the_variables_and_the_library_are_enough() {
    let run = script("$0 burst 2 50")
        .wrapped_in(["env".into(), format!("LD_PRELOAD={}", library().display())]);
    Cgroup::new(64).completes(run.env("FARMEM_LIMIT", "auto"));
}

#[test]
fn an_ordinary_user_has_a_job_that_others_cannot_see() {
    let nobody = Nobody::with_device_mode("666");
    let program = Run::new(nobody.copy(&c_program("job")));
    let outcome =
        Cgroup::new(64).completes(nobody.runs(program.args(["burst", "3", "40"]).job().flags([
            "--stats",
            "/dev/null",
            "--summary",
        ])));
    assert!(outcome.stderr.contains("moved out"), "{outcome}");

    let roots = member("idle 8").job().spawn();
    let pid = ready(&roots).to_string();
    for command in [&["top", &pid][..], &["budget", &pid, "32M"]] {
        let run = nobody.runs(Run::new(binary("farmem")).args(command));
        run.output().assert_failure(125, &["permission denied"]);
    }
}
