//! Finding and reading the memory cgroups that limit this process, of either version.

use crate::files::{self, field};
use crate::layout::UNLIMITED;

/// The directory of this process's memory cgroup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    mount_point: String,
    /// Empty, or with a slash in front.
    below: String,
    is_v1: bool,
}

/// One cgroup: the process's own, or an ancestor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cgroup {
    pub directory: String,
    is_v1: bool,
    is_own: bool,
}

/// What a cgroup allows and uses, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Use {
    pub limit: i64,
    /// What the kernel cannot reclaim without swap.
    pub used: i64,
    pub shmem: i64,
    /// The page cache that programs have mapped.
    pub mapped_cache: i64,
    /// How many pages of files were needed again soon after their eviction.
    pub refaults: i64,
}

/// The path of the memory cgroup in the text of `/proc/PID/cgroup`, and whether it is of version 1.
pub fn membership(text: &str) -> Option<(&str, bool)> {
    let entries = || text.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let v1 = entries().find(|(controllers, _)| controllers.split(',').any(|it| it == "memory"));
    let v2 = || entries().find(|(controllers, _)| controllers.is_empty());
    v1.map(|(_, path)| (path, true)).or_else(|| v2().map(|(_, path)| (path, false)))
}

impl Place {
    /// From the texts of `/proc/self/cgroup` and `/proc/self/mountinfo`.
    pub fn find(cgroups: &str, mounts: &str) -> Option<Self> {
        let (path, is_v1) = membership(cgroups)?;
        let hierarchy = |line: &str| {
            let (place, kind) = line.split_once(" - ")?;
            let is_ours = match kind.split(' ').collect::<Vec<_>>()[..] {
                ["cgroup", _, options] => is_v1 && options.split(',').any(|it| it == "memory"),
                ["cgroup2", ..] => !is_v1,
                _ => false,
            };
            let mut fields = place.split(' ').skip(3).map(unescape);
            is_ours.then(|| fields.next().zip(fields.next()))?
        };
        // A container may see only its own part of the hierarchy. Of equals, the last mount is on top.
        let shown = |(root, mount_point): (String, String)| {
            let below = path.strip_prefix(root.trim_end_matches('/'))?.trim_end_matches('/');
            let is_inside = below.is_empty() || below.starts_with('/') && !below.starts_with("/..");
            is_inside.then(|| Self { mount_point, below: below.into(), is_v1 })
        };
        mounts.lines().filter_map(hierarchy).filter_map(shown).max_by_key(|it| it.below.len())
    }

    /// How many of its processes the kernel has killed for memory.
    pub fn kills(&self) -> Option<i64> {
        let file = if self.is_v1 { "memory.oom_control" } else { "memory.events" };
        field(&files::read(&format!("{}{}/{file}", self.mount_point, self.below))?, "oom_kill")
    }

    /// The cgroups that have a limit now, from this one upwards.
    pub fn limited(&self) -> Vec<Cgroup> {
        let mut paths =
            std::iter::successors(Some(&*self.below), |it| Some(it.rsplit_once('/')?.0));
        let cgroup = |below: &str| Cgroup {
            directory: format!("{}{below}", self.mount_point),
            is_v1: self.is_v1,
            is_own: below.len() == self.below.len(),
        };
        let own = paths.next().map(cgroup).filter(|own| own.read().is_some());
        own.into_iter().chain(paths.map(cgroup).filter(|it| it.own_limit() < UNLIMITED)).collect()
    }
}

/// The kernel writes a space, a tab, a newline and a backslash in octal.
fn unescape(text: &str) -> String {
    let codes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
    codes.iter().fold(text.to_owned(), |text, (code, plain)| text.replace(code, plain))
}

impl Cgroup {
    fn number(&self, file: &str) -> Option<i64> {
        files::number(&format!("{}/{file}", self.directory))
    }

    fn own_limit(&self) -> i64 {
        let files: &[_] =
            if self.is_v1 { &["memory.limit_in_bytes"] } else { &["memory.max", "memory.high"] };
        files.iter().filter_map(|file| self.number(file)).min().unwrap_or(UNLIMITED)
    }

    /// `None` if it has no limit, or has gone.
    pub fn read(&self) -> Option<Use> {
        let stat = || files::read(&format!("{}/memory.stat", self.directory));
        let (limit, stat) = if self.is_v1 && self.is_own {
            // This one also tells of ancestors that a container cannot see.
            let stat = stat()?;
            (field(&stat, "hierarchical_memory_limit")?, stat)
        } else {
            (Some(self.own_limit()).filter(|&limit| limit < UNLIMITED)?, stat()?)
        };
        let prefix = if self.is_v1 { "total_" } else { "" };
        let get = |key| field(&stat, &format!("{prefix}{key}")).unwrap_or(0);
        let (kernel, mapped) = if self.is_v1 {
            // Version 1 does not say how much of it is caches of names and inodes.
            let kernel = self.number("memory.kmem.usage_in_bytes").unwrap_or(0);
            (kernel.min(limit / 4), get("mapped_file"))
        } else {
            ((get("kernel") - get("slab_reclaimable")).max(0) + get("sock"), get("file_mapped"))
        };
        let shmem = get("shmem");
        (limit < UNLIMITED).then(|| Use {
            limit,
            used: get("active_anon") + get("inactive_anon") + get("unevictable") + kernel,
            shmem,
            mapped_cache: (mapped - shmem).max(0),
            refaults: get("workingset_refault_file"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    fn directory(cgroups: &str, mounts: &str) -> Option<String> {
        Place::find(cgroups, mounts).map(|place| place.mount_point + &place.below)
    }

    #[test]
    fn the_directory_is_found_on_hosts_and_in_containers() {
        let v1 =
            |root| format!("3 2 0:3 {root} /cg/mem\\040ory rw - cgroup cgroup rw,cpu,memory\n");
        let v2 = "4 2 0:4 / /cg/unified rw shared:9 - cgroup2 cgroup2 rw\n";
        let hybrid = "4:cpu,memory:/docker/a:b\n0::/other\n";
        assert_eq!(directory(hybrid, &(v1("/") + v2)).unwrap(), "/cg/mem ory/docker/a:b");
        assert_eq!(directory(hybrid, &v1("/docker/a:b")).unwrap(), "/cg/mem ory");
        assert_eq!(directory(hybrid, &v1("/dock")), None);
        assert_eq!(directory("0::/\n", v2).unwrap(), "/cg/unified");
        assert_eq!(directory("0::/../outside\n", v2), None);
        assert_eq!(directory("", v2), None);
    }

    #[test]
    fn version_2_counts_either_limit_of_any_ancestor() {
        let root = tempfile::tempdir().unwrap();
        let stat = "kernel 50\nslab_reclaimable 20\nactive_anon 100\nactive_file 900\n";
        for (below, max, high) in
            [("a", "3000", "2000"), ("a/b", "max", "max"), ("a/b/c", "5000", "max")]
        {
            let directory = root.path().join(below);
            fs::create_dir(&directory).unwrap();
            for (file, text) in [("memory.max", max), ("memory.high", high), ("memory.stat", stat)]
            {
                fs::write(directory.join(file), text).unwrap();
            }
        }
        let mounts = format!("4 2 0:4 / {} rw - cgroup2 none rw", root.path().display());
        let limited = Place::find("0::/a/b/c", &mounts).unwrap().limited();
        let found: Vec<_> =
            limited.iter().filter_map(Cgroup::read).map(|it| (it.limit, it.used)).collect();
        assert_eq!(found, [(5000, 130), (2000, 130)]);
    }
}
