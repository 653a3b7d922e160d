//! A file with no name, which threads of any descriptor table can open again through `/proc`.

use super::system::{FileSystem, takes_direct_pages};
use crate::descriptors::Sheltered;
use crate::link::Fault;
use farmem_sys::{call, call_for_descriptor, int, thread, unnamed};
use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

const PIDFD_THREAD: usize = int(libc::O_EXCL);

pub(super) struct Volume {
    device_and_inode: (u64, u64),
    /// Whether transfers bypass the page cache.
    pub is_direct: bool,
    /// A descriptor that some thread of this process has for it.
    number: AtomicI32,
    /// That thread.
    thread: AtomicI32,
}

impl Clone for Volume {
    fn clone(&self) -> Self {
        let [number, thread] = [&self.number, &self.thread].map(|it| it.load(Relaxed).into());
        Self { number, thread, ..*self }
    }
}

impl Volume {
    pub fn create(directory: &Path) -> io::Result<(Self, Sheltered)> {
        let (file, is_direct) = create_file(directory)?;
        let system = FileSystem::of(&file);
        system.forbid_copy_on_write(&file);
        // So that we can open it after a `setuid`. With no name, only those who may trace us can.
        if !system.is_remote() && file.metadata()?.nlink() == 0 {
            file.set_permissions(Permissions::from_mode(0o666))?;
        }
        let device_and_inode = identify(&file.metadata()?);
        let file = Sheltered::new(file)?;
        let [number, thread] = [file.as_raw_fd(), thread::current_id()].map(AtomicI32::new);
        Ok((Self { device_and_inode, is_direct, number, thread }, file))
    }

    /// Tells later calls of `reopen` where to look.
    pub fn advertise(&self, file: &Sheltered) {
        self.number.store(file.as_raw_fd(), Relaxed);
        self.thread.store(thread::current_id(), Relaxed);
    }

    /// Another descriptor for it, with no help from `/proc`. The two share their locks.
    ///
    /// Taking it from another thread's table needs Linux 6.9.
    fn duplicate(&self) -> Option<Sheltered> {
        let number = self.number.load(Relaxed);
        let is_it = |fd| identify_descriptor(fd) == Some(self.device_and_inode);
        // SAFETY: the calls take numbers only, and each returns a new descriptor.
        let copy = unsafe {
            if is_it(number) {
                call_for_descriptor(libc::SYS_fcntl, [int(number), int(libc::F_DUPFD_CLOEXEC)])
            } else {
                let owner = [int(self.thread.load(Relaxed)), PIDFD_THREAD];
                let owner = call_for_descriptor(libc::SYS_pidfd_open, owner).ok()?;
                call_for_descriptor(libc::SYS_pidfd_getfd, [int(owner.as_raw_fd()), int(number)])
            }
        };
        Sheltered::new(copy.ok().filter(|copy| is_it(copy.as_raw_fd()))?).ok()
    }

    /// Opens the file anew if it can, and duplicates a descriptor if not, as after a `chroot`.
    pub fn reopen(&self) -> Result<Sheltered, Fault> {
        self.open_through_proc().or_else(|fault| self.duplicate().ok_or(fault))
    }

    /// Opens the file anew, with locks of its own.
    fn open_through_proc(&self) -> Result<Sheltered, Fault> {
        let threads = farmem_sys::directory::numbers_in("/proc/self/task").into_iter().flatten();
        let tables = [PathBuf::from("/proc/thread-self")]
            .into_iter()
            .chain(threads.map(|it| format!("/proc/self/task/{it}").into()));
        let is_it = |found: io::Result<Metadata>| {
            found.is_ok_and(|it| identify(&it) == self.device_and_inode)
        };
        for path in tables.map(|table| table.join(format!("fd/{}", self.number.load(Relaxed)))) {
            if is_it(fs::metadata(&path)) {
                let flags = if self.is_direct { libc::O_DIRECT } else { 0 };
                let file =
                    OpenOptions::new().read(true).write(true).custom_flags(flags).open(&path)?;
                if is_it(file.metadata()) {
                    return Ok(Sheltered::new(file)?);
                }
            }
        }
        Err(Fault::refused(
            "cannot be opened again through /proc",
            "mount /proc where the program runs",
        ))
    }
}

fn identify(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

fn identify_descriptor(number: i32) -> Option<(u64, u64)> {
    // SAFETY: zeros are a valid result, which the call overwrites.
    unsafe {
        let mut found: libc::stat = std::mem::zeroed();
        call(libc::SYS_fstat, [int(number), &raw mut found as usize]).ok()?;
        Some((found.st_dev, found.st_ino))
    }
}

/// Makes a file that only this user may open, and says whether it bypasses the page cache.
pub(super) fn create_file(directory: &Path) -> io::Result<(File, bool)> {
    match unnamed::create(directory, libc::O_DIRECT) {
        Ok(file) if takes_direct_pages(&file) => Ok((file, true)),
        Err(error) if error.raw_os_error() != Some(libc::EINVAL) => Err(error),
        _ => Ok((unnamed::create(directory, 0)?, false)),
    }
}
