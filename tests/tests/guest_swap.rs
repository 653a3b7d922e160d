//! The side-by-side benchmark runs, and its swap column really swaps. Swap is machine-wide, so it is
//! only ever switched on in a guest.

use farmem_tests::{Outcome, Run, binary, repository, tempdir};

const BRIEFLY: &str = "--programs scan --scale 5 --runs 1";

/// The cells of the first row of a table that holds every one of `cells`.
fn row(outcome: &Outcome, cells: &[&str]) -> Vec<String> {
    let split = |line: &str| line.split('|').map(|cell| cell.trim().to_owned()).collect::<Vec<_>>();
    let has_all = |row: &Vec<String>| cells.iter().all(|cell| row.iter().any(|it| it == cell));
    let found = outcome.assert_success().text().lines().map(split).find(has_all);
    found.unwrap_or_else(|| panic!("no row with {cells:?}: {outcome}"))
}

fn pages_fetched(outcome: &Outcome, system: &str) -> u64 {
    row(outcome, &["scan", system])[7].parse().unwrap()
}

#[test]
fn the_benchmark_measures_farmem_here_and_swap_in_a_guest() {
    // This run also compiles the program, which would be slow in the guest.
    let scratch = tempdir().unwrap();
    let here = Run::new(binary("compare")).args(BRIEFLY.split(' ')).dir(&scratch);
    let here = here.args("workloads sweep --local 100,25 --systems farmem".split(' ')).output();
    assert!(pages_fetched(&here, "farmem") > 10_000, "{here}");
    let plot = std::fs::read_to_string(scratch.path().join("sweep.svg")).unwrap();
    for curve in ["farmem unhinted", "farmem hinted", "farmem taped"] {
        row(&here, &[&format!("scan, {curve}")]);
        assert!(plot.contains(curve), "{curve} is not in the plot");
    }

    let compare = format!("{:?} workloads {BRIEFLY} --systems swap", binary("compare"));
    let script = format!(
        "set -e
        {compare} && exit 1
        mount -t cgroup2 none /sys/fs/cgroup
        echo +memory >/sys/fs/cgroup/cgroup.subtree_control
        echo 128M >/sys/block/zram0/disksize
        mkswap -q /dev/zram0
        swapon /dev/zram0
        {compare}
        ! ls -d /sys/fs/cgroup/farmem-*"
    );
    let guest = Run::new(repository().join("scripts/in-guest")).limit_s(900);
    let guest = guest.args(["--module", "lzo-rle", "--module", "zram", "6.1", &script]).output();
    assert!(pages_fetched(&guest, "swap") > 10_000, "{guest}");
    assert!(guest.text().contains("this machine has no swap"), "{guest}");
}
