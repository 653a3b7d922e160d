//! The unnamed files, in the spill directory, that back shared memory.

use super::memfd::control;
use super::{Allowance, Obstacle};
use crate::host::setup;
use farmem_settings::stats::Figure;
use farmem_settings::{Spill, size};
use farmem_sys::report;
use farmem_uffd::sys::{self, int};
use std::fmt::Display;
use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;

/// A memfd's mode, and the sticky bit, by which any process knows the file that stands for one.
const MEMFD_MODE: u32 = 0o1777;
const OTHER_DIRECTORY: &str =
    "give --spill a directory on a disk with room, which this user can write";

pub fn refusal(to_do: &str, cause: impl Display) -> Obstacle {
    Obstacle::new(format!("the spill directory refused to {to_do}: {cause}"), OTHER_DIRECTORY)
}

/// Makes an empty file, which is about to grow to `bytes`.
pub fn create(bytes: usize, allowance: Allowance) -> Result<File, Obstacle> {
    let settings = setup::current().map(|setup| &setup.job_settings).filter(|it| it.spill_shared);
    let directory = match settings.map(|settings| &settings.spill) {
        Some(Spill::Directory(directory)) => directory.clone(),
        Some(Spill::Auto) => farmem_store::default_spill_directory().ok_or_else(|| {
            Obstacle::new("no directory on a disk can be written", OTHER_DIRECTORY)
        })?,
        Some(Spill::Off) | None => {
            let fix = "raise the limit, or run without --no-spill-shared and --spill off";
            return Err(Obstacle::new("it may not go to the disk", fix));
        }
    };
    // Going past this limit would raise a signal.
    if bytes as u64 > largest_file_bytes() {
        return Err(Obstacle::new(
            "files may not be so large",
            "raise the limit on file size (ulimit -f)",
        ));
    }
    let file = farmem_sys::unnamed::create(&directory, 0)
        .map_err(|error| refusal("make a file", error))?;
    // Only files in RAM answer this.
    if control(file.as_raw_fd(), libc::F_GET_SEALS, 0).is_ok() {
        return Err(Obstacle::new("the spill directory is in RAM too", OTHER_DIRECTORY));
    }
    if free_bytes(file.as_raw_fd()) < bytes.min(allowance.limit_bytes) {
        return Err(Obstacle::new("the disk of the spill directory is full", OTHER_DIRECTORY));
    }
    Ok(file)
}

pub fn stand_for_memfd(file: &File) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(MEMFD_MODE))
}

pub fn stands_for_memfd(status: &libc::stat) -> bool {
    (status.st_mode, status.st_nlink) == (libc::S_IFREG | MEMFD_MODE, 0)
}

/// Notes that a file of ours gains the bytes of `growth`.
///
/// A store to a page that the disk has no room for raises `SIGBUS`, so their blocks are taken now if
/// the program `reserves` its memory, and if that leaves the disk an eighth of its room.
pub fn grow(fd: i32, growth: Range<usize>, reserves: bool) {
    crate::job::note_spilled_shmem();
    if let Some(statistics) = setup::current().and_then(|setup| setup.statistics_file.as_ref()) {
        statistics.add_figure(Figure::SharedSpilledBytes, growth.len() as u64);
    }
    if !reserves {
        return;
    }
    let (free, args) =
        (free_bytes(fd), [int(fd), int(libc::FALLOC_FL_KEEP_SIZE), growth.start, growth.len()]);
    // SAFETY: the call takes no pointer. Some file systems cannot reserve, and are used all the same.
    let reserved =
        (growth.len() <= free - free / 8).then(|| unsafe { sys::call(libc::SYS_fallocate, args) });
    if matches!(reserved, None | Some(Err(sys::Errno(libc::ENOSPC | libc::EDQUOT)))) {
        let [bytes, free] = [growth.end, free].map(|bytes| size::display(bytes as u64));
        report::warn_once!(
            "{bytes} of shared memory is on a disk with {free} free, and the program gets SIGBUS if \
             it fills the disk\n  fix: {OTHER_DIRECTORY}"
        );
    }
}

fn free_bytes(fd: i32) -> usize {
    // SAFETY: zeros are a valid `statfs`, which the call fills.
    let disk = unsafe {
        let mut disk: libc::statfs = std::mem::zeroed();
        let _ = sys::call(libc::SYS_fstatfs, [int(fd), &raw mut disk as usize]);
        disk
    };
    crate::fit(disk.f_bavail.saturating_mul(disk.f_frsize.unsigned_abs()))
}

fn largest_file_bytes() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: u64::MAX, rlim_max: 0 };
    // SAFETY: `limit` is valid for the write.
    let _ = unsafe {
        sys::call(libc::SYS_prlimit64, [0, libc::RLIMIT_FSIZE as usize, 0, &raw mut limit as usize])
    };
    limit.rlim_cur
}
