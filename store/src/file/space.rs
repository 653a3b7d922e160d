//! Which positions of a process's own file hold slabs.
//!
//! Reserving and freeing room stops the file's other transfers on some file systems. So a large file
//! does both in steps of many slabs, and never under the lock that the lanes share.

use crate::SLAB_BYTES;
use crate::descriptors::Sheltered;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

const SLAB: i64 = 4 << 20;
const _: () = assert!(SLAB.unsigned_abs() == SLAB_BYTES as u64);
/// The file grows by this fraction at a time, up to a bound, and keeps twice that when it shrinks.
const GROWTH_FRACTION: usize = 8;
const MAX_GROWTH_SLABS: usize = 16;

#[derive(Default)]
pub(super) struct Space(Mutex<Positions>);

#[derive(Default)]
struct Positions {
    /// For each handle, its position and how many forks came before it.
    held: BTreeMap<u64, (u32, u32)>,
    /// Positions that we have released, by the forks that may still read them.
    lent: BTreeMap<(u32, u32), Vec<u32>>,
    /// Unused positions that have room on the disk, and those that are holes.
    spare: BTreeSet<u32>,
    vacant: BTreeSet<u32>,
    end: u32,
    forks: u32,
}

impl Positions {
    fn growth_slabs(&self) -> usize {
        (self.held.len() / GROWTH_FRACTION).min(MAX_GROWTH_SLABS)
    }

    /// Takes from 1 to `most` consecutive positions that have no room on the disk.
    fn take_holes(&mut self, most: u32) -> Range<u32> {
        let most = most.min(self.growth_slabs().try_into().unwrap_or(1)).max(1);
        let Some(first) = self.vacant.pop_first() else {
            self.end += most;
            return self.end - most..self.end;
        };
        let end = (first + 1..first + most).find(|it| !self.vacant.remove(it));
        first..end.unwrap_or(first + most)
    }
}

impl Space {
    fn positions(&self) -> MutexGuard<'_, Positions> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The number of a new fork.
    pub fn fork(&self) -> u32 {
        let mut positions = self.positions();
        positions.forks += 1;
        positions.forks - 1
    }

    /// Finds a position for a slab, while the disk has room for `free_slabs` more.
    pub fn allocate(&self, file: &Sheltered, handle: u64, free_slabs: u32) -> Option<u32> {
        let mut positions = self.positions();
        if let Some(&(position, _)) = positions.held.get(&handle) {
            return Some(position);
        }
        let position = match positions.spare.pop_first() {
            Some(position) => position,
            None if free_slabs == 0 => return None,
            None => {
                let holes = positions.take_holes(free_slabs / 2);
                drop(positions);
                let end = back(file, holes.clone());
                positions = self.positions();
                positions.vacant.extend(end..holes.end);
                positions.spare.extend(holes.start + 1..end);
                (holes.start < end).then_some(holes.start)?
            }
        };
        let forks = positions.forks;
        positions.held.insert(handle, (position, forks));
        Some(position)
    }

    pub fn release(&self, file: &Sheltered, handle: u64) {
        let mut positions = self.positions();
        let Some((position, since)) = positions.held.remove(&handle) else { return };
        let forks = since..positions.forks;
        drop(positions);
        self.take_back(file, forks, vec![position]);
    }

    /// Takes back the positions of forks that have ended.
    pub fn reclaim(&self, file: &Sheltered) {
        let lent = std::mem::take(&mut self.positions().lent);
        for ((since, until), released) in lent {
            self.take_back(file, since..until, released);
        }
    }

    /// Makes released positions spare or holes, unless one of `forks` may still read them.
    fn take_back(&self, file: &Sheltered, forks: Range<u32>, released: Vec<u32>) {
        if is_held(file, forks.clone()) {
            return self
                .positions()
                .lent
                .entry((forks.start, forks.end))
                .or_default()
                .extend(released);
        }
        self.positions().spare.extend(released);
        let surplus = || {
            let mut positions = self.positions();
            (positions.spare.len() > 2 * positions.growth_slabs())
                .then(|| positions.spare.pop_last())?
        };
        while let Some(position) = surplus() {
            // If the hole cannot be made, the space is still ours to use again.
            let punch = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
            let _ = fallocate(file, punch, position..position + 1);
            self.positions().vacant.insert(position);
        }
    }
}

/// Reserves room on the disk for some first part of `holes`, and gives the end of that part.
fn back(file: &Sheltered, holes: Range<u32>) -> u32 {
    // Growing past the limit would raise SIGXFSZ in the program.
    let limit = u32::try_from(size_limit() / SLAB_BYTES as u64).unwrap_or(u32::MAX);
    let end = holes.end.min(limit).max(holes.start);
    match fallocate(file, 0, holes.start..end) {
        Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => holes.start,
        _ => end,
    }
}

/// Says that the descendants of `fork` need the file, for as long as this description is open.
pub(super) fn hold(file: &Sheltered, fork: u32) -> io::Result<()> {
    lock(file, libc::F_OFD_SETLK, libc::F_RDLCK, fork..fork + 1).map(drop)
}

/// Unlike `F_OFD_GETLK`, this also sees the lock of a fork that had to share our own description.
fn is_held(file: &Sheltered, forks: Range<u32>) -> bool {
    !forks.is_empty() && lock(file, libc::F_GETLK, libc::F_WRLCK, forks).ok() != Some(libc::F_UNLCK)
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

fn fallocate(file: &Sheltered, mode: i32, positions: Range<u32>) -> io::Result<()> {
    let [start, end] = [positions.start, positions.end].map(|it| i64::from(it) * SLAB);
    // SAFETY: the call takes numbers only.
    match unsafe { libc::fallocate(file.as_raw_fd(), mode, start, end - start) } {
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
