//! A memory cgroup of either version, below the one that the tests run in. Needs root.

use crate::{Outcome, Run, wait_for};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A cgroup with a memory limit. Dropping it kills what is left in it, and removes it.
#[derive(Debug)]
pub struct Cgroup {
    directory: PathBuf,
    is_v1: bool,
}

impl Cgroup {
    /// A new cgroup with a limit of so many MiB.
    pub fn new(limit_mib: u64) -> Self {
        let own = fs::read_to_string("/proc/self/cgroup").expect("this process's cgroups");
        let path_after = |prefix| own.lines().find_map(|line| Some(line.split_once(prefix)?.1));
        let cgroup = match path_after(":memory:") {
            Some(path) => Self::below(format!("/sys/fs/cgroup/memory{path}").as_ref(), true),
            None => {
                let path = path_after("0::").expect("a hierarchy with the memory controller");
                Self::below(format!("/sys/fs/cgroup{path}").as_ref(), false)
            }
        };
        cgroup.set_limit(limit_mib);
        cgroup
    }

    /// A new cgroup inside this one, with no limit of its own.
    pub fn child(&self) -> Self {
        Self::below(&self.directory, self.is_v1)
    }

    fn below(parent: &Path, is_v1: bool) -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        if !is_v1 {
            fs::write(parent.join("cgroup.subtree_control"), "+memory")
                .expect("with cgroup v2, run these tests as root in the root cgroup");
        }
        let name = format!("farmem-test-{}-{}", std::process::id(), MADE.fetch_add(1, Relaxed));
        fs::create_dir(parent.join(&name)).expect("making a cgroup takes root");
        let cgroup = Self { directory: parent.join(name), is_v1 };
        // Swap would hide a job that passes its limit. A kernel may have neither file.
        _ = fs::write(cgroup.file("memory.swappiness", "memory.swap.max"), "0");
        cgroup
    }

    fn file(&self, in_v1: &str, in_v2: &str) -> PathBuf {
        self.directory.join(if self.is_v1 { in_v1 } else { in_v2 })
    }

    /// Its directory.
    pub fn path(&self) -> &Path {
        &self.directory
    }

    /// Changes the limit. It must be above what is in use.
    pub fn set_limit(&self, limit_mib: u64) {
        let file = self.file("memory.limit_in_bytes", "memory.max");
        fs::write(file, (limit_mib << 20).to_string()).expect("a limit above the use");
    }

    /// Makes `run` start inside it, `farmem` included.
    pub fn holds(&self, run: Run) -> Run {
        let members = self.directory.join("cgroup.procs").display().to_string();
        run.wrapped_in(["sh", "-c", r#"echo $$ >"$0" && exec "$@""#, &members])
    }

    /// Runs to the end inside it, and asserts success and that the kernel killed nothing.
    #[track_caller]
    pub fn completes(&self, run: Run) -> Outcome {
        let outcome = self.holds(run).output();
        assert_eq!(self.kills(), 0, "the kernel killed a process for memory\n{outcome}");
        outcome.assert_success();
        outcome
    }

    fn figure(&self, file: &Path, key: &str) -> u64 {
        let text = fs::read_to_string(file).expect("a file of the cgroup");
        let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '));
        value.and_then(|value| value.parse().ok()).unwrap_or_else(|| panic!("no {key} in {text}"))
    }

    /// How many of its processes the kernel has killed for memory.
    pub fn kills(&self) -> u64 {
        self.figure(&self.file("memory.oom_control", "memory.events"), "oom_kill")
    }

    /// The anonymous memory that its processes have in RAM, in MiB.
    pub fn anonymous_mib(&self) -> u64 {
        self.figure(
            &self.directory.join("memory.stat"),
            if self.is_v1 { "total_rss" } else { "anon" },
        ) >> 20
    }

    /// The ids of its processes.
    pub fn pids(&self) -> Vec<i32> {
        let text = fs::read_to_string(self.directory.join("cgroup.procs")).unwrap_or_default();
        text.lines().flat_map(str::parse).collect()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        wait_for("the cgroup to empty", || {
            // SAFETY: the call takes no pointer, and every process here was started by this test.
            self.pids().into_iter().for_each(|pid| _ = unsafe { libc::kill(pid, libc::SIGKILL) });
            fs::remove_dir(&self.directory).ok()
        });
    }
}
