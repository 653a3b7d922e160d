//! Moving a memfd to the disk, when it grows past the allowance.
//!
//! Its size is not known when it is made, and most are small and need to be real: they are executed,
//! or hold secrets. So the file is exchanged later, under every descriptor and mapping of it. That is
//! right only if no other process has it, which the kernel is asked to prove:
//!
//! 1. The open file that `memfd_create` made is locked, and this process moves to a second open of
//!    the same file. The lock ends only if that dropped the last reference, so no fork has it, and no
//!    socket carries it.
//! 2. A write lease is granted only if nobody else has opened the file through `/proc`.

use super::census::{self, Mapping};
use super::{Allowance, Obstacle, allowance, spill};
use crate::host::{owner, setup};
use crate::space::bypasses;
use farmem_sys::report;
use farmem_uffd::sys::{self, Errno, int};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
/// Marks the first open of a memfd that can move. Zero means this very signal, so nothing changes.
const MARK: usize = int(libc::SIGIO);

/// `memfd_create`.
///
/// # Safety
/// As for the system call.
pub unsafe fn memfd_create(name: usize, flags: u32) -> sys::Result {
    // SAFETY: passed on to the caller.
    let fd = unsafe { sys::forward(libc::SYS_memfd_create, [name, flags as usize]) }?;
    // A file on a disk has neither seals nor huge pages.
    if flags & !(libc::MFD_CLOEXEC | libc::MFD_EXEC) == 0 && !bypasses() && allowance::applies() {
        let _ = control(crate::fit(fd), F_SETSIG, MARK);
    }
    Ok(fd)
}

/// `fcntl`, with a command that takes no pointer.
pub fn control(fd: i32, command: i32, argument: usize) -> sys::Result {
    // SAFETY: no caller passes a command that touches memory.
    unsafe { sys::call(libc::SYS_fcntl, [int(fd), int(command), argument]) }
}

pub fn is_movable(fd: i32) -> bool {
    control(fd, F_GETSIG, 0) == Ok(MARK) && control(fd, libc::F_GET_SEALS, 0).is_ok()
}

fn lock(fd: i32, operation: i32) -> sys::Result {
    // SAFETY: the call takes no pointer.
    unsafe { sys::call(libc::SYS_flock, [int(fd), int(operation | libc::LOCK_NB)]) }
}

fn seek(fd: i32, offset: usize, whence: i32) -> sys::Result {
    // SAFETY: the call takes no pointer.
    unsafe { sys::call(libc::SYS_lseek, [int(fd), offset, int(whence)]) }
}

fn reopen(fd: i32) -> io::Result<File> {
    File::options().read(true).write(true).open(format!("/proc/thread-self/fd/{fd}"))
}

/// All that this process has of one file.
struct Uses {
    descriptors: Vec<i32>,
    mappings: Vec<Mapping>,
}

impl Uses {
    fn of(status: &libc::stat) -> io::Result<Self> {
        let id = (status.st_dev, status.st_ino);
        let descriptors = census::unnamed_files()?.into_iter().filter(|&(_, file, _)| file == id);
        let mapped = |details| {
            census::mappings(details)
                .map(|all| all.into_iter().filter(|it| it.file == id).collect::<Vec<_>>())
        };
        let mappings = if mapped(false)?.is_empty() { Vec::new() } else { mapped(true)? };
        Ok(Self { descriptors: descriptors.map(|(fd, ..)| fd).collect(), mappings })
    }

    /// Whether nothing can write to the file, or wait on a futex in it, while it is exchanged.
    fn are_still(&self, status: &libc::stat) -> io::Result<bool> {
        let is_unused = status.st_size == 0 || status.st_blocks == 0 && self.mappings.is_empty();
        Ok(is_unused || setup::has_one_thread() && !census::has_pinned_memory()?)
    }

