//! Making a job's account, finding it again after `exec`, and its slots.
//!
//! The memfd has no name in any file system. A process gets it by inheritance, or through
//! `/proc/PID/fd`, which the kernel opens only to the owner of that process and to root.

use crate::layout::{Account, Header, History, MAGIC, MEMFD_NAME, SLOTS, Slot};
use crate::limits::{self, Limits};
use crate::{files, lease, processes, round, signed};
use farmem_settings::Limit;
use farmem_sys::descriptors::Sheltered;
use farmem_sys::{Errno, Extent, Result, call, call_for_descriptor, int, memory};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

const ACCOUNT_BYTES: usize = size_of::<Account>();
/// With these, nobody can make an access to the mapping fail.
const SEALS: i32 = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_SEAL;
/// Above what programs pick, and within the table that a process has anyway.
const PREFERRED_DESCRIPTOR: u64 = 767;
const MAX_ANCESTORS: usize = 16;

/// A job's account, mapped.
#[derive(Debug)]
pub struct Job {
    start: usize,
    inode: u64,
    memfd: Sheltered,
}

impl Job {
    /// Makes the account of a job that this process leads, and whose descriptor its programs inherit.
    /// Without a `limit` the job is only watched.
    pub fn create(limit: Option<Limit>) -> Result<Self> {
        let job = Self::map(inheritable(new_memfd()?)?)?;
        lease::mark_running(job.memfd.as_raw_fd())?;
        let header = job.header();
        header.magic.set(MAGIC);
        header.leader.set(std::process::id());
        header.pid_namespace.set(processes::pid_namespace());
        header.cgroup.set(limits::cgroup_hash());
        header.is_unlimited.set(limit.is_none());
        header.capacity.set(crate::layout::UNLIMITED);
        job.history().started_ms.set_to_now();
        header.asked_limit.set(encode(limit.unwrap_or(Limit::Auto)));
        let mut limits = Limits::default();
        job.history().earlier_kills.set(limits.kills());
        round::run(&job, job.memfd.as_raw_fd(), &mut limits);
        Ok(job)
    }

    /// The account that this process was to inherit as `fd`. If a program has closed that, it is
    /// fetched from an ancestor.
    pub fn inherit(fd: RawFd) -> Option<Self> {
        let memfd = if is_account(fd) {
            // SAFETY: the descriptor is open, and was passed down for this purpose alone.
            unsafe { OwnedFd::from_raw_fd(fd) }
        } else {
            let ancestors =
                std::iter::successors(processes::parent("self"), |&it| processes::parent(it));
            duplicate(ancestors.take(MAX_ANCESTORS).find_map(find_in)?, fd).ok()?
        };
        Self::map(memfd).ok().filter(Self::is_valid)
    }

    /// The account of the job that another process is in, for a tool that may inspect that process.
    pub fn of_process(pid: u32) -> Option<Self> {
        Self::map(find_in(pid.into())?).ok().filter(Self::is_valid)
    }

    fn map(memfd: OwnedFd) -> Result<Self> {
        let inode = files::status(memfd.as_raw_fd()).ok_or(Errno(libc::EBADF))?.st_ino;
        let memfd = Sheltered::in_place(memfd).map_err(|_| Errno(libc::EMFILE))?;
        let start = memory::map_file(memfd.as_fd(), 0, ACCOUNT_BYTES, memory::READ_WRITE)?;
        Ok(Self { start, inode, memfd })
    }

    fn is_valid(&self) -> bool {
        self.header().magic.get() == MAGIC
    }

    /// The memfd, in the program's table of descriptors.
    pub fn descriptor(&self) -> &Sheltered {
        &self.memfd
    }

    /// A number that is the same for all the processes of one job, and for no others.
    pub fn id(&self) -> u64 {
        self.inode
    }

    /// The job's first process.
    pub fn leader(&self) -> u32 {
        self.header().leader.get().try_into().unwrap_or(0)
    }

    /// Whether all the job's processes have ended. The account must be one from
    /// [`of_process`](Self::of_process).
    pub fn has_ended(&self) -> bool {
        self.sweep(self.memfd.as_raw_fd());
        lease::is_unlocked(self.memfd.as_raw_fd(), 0) && self.members().next().is_none()
    }

