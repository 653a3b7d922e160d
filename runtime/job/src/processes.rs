//! What `/proc` says of the job's processes.

use crate::files::{self, field};
use farmem_sys::PAGE_BYTES;
use std::collections::BTreeSet;
use std::os::fd::AsRawFd;

/// A number for the calling process's PID namespace, or zero if it is unknown.
pub fn pid_namespace() -> i64 {
    let namespace = files::open("/proc/self/ns/pid", libc::O_PATH).ok();
    namespace.and_then(|it| files::status(it.as_raw_fd())).map_or(0, |it| crate::signed(it.st_ino))
}

/// The private anonymous memory that a process has in RAM. It may be `"self"`.
pub fn anonymous_bytes(process: impl std::fmt::Display) -> Option<i64> {
    let text = files::read(&format!("/proc/{process}/statm"))?;
    let mut pages = text.split(' ').skip(1).map(str::parse::<u64>);
    let (resident, of_files) = (pages.next()?.ok()?, pages.next()?.ok()?);
    Some(crate::signed(resident.saturating_sub(of_files) * PAGE_BYTES as u64))
}

pub fn parent(process: impl std::fmt::Display) -> Option<i64> {
    field(&files::read(&format!("/proc/{process}/status"))?, "PPid").filter(|&pid| pid > 0)
}

/// The RAM of these processes and their descendants, less the anonymous memory of the `members`;
/// and how much of it is shared memory. That is taken to be the same memory in all of them.
pub fn outside_bytes(leader: Option<i64>, members: &BTreeSet<i64>) -> (i64, i64) {
    let mut waiting: Vec<_> = members.iter().copied().chain(leader).collect();
    let (mut seen, mut private, mut shmem) = (BTreeSet::new(), 0, 0);
    while let Some(pid) = waiting.pop() {
        let status = seen.insert(pid).then(|| files::read(&format!("/proc/{pid}/status")));
        let Some(status) = status.flatten() else { continue };
        let get = |key| field(&status, key).unwrap_or(0);
        // Until its `exec`, a child of `vfork` shows its parent's memory.
        let is_counted = members.contains(&pid) || has_not_executed(pid);
        private += get("VmPTE") + if is_counted { 0 } else { get("RssAnon") };
        shmem = shmem.max(get("RssShmem"));
        let may_list = farmem_sys::seccomp::permits(libc::SYS_getdents64, []);
        let tasks = may_list
            .then(|| farmem_sys::directory::numbers_in(&format!("/proc/{pid}/task")).ok())
            .flatten();
        for task in tasks.into_iter().flatten() {
            let children = files::read(&format!("/proc/{pid}/task/{task}/children"));
            waiting
                .extend(children.iter().flat_map(|it| it.split(' ')).flat_map(str::parse::<i64>));
        }
    }
    (private + shmem, shmem)
}

fn has_not_executed(pid: i64) -> bool {
    const FLAGS_FIELD: usize = 9;
    const PF_FORKNOEXEC: u32 = 0x40;
    let stat = files::read(&format!("/proc/{pid}/stat")).unwrap_or_default();
    let flags = farmem_sys::thread::stat_field::<u32>(stat.as_bytes(), FLAGS_FIELD);
    flags.is_some_and(|flags| flags & PF_FORKNOEXEC != 0)
}
