//! A mapped memfd that the programs of a job inherit, and that tools open through `/proc`.
//!
//! Its mode lets only the job's owner and root open it. So a process that inherits it for reading
//! and then gives up its rights can never write it.

use farmem_sys::descriptors::{self, Sheltered};
use farmem_sys::memory::{self, READ_WRITE};
use farmem_sys::{Extent, call, call_for_descriptor, int};
use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use zerocopy::FromZeros;

/// With these, nobody can make an access to the mapping fail.
const SEALS: i32 = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_SEAL;
/// Above what programs pick, and below the runtime's other descriptors.
const PREFERRED_DESCRIPTOR: usize = 764;
const MAX_ANCESTORS: usize = 16;

/// The contents of a memfd: atomics, which are valid whatever another process does to them.
pub(super) trait Layout: FromZeros + Sync {
    /// It has the layout's version in it.
    const NAME: &CStr;
    /// Whether the job's processes may write it.
    const JOB_WRITES: bool;
}

pub(super) struct Memfd<T: Layout> {
    pub descriptor: Sheltered,
    start: usize,
    contents: std::marker::PhantomData<T>,
}

impl<T: Layout> Memfd<T> {
    /// A new one, of zeros, open for writing.
    pub fn create() -> io::Result<Self> {
        let mut limit = [usize::MAX; 2];
        let flags = (libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING) as usize;
        // SAFETY: an `rlimit` is two words, the name is a string, and nothing else is a pointer.
        unsafe {
            let size_limit = [0, libc::RLIMIT_FSIZE as usize, 0, limit.as_mut_ptr() as usize];
            // Going past this limit would raise a signal.
            if call(libc::SYS_prlimit64, size_limit).is_ok() && limit[0] < size_of::<T>() {
                return Err(ErrorKind::FileTooLarge.into());
            }
            let name = T::NAME.as_ptr() as usize;
            let file = call_for_descriptor(libc::SYS_memfd_create, [name, flags])?;
            let fd = int(file.as_raw_fd());
            call(libc::SYS_fchmod, [fd, 0o600])?;
            call(libc::SYS_ftruncate, [fd, size_of::<T>()])?;
            call(libc::SYS_fcntl, [fd, int(libc::F_ADD_SEALS), int(SEALS)])?;
            Self::map(file, true)
        }
    }

    /// The one that process `pid` has, open for writing.
    pub fn of_process(pid: u32) -> io::Result<Self> {
        Self::map(Self::reopen(&Self::link_in(pid)?, true)?, true)
    }

    /// The same file, as the job's processes have it.
    pub fn for_job(&self) -> io::Result<Self> {
        let lowest = PREFERRED_DESCRIPTOR.min(descriptors::limit() / 4 * 3);
        Self::join(&own_link(self.descriptor.as_raw_fd()), lowest)
    }

    /// The one that this process was to inherit as `fd`. If a program has closed that, it is
    /// fetched from an ancestor.
    pub fn inherit(fd: RawFd) -> Option<Self> {
        if Self::is_ours(fd) {
            // SAFETY: the descriptor is open, and was passed down for this purpose alone.
            return Self::map(unsafe { OwnedFd::from_raw_fd(fd) }, T::JOB_WRITES).ok();
        }
        let ancestors = std::iter::successors(parent("self"), |&pid| parent(pid));
        let link = ancestors.take(MAX_ANCESTORS).find_map(|pid| Self::link_in(pid).ok())?;
        Self::join(&link, int(fd)).ok()
    }

    /// Opens `link` under a number from `lowest` that `exec` keeps, and counts as a user of it.
    fn join(link: &str, lowest: usize) -> io::Result<Self> {
        let file = Self::reopen(link, T::JOB_WRITES)?;
        let fd = int(file.as_raw_fd());
        // SAFETY: the calls take no pointer.
        let kept = unsafe {
            call(libc::SYS_flock, [fd, int(libc::LOCK_SH | libc::LOCK_NB)])?;
            call_for_descriptor(libc::SYS_fcntl, [fd, int(libc::F_DUPFD), lowest])?
        };
        Self::map(kept, T::JOB_WRITES)
    }

    /// Whether every process of the job has ended. The caller is not one of them.
    pub fn is_unused(&self) -> bool {
        let args = [int(self.descriptor.as_raw_fd()), int(libc::LOCK_EX | libc::LOCK_NB)];
        // SAFETY: the call takes no pointer.
        unsafe { call(libc::SYS_flock, args) != Err(farmem_sys::Errno(libc::EWOULDBLOCK)) }
    }

    pub fn inode(&self) -> u64 {
        fs::metadata(own_link(self.descriptor.as_raw_fd())).map_or(0, |found| found.ino())
    }

    fn map(file: OwnedFd, writable: bool) -> io::Result<Self> {
        let protection = if writable { READ_WRITE } else { libc::PROT_READ };
        let descriptor = Sheltered::in_place(file)?;
        let start = memory::map_file(descriptor.as_fd(), 0, size_of::<T>(), protection)?;
        Ok(Self { descriptor, start, contents: std::marker::PhantomData })
    }

    fn is_ours(fd: RawFd) -> bool {
        // SAFETY: `status` is plain data that the call fills in.
        unsafe {
            let mut status: libc::stat = std::mem::zeroed();
            call(libc::SYS_fcntl, [int(fd), int(libc::F_GET_SEALS)])
                .is_ok_and(|seals| seals & int(SEALS) == int(SEALS))
                && call(libc::SYS_fstat, [int(fd), &raw mut status as usize]).is_ok()
                && usize::try_from(status.st_size) == Ok(size_of::<T>())
        }
    }

    /// How `/proc` shows the file.
    pub fn path() -> String {
        format!("/memfd:{} (deleted)", T::NAME.to_string_lossy())
    }

    fn is_named(link: &str) -> bool {
        fs::read_link(link).is_ok_and(|target| target.as_os_str() == &*Self::path())
    }

    /// The link in `/proc` of the process's descriptor.
    fn link_in(pid: u32) -> io::Result<String> {
        let links = fs::read_dir(format!("/proc/{pid}/fd"))?.flatten();
        let mut links = links.map(|entry| entry.path().display().to_string());
        links.find(|link| Self::is_named(link)).ok_or(ErrorKind::NotFound.into())
    }

    fn reopen(link: &str, writable: bool) -> io::Result<OwnedFd> {
        // The process could swap the descriptor, so look at what we hold before opening it in earnest.
        let held = File::options().read(true).custom_flags(libc::O_PATH).open(link)?;
        let link = own_link(held.as_raw_fd());
        let open = || File::options().read(true).write(writable).open(&link);
        let file = Self::is_named(&link).then(open).transpose()?;
        let file = file.filter(|file| Self::is_ours(file.as_raw_fd()));
        file.map(OwnedFd::from).ok_or(ErrorKind::NotFound.into())
    }
}

impl<T: Layout> std::ops::Deref for Memfd<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping lasts as long as `self`, and a `Layout` is valid with any contents.
        unsafe { &*(self.start as *const T) }
    }
}

impl<T: Layout> Drop for Memfd<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it outlives `self`.
        let _ = unsafe { memory::munmap(Extent { start: self.start, bytes: size_of::<T>() }) };
    }
}

fn own_link(fd: RawFd) -> String {
    format!("/proc/thread-self/fd/{fd}")
}

fn parent(process: impl std::fmt::Display) -> Option<u32> {
    let status = fs::read(format!("/proc/{process}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
}