    /// The limit in bytes and its source, unless the job is only watched.
    pub fn limit(&self) -> Option<(u64, limits::Source)> {
        let header = self.header();
        let source = limits::Source::from_number(header.source.get());
        (!header.is_unlimited.is_set()).then(|| (crate::unsigned(header.limit.get()), source))
    }

    /// Whether the limit is a cgroup's or the user's, and so near enough to call for an agent.
    pub fn has_fixed_limit(&self) -> bool {
        self.limit().is_some_and(|(_, source)| source != limits::Source::Machine)
    }

    /// Whether the calling process has moved to a cgroup with another limit than the job's.
    pub fn is_left_by_caller(&self) -> bool {
        let header = self.header();
        let has_moved = ![0, header.cgroup.get()].contains(&limits::cgroup_hash());
        has_moved
            && limits::find_limit().is_some_and(|(bytes, source)| {
                let was_limited = header.source.get() == limits::Source::Cgroup as i64;
                match source {
                    limits::Source::Cgroup if was_limited => signed(bytes) != header.limit.get(),
                    limits::Source::Cgroup => signed(bytes) < header.limit.get(),
                    _ => was_limited,
                }
            })
    }

    /// Changes the limit, which takes effect with the next round.
    pub fn set_limit(&self, limit: Limit) {
        self.header().asked_limit.set(encode(limit));
        self.header().is_unlimited.set(false);
        if let Limit::Bytes(bytes) = limit {
            // A job of small processes has no rounds until one of them grows.
            self.header().limit.lower(signed(bytes));
        }
        self.header().measured_ms.set(0);
        self.members().for_each(Slot::ring);
    }

    /// Runs a round now, unless another process is slow to finish one. The caller is in the job's
    /// cgroup, and has the program's table of descriptors.
    pub fn measure(&self) {
        for _ in 0..20 {
            if round::run(self, self.memfd.as_raw_fd(), &mut Limits::default()) {
                return;
            }
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    }

    fn account(&self) -> &Account {
        // SAFETY: the mapping lasts as long as `self`, and holds atomics, valid with any contents.
        unsafe { &*(self.start as *const Account) }
    }

    pub(crate) fn header(&self) -> &Header {
        &self.account().header
    }

    pub(crate) fn history(&self) -> &History {
        &self.account().history
    }

    /// The slots that have ever been taken.
    pub(crate) fn slots(&self) -> &[Slot] {
        let used = usize::try_from(self.header().slots_used.get()).unwrap_or(0);
        &self.account().slots[..used.min(SLOTS)]
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Slot> {
        self.slots().iter().filter(|slot| slot.token.is_set())
    }

    /// What is left of the capacity, which is negative if the job is overdrawn.
    pub(crate) fn spare_bytes(&self) -> i64 {
        // In this order: a round lowers the capacity before it takes `unmeasured` out of a charge.
        let charged: i64 = self.members().map(Slot::charge).sum();
        self.header().capacity.get() - charged
    }

    /// `fd`, if it is still the memfd. A raw system call may have closed it.
    pub(crate) fn checked(&self, fd: RawFd) -> Option<RawFd> {
        files::status(fd)
            .is_some_and(|it| it.st_ino == self.inode && has_our_size(&it))
            .then_some(fd)
    }

    /// Takes a free slot under the lease `token`, and gives its index.
    pub(crate) fn take_slot(&self, token: i64) -> Option<(usize, &Slot)> {
        let header = self.header();
        loop {
            let mut slots = self.slots().iter().enumerate();
            if let Some((index, slot)) =
                slots.find(|(_, it)| !it.token.is_set() && it.token.replace(0, token))
            {
                slot.clear();
                return Some((index, slot));
            }
            let (used, is_full) = (header.slots_used.get(), self.slots().len() == SLOTS);
            if (is_full || used >= header.sweep_at_slots.get())
                && self.sweep(self.memfd.as_raw_fd())
            {
                continue;
            }
            if is_full || used < 0 {
                return None;
            }
            header.slots_used.replace(used, used + 1);
        }
    }

    /// Frees the slots of members that have gone, and says whether there were any.
    pub(crate) fn sweep(&self, memfd: RawFd) -> bool {
        let Some(memfd) = self.checked(memfd) else { return false };
        let (mut freed, mut left) = (false, 0);
        for slot in self.slots() {
            match slot.token.get() {
                0 => {}
                token if lease::has_ended(memfd, slot, token) => {
                    freed |= slot.token.replace(token, 0)
                }
                _ => left += 1,
            }
        }
        self.header().sweep_at_slots.set(2 * left + 4);
        self.header().swept_ms.set_to_now();
        freed
    }

    /// Has the next round run now.
    pub(crate) fn wake_balancer(&self) {
        let header = self.header();
        header.active_ms.set_to_now();
        let index = usize::try_from(header.balancer.get()).unwrap_or(0);
        self.slots().get(index).map(Slot::ring);
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it outlives `self`.
        let _ = unsafe { memory::munmap(Extent { start: self.start, bytes: ACCOUNT_BYTES }) };
    }
}

fn encode(limit: Limit) -> i64 {
    match limit {
        Limit::Bytes(bytes) => signed(bytes),
        Limit::PerMille(per_mille) => -i64::from(per_mille),
        _ => 0,
    }
}

fn soft_limit(resource: libc::__rlimit_resource_t) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: u64::MAX, rlim_max: 0 };
    // SAFETY: `limit` is valid for the write.
    unsafe { libc::getrlimit(resource, &raw mut limit) };
    limit.rlim_cur
}

