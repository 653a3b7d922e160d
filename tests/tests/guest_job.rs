//! Jobs under cgroup v2, which a machine that runs the tests may not have.

use farmem_tests::{Run, binary, c_program, repository, tempdir};

#[test]
fn both_limits_of_version_2_are_found_and_kept() {
    let (farmem, job, disk) = (binary("farmem"), c_program("job"), tempdir().unwrap());
    let script = format!(
        r#"set -e
        mount -t cgroup2 none /sys/fs/cgroup
        cd /sys/fs/cgroup
        echo +memory >cgroup.subtree_control
        mkdir -p outer/inner
        echo +memory >outer/cgroup.subtree_control
        inside() {{ sh -c 'echo $$ >outer/inner/cgroup.procs && exec "$@"' - "$@"; }}
        truncate -s 400M /run/disk && mkfs.ext4 -q /run/disk && mount -o loop /run/disk {0:?}
        run() {{ inside {farmem:?} run --summary --spill {0:?} {job:?} "$@"; }}
        echo 64M >outer/memory.max
        run burst 3 30
        echo 48M >outer/inner/memory.high
        run rewrite 30 1
        grep oom_kill outer/memory.events"#,
        disk.path()
    );
    let guest = Run::new(repository().join("scripts/in-guest")).limit_s(900);
    let outcome = guest.args(["--module", "loop", "--module", "ext4", "6.12", &script]).output();
    let text = outcome.assert_success().text();
    for phrase in ["limit of 64 MiB", "limit of 48 MiB", "moved out", "oom_kill 0"] {
        assert!(text.contains(phrase), "{phrase}: {outcome}");
    }
}
