//! Which positions of a process's own file hold slabs.

use crate::SLAB_BYTES;
use crate::descriptors::Sheltered;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// What we leave free on the disk, for everything else on the machine.
const RESERVE_BYTES: u64 = 64 << 20;
const SLAB: i64 = 4 << 20;
const _: () = assert!(SLAB.unsigned_abs() == SLAB_BYTES as u64);

#[derive(Default)]
pub(super) struct Space {
    /// For each handle, its position and how many forks came before it.
    held: BTreeMap<u64, (u32, u32)>,
    /// Positions that we have released, by the forks that may still read them.
    lent: BTreeMap<(u32, u32), Vec<u32>>,
    vacant: BTreeSet<u32>,
    end: u32,
    forks: u32,
}

impl Space {
    /// The number of a new fork.
    pub fn fork(&mut self) -> u32 {
        self.forks += 1;
        self.forks - 1
    }

    pub fn allocate(&mut self, file: &Sheltered, handle: u64) -> Option<u32> {
        if let Some(&(position, _)) = self.held.get(&handle) {
            return Some(position);
        }
        let position = self.vacant.first().copied().unwrap_or(self.end);
        // Growing past the limit would raise SIGXFSZ in the program.
        if (u64::from(position) + 1) * SLAB_BYTES as u64 > size_limit() {
            return None;
        }
        match fallocate(file, 0, position) {
            Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => return None,
            _ => self.vacant.remove(&position),
        };
        self.end = self.end.max(position + 1);
        self.held.insert(handle, (position, self.forks));
        Some(position)
    }

    pub fn release(&mut self, file: &Sheltered, handle: u64) {
        match self.held.remove(&handle) {
            Some((position, since)) if is_held(file, since..self.forks) => {
                self.lent.entry((since, self.forks)).or_default().push(position);
            }
            Some((position, _)) => self.vacate(file, position),
            None => {}
        }
    }

    /// Takes back the positions of forks that have ended.
    pub fn reclaim(&mut self, file: &Sheltered) {
        for ((since, until), positions) in std::mem::take(&mut self.lent) {
            if is_held(file, since..until) {
                self.lent.insert((since, until), positions);
            } else {
                positions.into_iter().for_each(|position| self.vacate(file, position));
            }
        }
    }

    fn vacate(&mut self, file: &Sheltered, position: u32) {
        // If the hole cannot be made, the space is still ours to use again.
        let _ = fallocate(file, libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE, position);
        self.vacant.insert(position);
    }
}

/// Says that the descendants of `fork` need the file, for as long as this description is open.
pub(super) fn hold(file: &Sheltered, fork: u32) -> io::Result<()> {
    lock(file, libc::F_OFD_SETLK, libc::F_RDLCK, fork..fork + 1).map(drop)
}

fn is_held(file: &Sheltered, forks: Range<u32>) -> bool {
    !forks.is_empty()
        && lock(file, libc::F_OFD_GETLK, libc::F_WRLCK, forks).ok() != Some(libc::F_UNLCK)
}

/// Returns the kind of lock that the kernel left in the request.
fn lock(file: &Sheltered, command: i32, kind: i32, bytes: Range<u32>) -> io::Result<i32> {
    let (l_start, l_len) = (bytes.start.into(), (bytes.end - bytes.start).into());
    let l_type = kind.try_into().map_err(io::Error::other)?;
    let mut request = libc::flock { l_type, l_whence: 0, l_start, l_len, l_pid: 0 };
    // SAFETY: `request` is valid for the call.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut request) } {
        0 => Ok(request.l_type.into()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn fallocate(file: &Sheltered, mode: i32, position: u32) -> io::Result<()> {
    // SAFETY: the call takes numbers only.
    match unsafe { libc::fallocate(file.as_raw_fd(), mode, i64::from(position) * SLAB, SLAB) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn size_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: `limit` is valid for the write.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
    limit.rlim_cur
}

pub(super) fn free_slabs(file: &Sheltered) -> u32 {
    // SAFETY: zeros are a valid result, which the call overwrites.
    let disk = unsafe {
        let mut disk: libc::statvfs = std::mem::zeroed();
        libc::fstatvfs(file.as_raw_fd(), &raw mut disk);
        disk
    };
    let bytes = disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(RESERVE_BYTES);
    u32::try_from(bytes / SLAB_BYTES as u64).unwrap_or(u32::MAX)
}
