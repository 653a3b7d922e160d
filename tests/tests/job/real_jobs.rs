//! Real programs, with no flags, in cgroups in which the kernel kills them without farmem.

use farmem_tests::{Cgroup, Outcome, Run, repository, tempdir};

/// Runs `run` with no limit, natively in a cgroup that kills it, and then under farmem in another.
#[track_caller]
fn is_saved(limit_mib: u64, run: Run) -> Outcome {
    let native = run.output();
    native.assert_success();
    let fatal = Cgroup::new(limit_mib);
    let doomed = fatal.holds(run.clone()).spawn();
    farmem_tests::wait_for("the native run to be killed", || (fatal.kills() > 0).then_some(()));
    drop((doomed, fatal));
    let outcome = Cgroup::new(limit_mib).completes(run.job());
    outcome.assert_paged().assert_same_as(&native);
    outcome
}

#[test]
fn a_pool_of_forked_workers() {
    is_saved(300, Run::new("python3").arg(repository().join("tests/programs/pool.py")));
}

#[test]
fn redis_saving_in_the_background_while_it_is_written_to() {
    let script = r#"set -e
        mkdir $$; cd $$
        redis-server --port 0 --unixsocket socket --save '' --enable-debug-command yes >log &
        ask() { redis-cli -s socket "$@"; }
        until ask ping 2>/dev/null; do sleep 0.05; done
        ask debug populate 240000 key 1000
        ask bgsave
        ask eval "for n = 0, 239999, 5 do redis.call('setrange', 'key:' .. n, 500, n) end" 0
        while ask info | grep -q rdb_bgsave_in_progress:1; do sleep 0.05; done
        ask info | grep rdb_last_bgsave_status
        ask mget key:{0..239999..997} | cksum
        ask shutdown nosave
        redis-check-rdb dump.rdb | grep -o '[0-9]* keys read'"#;
    let directory = tempdir().unwrap();
    let outcome = is_saved(180, Run::shell(script).dir(&directory));
    assert!(
        outcome.text().contains("status:ok") && outcome.text().contains("240000 keys"),
        "{outcome}"
    );
}

#[test]
fn make_with_no_limit_on_its_jobs() {
    let directory = tempdir().unwrap();
    let source =
        "#include <map>\n#include <string>\nstd::map<std::string, int> table{{\"key\", NUMBER}};\n";
    let rules = "ALL := $(patsubst %,%.s,1 2 3 4 5)\nall: $(ALL)\n\t@cat $^ | cksum\n\
                 $(ALL): %.s:\n\t@c++ -S -DNUMBER=$* unit.cc -o $@\n";
    for (name, text) in [("unit.cc", source), ("Makefile", rules)] {
        std::fs::write(directory.path().join(name), text).unwrap();
    }
    is_saved(136, Run::new("make").args(["-j", "--always-make"]).dir(&directory));
}
