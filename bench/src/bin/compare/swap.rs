//! Linux swap under a memory limit. It uses swap that the machine has, and never sets any up.

use farmem_tests::Cgroup;
use std::fs;

pub fn is_on() -> bool {
    fs::read_to_string("/proc/swaps").unwrap_or_default().lines().count() > 1
}

/// Lets the members of `cgroup` swap. Each version of cgroups has one of the two files.
pub fn allow(cgroup: &Cgroup) {
    for (file, value) in [("memory.swappiness", "60"), ("memory.swap.max", "max")] {
        _ = fs::write(cgroup.path().join(file), value);
    }
}
