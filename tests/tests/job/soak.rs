//! Seeded jobs that fork, allocate in bursts and kill their members. `JOB_SEEDS=FIRST..END` picks them.

use crate::{overview, ready, release, script};
use farmem_tests::{Cgroup, Counter, wait_for};

#[test]
fn no_seed_ends_in_a_kill_a_wrong_byte_a_hang_or_lost_credit() {
    let seeds = std::env::var("JOB_SEEDS").unwrap_or("0..3".into());
    let (first, end) = seeds.split_once("..").expect("JOB_SEEDS is FIRST..END");
    let mut evicted = 0;
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        eprintln!("seed {seed}");
        let cgroup = Cgroup::new([64, 96, 160][usize::try_from(seed % 3).unwrap()]);
        let run = script(&format!("trap '$0 idle 1' EXIT; $0 soak {seed}"));
        let running = cgroup.holds(run.job()).spawn();
        let pid = ready(&running);
        let is_returned = || overview(pid)["job_promised_bytes"] == 0;
        wait_for("all credit to return", || is_returned().then_some(()));
        release(pid);
        let outcome = running.wait();
        assert_eq!((cgroup.kills(), &*outcome.stderr), (0, ""), "seed {seed}: {outcome}");
        evicted += outcome.assert_success().stat(Counter::PagesEvicted);
    }
    assert!(evicted > 0, "no job was paged");
}