    /// Puts `file` in each place, with the position and the flags that `fd` has.
    fn redirect(&self, fd: i32, file: &File) -> sys::Result<()> {
        let new = file.as_raw_fd();
        seek(new, seek(fd, 0, libc::SEEK_CUR)?, libc::SEEK_SET)?;
        control(new, libc::F_SETFL, control(fd, libc::F_GETFL, 0)?)?;
        for &Mapping { extent, protection, offset, .. } in &self.mappings {
            let flags = int(libc::MAP_SHARED | libc::MAP_FIXED);
            let args = [extent.start, extent.bytes, int(protection), flags, int(new), offset];
            // SAFETY: the file holds the same bytes.
            unsafe { sys::call(libc::SYS_mmap, args) }?;
        }
        for &old in &self.descriptors {
            let closes = control(old, libc::F_GETFD, 0)? & int(libc::FD_CLOEXEC) != 0;
            let flags = if closes { int(libc::O_CLOEXEC) } else { 0 };
            // SAFETY: as above.
            unsafe { sys::call(libc::SYS_dup3, [int(new), int(old), flags]) }?;
        }
        Ok(())
    }

    /// Makes the proof that the module describes.
    fn are_all(&self, fd: i32) -> io::Result<bool> {
        let second = reopen(fd)?;
        lock(fd, libc::LOCK_SH)?;
        self.redirect(fd, &second)?;
        let lease = |kind| control(fd, libc::F_SETLEASE, int(kind));
        let is_alone = lock(fd, libc::LOCK_EX).and_then(|_| lease(libc::F_WRLCK)).is_ok();
        let _ = (lease(libc::F_UNLCK), lock(fd, libc::LOCK_UN));
        Ok(is_alone)
    }
}

/// Exchanges the movable `fd` for a file on the disk, which is about to grow to `bytes`.
pub fn move_to_disk(
    fd: i32,
    status: &libc::stat,
    bytes: usize,
    allowance: Allowance,
) -> Result<(), Obstacle> {
    let unseen = |error| {
        Obstacle::new(
            format!("the memfd cannot be examined: {error}"),
            "mount /proc, and leave the program descriptors to spare",
        )
    };
    let uses = Uses::of(status).map_err(unseen)?;
    let is_plain = uses.descriptors.iter().all(|&fd| is_movable(fd))
        && uses.mappings.iter().all(|it| it.is_ordinary);
    if !(owner::is_current() && is_plain && uses.are_still(status).map_err(unseen)?) {
        return Err(Obstacle::inherent(
            "the memfd grew while threads, a device or a special mapping used it",
        ));
    }
    let mut file = spill::create(bytes, allowance)?;
    if !uses.are_all(fd).map_err(unseen)? {
        return Err(Obstacle::inherent("the memfd grew after another process got it"));
    }
    spill::stand_for_memfd(&file)
        .and_then(|()| copy(&mut reopen(fd)?, &mut file))
        .map_err(|error| spill::refusal("copy the memfd to it", error))?;
    uses.redirect(fd, &file)
        .unwrap_or_else(|errno| report::kernel_refused("move a memfd to the disk", errno));
    spill::grow(fd, 0..bytes, true);
    Ok(())
}

/// Keeps the holes.
fn copy(from: &mut File, to: &mut File) -> io::Result<()> {
    to.set_len(from.metadata()?.len())?;
    let mut end = 0;
    loop {
        let start = match seek(from.as_raw_fd(), end, libc::SEEK_DATA) {
            Err(Errno(libc::ENXIO)) => return Ok(()),
            start => start?,
        };
        end = seek(from.as_raw_fd(), start, libc::SEEK_HOLE)?;
        let position = SeekFrom::Start(start as u64);
        from.seek(position).and(to.seek(position))?;
        // As a trait object, it is copied by `read` and `write`, which any seccomp filter allows.
        let data: &mut dyn Read = &mut from.take((end - start) as u64);
        io::copy(data, to)?;
    }
}
