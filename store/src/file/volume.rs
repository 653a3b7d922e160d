//! A file with no name, which threads of any descriptor table can open again through `/proc`.

#![forbid(unsafe_code)]

use crate::descriptors::Sheltered;
use crate::host;
use crate::link::Fault;
use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

pub(super) struct Volume {
    device_and_inode: (u64, u64),
    /// A descriptor that some thread of this process has for it.
    number: AtomicI32,
}

impl Clone for Volume {
    fn clone(&self) -> Self {
        Self { device_and_inode: self.device_and_inode, number: self.number.load(Relaxed).into() }
    }
}

impl Volume {
    pub fn create(directory: &Path) -> io::Result<(Self, Sheltered)> {
        let file = match open(directory, libc::O_TMPFILE) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                let path =
                    directory.join(format!(".farmem-{:x}", u64::from_le_bytes(host::random())));
                let file = open(&path, libc::O_CREAT | libc::O_NOFOLLOW)?;
                fs::remove_file(&path).map(|()| file)
            }
            opened => opened,
        }?;
        // So that we can open it after a `setuid`. With no name, only those who may trace us can.
        file.set_permissions(Permissions::from_mode(0o666))?;
        let device_and_inode = identify(&file.metadata()?);
        let file = Sheltered::new(file)?;
        Ok((Self { device_and_inode, number: file.as_raw_fd().into() }, file))
    }

    /// Tells later calls of `reopen` where to look.
    pub fn advertise(&self, file: &Sheltered) {
        self.number.store(file.as_raw_fd(), Relaxed);
    }

    /// Opens the file anew, with locks of its own.
    pub fn reopen(&self) -> Result<Sheltered, Fault> {
        let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let tables =
            [PathBuf::from("/proc/thread-self")].into_iter().chain(threads.map(|it| it.path()));
        let is_it = |found: io::Result<Metadata>| {
            found.is_ok_and(|it| identify(&it) == self.device_and_inode)
        };
        for path in tables.map(|table| table.join(format!("fd/{}", self.number.load(Relaxed)))) {
            if is_it(fs::metadata(&path)) {
                let file = open(&path, 0)?;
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

/// Bypasses the page cache, unless the file system cannot.
fn open(path: &Path, flags: libc::c_int) -> io::Result<File> {
    let with = |flags| {
        OpenOptions::new().read(true).write(true).mode(0o600).custom_flags(flags).open(path)
    };
    match with(flags | libc::O_DIRECT) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => with(flags),
        opened => opened,
    }
}