fn new_memfd() -> Result<OwnedFd> {
    // Going past this limit would raise a signal.
    if soft_limit(libc::RLIMIT_FSIZE) < ACCOUNT_BYTES as u64 {
        return Err(Errno(libc::EFBIG));
    }
    let flags = (libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING) as usize;
    // SAFETY: the name is a C string, and the other calls take no pointer.
    unsafe {
        let file =
            call_for_descriptor(libc::SYS_memfd_create, [MEMFD_NAME.as_ptr() as usize, flags])?;
        let fd = int(file.as_raw_fd());
        // A member that has changed its user opens it again, through its own descriptor.
        call(libc::SYS_fchmod, [fd, 0o666])?;
        call(libc::SYS_ftruncate, [fd, ACCOUNT_BYTES])?;
        call(libc::SYS_fcntl, [fd, int(libc::F_ADD_SEALS), int(SEALS)])?;
        Ok(file)
    }
}

fn inheritable(file: OwnedFd) -> Result<OwnedFd> {
    let lowest = PREFERRED_DESCRIPTOR.min(soft_limit(libc::RLIMIT_NOFILE) / 4 * 3);
    duplicate(file, lowest.try_into().unwrap_or(0))
}

/// Moves `file` to the first free number from `lowest`, where `exec` does not close it.
fn duplicate(file: OwnedFd, lowest: RawFd) -> Result<OwnedFd> {
    let args = [int(file.as_raw_fd()), int(libc::F_DUPFD), int(lowest)];
    // SAFETY: the call takes no pointer.
    unsafe { call_for_descriptor(libc::SYS_fcntl, args) }
}

fn has_our_size(status: &libc::stat) -> bool {
    usize::try_from(status.st_size) == Ok(ACCOUNT_BYTES)
}

fn is_account(fd: RawFd) -> bool {
    // SAFETY: the call takes no pointer.
    let seals = unsafe { call(libc::SYS_fcntl, [int(fd), int(libc::F_GET_SEALS)]) };
    seals.is_ok_and(|seals| seals & int(SEALS) == int(SEALS))
        && files::status(fd).is_some_and(|status| has_our_size(&status))
}

/// Opens the account that a process has a descriptor of.
fn find_in(pid: i64) -> Option<OwnedFd> {
    let name = format!("/memfd:{} (deleted)", MEMFD_NAME.to_string_lossy());
    let is_ours = |link: &str| std::fs::read_link(link).is_ok_and(|it| it.as_os_str() == &*name);
    let links = std::fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let link = links.map(|entry| entry.path().display().to_string()).find(|link| is_ours(link))?;
    // The process could swap the descriptor, so look at what we hold before opening it in earnest.
    let held = files::open(&link, libc::O_PATH).ok()?;
    let link = own_link(held.as_fd());
    let file = is_ours(&link).then(|| files::open(&link, libc::O_RDWR).ok())??;
    is_account(file.as_raw_fd()).then_some(file)
}

fn own_link(fd: BorrowedFd<'_>) -> String {
    format!("/proc/thread-self/fd/{}", fd.as_raw_fd())
}
