//! Shared memory in a job with a limit.

use farmem_tests::{Cgroup, Outcome, Run, assert_cases_pass, c_program, tempdir};

const SPILLED: &str = "shared_spilled_bytes";
const STAYS: &str = "of shared memory cannot leave RAM";

fn heap(kind: &str, mib: u32) -> Run {
    Run::new(c_program("shared_heap")).args([kind, &mib.to_string()]).local("16M")
}

fn limited(kind: &str, mib: u32) -> Run {
    heap(kind, mib).flags(["--limit", "64M"])
}

#[track_caller]
fn assert_stays(outcome: &Outcome, cause: &str) {
    outcome.assert_failure(0, &[STAYS, cause, "fix: "]);
    assert_eq!((outcome.stats()[SPILLED], outcome.stderr.matches(STAYS).count()), (0, 1));
}

#[test]
fn it_means_the_same_on_the_disk() {
    assert_cases_pass(&Run::new(c_program("shared")).flags(["--limit", "64M"]));
}

#[test]
fn it_goes_to_the_disk_only_past_half_of_a_limit() {
    for kind in ["anonymous", "memfd"] {
        for (run, mib) in [(limited(kind, 40), 40), (limited(kind, 24), 0), (heap(kind, 40), 0)] {
            let outcome = run.output();
            assert_eq!(outcome.assert_success().stats()[SPILLED], mib << 20, "{outcome}");
            assert_eq!(outcome.stderr, "");
        }
    }
}

#[test]
fn a_heap_far_larger_than_the_cgroup_needs_no_flags() {
    for kind in ["anonymous", "memfd"] {
        let (run, fatal) =
            (Run::new(c_program("shared_heap")).args([kind, "400"]), Cgroup::new(160));
        assert!(!fatal.holds(run.clone()).output().status.success() && fatal.kills() > 0);
        let outcome = Cgroup::new(160).completes(run.job());
        assert_eq!((outcome.text().as_str(), outcome.stats()[SPILLED]), ("ok\n", 400 << 20));
    }
}

/// Each heap would fit by itself.
#[test]
fn the_heaps_of_unrelated_processes_add_up() {
    let script = r#"for _ in 1 2 3 4 5 6; do THEN='sleep 0.5' "$0" anonymous 40 & done; wait"#;
    let outcome =
        Cgroup::new(160).completes(Run::shell(script).arg(c_program("shared_heap")).job());
    assert_eq!(outcome.text(), "ok\n".repeat(6));
}

#[test]
fn the_disk_can_be_refused() {
    for flags in [&["--no-spill-shared"][..], &["--spill", "off"]] {
        for kind in ["anonymous", "memfd"] {
            assert_stays(&limited(kind, 40).flags(flags).output(), "it may not go to the disk");
        }
    }
}

#[test]
fn what_cannot_leave_is_reported_when_it_is_large() {
    for (kind, cause) in [("system_v", "System V"), ("dev_shm", "/dev/shm"), ("sealable", "seals")]
    {
        assert_stays(&limited(kind, 24).output(), cause);
        assert_eq!(limited(kind, 8).output().assert_success().stderr, "");
    }
}

/// The program fills the disk after it has mapped its memory, or before.
#[test]
fn a_full_disk_raises_no_signal() {
    let directory = tempdir().expect("a temporary directory");
    let mount = r#"truncate -s 64M image && mkfs.ext4 -q -m 0 -O ^has_journal image && mkdir -p disk &&
        mount -o loop image disk && exec "$@""#;
    let on_small_disk = |run: Run| {
        let run = run.flags(["--spill".as_ref(), directory.path().join("disk").as_os_str()]);
        let outcome =
            run.dir(&directory).wrapped_in(["unshare", "-m", "sh", "-c", mount, "sh"]).output();
        std::fs::remove_file(directory.path().join("image")).expect("the image was made");
        outcome
    };
    let after =
        on_small_disk(limited("anonymous", 40).env("THEN", "cat /dev/zero >disk/ballast 2>&-"));
    assert_eq!(after.assert_success().stats()[SPILLED], 40 << 20);
    let script = format!(
        "fallocate -l 40M disk/ballast && {} anonymous 40",
        c_program("shared_heap").display()
    );
    assert_stays(
        &on_small_disk(Run::shell(&script).local("16M").flags(["--limit", "64M"])),
        "is full",
    );
}
