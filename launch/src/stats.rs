//! Sets up `--stats`, also for destinations that cannot be mapped.
//!
//! The runtime updates a regular file in place. For a pipe, a terminal or a file system without
//! shared mappings it gets a temporary file, which a detached process copies out once this process,
//! by then the program, has ended.

use crate::detached;
use farmem_settings::{Error, stats::StatsFile};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// Returns the file that the runtime is to update.
pub(crate) fn create(destination: &Path) -> Result<PathBuf, Error> {
    let Err(refusal) = StatsFile::create(destination) else { return Ok(destination.to_owned()) };
    let failed = |error: io::Error| {
        let cause = format!("cannot write statistics to {}: {error}", destination.display());
        Error::new(cause, &refusal.fix)
    };
    let output = open_output(destination).map_err(failed)?;
    let live = private_directory().map_err(failed)?.join("stats.json");
    StatsFile::create(&live)?;
    start_relay(&live, &output).map_err(failed)?;
    Ok(live)
}

fn open_output(destination: &Path) -> io::Result<File> {
    // Opening one of these anew would truncate a log, and fails on a socket such as journald's.
    let stream: Option<RawFd> = match destination.to_str() {
        Some("/dev/stdout") => Some(libc::STDOUT_FILENO),
        Some("/dev/stderr") => Some(libc::STDERR_FILENO),
        other => other.and_then(|path| path.strip_prefix("/dev/fd/")?.parse().ok()),
    };
    match stream {
        // SAFETY: the call takes no pointer, and returns a new descriptor.
        Some(fd) => unsafe { adopt(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0)) }.map(File::from),
        None if StatsFile::is_stream(destination) => File::options().append(true).open(destination),
        None => File::create(destination),
    }
}

/// # Safety
/// `fd` is negative, with `errno` set, or nothing else owns it.
unsafe fn adopt(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the caller's guarantee.
    if fd < 0 { Err(io::Error::last_os_error()) } else { Ok(unsafe { OwnedFd::from_raw_fd(fd) }) }
}

fn private_directory() -> io::Result<PathBuf> {
    let now_ns = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    let name = format!("farmem-stats-{}-{now_ns}", std::process::id());
    let directory = std::path::absolute(std::env::temp_dir().join(name))?;
    fs::DirBuilder::new().mode(0o700).create(&directory)?;
    Ok(directory)
}

fn start_relay(live: &Path, mut output: &File) -> io::Result<()> {
    // SAFETY: `Launch::prepare` runs before any thread, and the relay opens what else it needs.
    unsafe {
        detached::start(&[output.as_raw_fd()], |program| {
            detached::has_ended(program, -1);
            let text = fs::read(live).unwrap_or_default();
            _ = live.parent().map(fs::remove_dir_all);
            _ = output.write_all(&text);
        })
    }
}
