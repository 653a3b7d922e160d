//! Linux swap under a memory limit. It uses swap that the machine has, and never sets any up.

use farmem_tests::Run;
use std::fs;
use std::path::{Path, PathBuf};

/// The root of each version of cgroups, and its file for the limit.
const HIERARCHIES: [(&str, &str); 2] =
    [("/sys/fs/cgroup/memory", "memory.limit_in_bytes"), ("/sys/fs/cgroup", "memory.max")];

/// Why swap cannot be measured here, if it cannot.
pub fn availability() -> Result<(), &'static str> {
    if fs::read_to_string("/proc/swaps").unwrap_or_default().lines().count() < 2 {
        return Err("this machine has no swap");
    }
    Limit::create(1 << 30).map(drop).ok_or("making a memory cgroup takes root and the controller")
}

/// A cgroup with a memory limit, removed when dropped.
pub struct Limit {
    directory: PathBuf,
    swapped_in_before: u64,
}

impl Limit {
    pub fn new(bytes: u64) -> Self {
        Self::create(bytes).expect("a memory cgroup")
    }

    fn create(bytes: u64) -> Option<Self> {
        let has_groups = |(root, _): &(&str, &str)| Path::new(root).join("cgroup.procs").exists();
        let (root, limit_file) = HIERARCHIES.into_iter().find(has_groups)?;
        let directory = Path::new(root).join(format!("farmem-bench-{}", std::process::id()));
        fs::create_dir(&directory).ok()?;
        let limit = Self { directory, swapped_in_before: swapped_in() };
        fs::write(limit.directory.join(limit_file), bytes.to_string()).ok()?;
        Some(limit)
    }

    pub fn apply(&self, run: Run) -> Run {
        let members = self.directory.join("cgroup.procs").display().to_string();
        run.wrapped_in(["sh", "-c", r#"echo $$ >"$0" && exec "$@""#, &members])
    }

    /// By the whole machine, since this limit was made.
    pub fn pages_swapped_in(&self) -> u64 {
        swapped_in() - self.swapped_in_before
    }
}

impl Drop for Limit {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.directory);
    }
}

fn swapped_in() -> u64 {
    let counters = fs::read_to_string("/proc/vmstat").unwrap_or_default();
    counters.lines().find_map(|line| line.strip_prefix("pswpin ")?.parse().ok()).unwrap_or(0)
}
