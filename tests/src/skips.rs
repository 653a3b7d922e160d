//! Checks that cannot run on this machine. Each one fails its test, unless its reason is a known one.

use crate::locate::{repository, target_dir};
use std::fs::{self, File};
use std::io::{Write, stderr};

/// Leaves `what` out, which fails unless `reason` is a line of `tests/allowed-skips.txt` or the variable
/// `ALLOW_SKIPS` is set. `scripts/test` lists what was left out.
#[track_caller]
pub fn skip(what: &str, reason: &str) {
    let allowed = fs::read_to_string(repository().join("tests/allowed-skips.txt"));
    assert!(
        allowed.expect("the list of allowed skips").lines().any(|line| line == reason)
            || std::env::var_os("ALLOW_SKIPS").is_some(),
        "{what} cannot run: {reason}\n  fix: provide that, or set ALLOW_SKIPS=1"
    );
    let line = format!("SKIPPED {what}: {reason}\n");
    // Unlike `eprintln!`, this is not captured.
    _ = stderr().write_all(line.as_bytes());
    // A guest sees the checkout read-only.
    let log =
        File::options().append(true).create(true).open(target_dir().join("skipped-tests.txt"));
    _ = log.and_then(|mut log| log.write_all(line.as_bytes()));
}

/// Whether the running kernel is this version of Linux, or a later one.
pub fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").expect("the kernel's version");
    let numbers = release
        .split(|letter: char| !letter.is_ascii_digit())
        .map_while(|it| it.parse::<u32>().ok());
    numbers.ge([major, minor])
}
