//! Shared memory, in a job that has a limit.
//!
//! The pager cannot move a page that other processes map, and without swap neither can the kernel.
//! But the kernel does page a file, and a shared mapping of a file means the same. So once the job's
//! shared memory passes its [`allowance`], more of it is backed by unnamed files on the disk. Below
//! that nothing changes, because a file is slower to write and is written back even with RAM to spare.
//!
//! This is done only for memory with no name: anonymous mappings, and a [`memfd`].

mod allowance;
mod census;
mod memfd;
mod spill;

pub(super) use allowance::descend;
pub use memfd::memfd_create;

use super::overcommit::{LEAST_BOUND_BYTES, is_absurd};
use super::{bypasses, status_of};
use allowance::Allowance;
use farmem_pages::PAGE_BYTES;
use farmem_settings::size;
use farmem_sys::{report, shield};
use farmem_uffd::sys::{self, int};
use std::fmt::Display;
use std::fs::File;
use std::os::fd::AsRawFd;

/// Anything smaller stays in RAM, uncounted.
const LEAST_BYTES: usize = 64 << 10;
const DEV_ZERO: libc::dev_t = libc::makedev(1, 5);

/// Why some shared memory stays in RAM, and what the user can do about it.
struct Obstacle {
    cause: String,
    fix: &'static str,
}

impl Obstacle {
    fn new(cause: impl Display, fix: &'static str) -> Self {
        Self { cause: cause.to_string(), fix }
    }

    /// An obstacle that lies in what the program does.
    fn inherent(cause: &str) -> Self {
        Self::new(
            cause,
            "raise the limit, or have the program use less of it, or MAP_SHARED | MAP_ANONYMOUS",
        )
    }

    fn report(&self, bytes: usize, allowance: Allowance) {
        let [bytes, limit] = [bytes, allowance.limit_bytes].map(|it| size::display(it as u64));
        report::warn_once!(
            "{bytes} of shared memory cannot leave RAM, and the job's limit is {limit}: {}\n  fix: {}",
            self.cause,
            self.fix
        );
    }
}

/// Runs `work` inside the shield, if the job has a limit to which `bytes` matter.
fn under_limit<T>(bytes: usize, work: impl FnOnce(Allowance) -> Option<T>) -> Option<T> {
    let matters = bytes >= LEAST_BYTES && !bypasses() && allowance::applies();
    matters.then(|| shield::run(move || work(Allowance::now()?)))?
}

/// Makes a shared mapping by `map`, which takes the flags and the file.
pub(super) fn map(
    bytes: usize,
    flags: i32,
    fd: i32,
    offset: usize,
    map: impl Fn(i32, i32) -> sys::Result,
) -> sys::Result {
    let choose = move |allowance| {
        let backing = match (flags & libc::MAP_ANONYMOUS == 0).then(|| status_of(fd)) {
            Some(status) if status?.st_rdev != DEV_ZERO || !is_writable(fd) => {
                judge_file(fd, status?.st_size.try_into().ok()?, allowance).map(|()| None)
            }
            _ if offset == 0 => back_anonymous(bytes, flags, allowance),
            _ => Ok(None),
        };
        Some((backing.transpose()?, allowance))
    };
    let Some((backing, allowance)) = under_limit(bytes, choose) else { return map(flags, fd) };
    let on_disk = backing.map(|file| {
        let result = map(flags & !(libc::MAP_ANONYMOUS | libc::MAP_POPULATE), file.as_raw_fd());
        shield::run(move || {
            drop(file);
            result.map_err(|errno| spill::refusal("map a file", errno))
        })
    });
    // A call that fails is not worth a warning: databases try huge pages first.
    on_disk.flatten().or_else(|obstacle| {
        map(flags, fd).inspect(|_| shield::run(move || obstacle.report(bytes, allowance)))
    })
}

fn is_writable(fd: i32) -> bool {
    memfd::control(fd, libc::F_GETFL, 0)
        .is_ok_and(|it| it & int(libc::O_ACCMODE) == int(libc::O_RDWR))
}

fn back_anonymous(
    bytes: usize,
    flags: i32,
    allowance: Allowance,
) -> Result<Option<File>, Obstacle> {
    let reserves = flags & libc::MAP_NORESERVE == 0;
    if flags & libc::MAP_TYPE != libc::MAP_SHARED
        || bytes > isize::MAX as usize
        || reserves && is_absurd(bytes)
    {
        return Ok(None);
    }
    if flags & (libc::MAP_HUGETLB | libc::MAP_LOCKED) != 0 {
        return if_large(bytes, allowance, "it is locked, or in huge pages").map(|()| None);
    }
    if allowance.admit(bytes) {
        return Ok(None);
    }
    let bytes = bytes.next_multiple_of(PAGE_BYTES);
    let file = spill::create(bytes, allowance)?;
    file.set_len(bytes as u64).map_err(|error| spill::refusal("size a file in it", error))?;
    spill::grow(file.as_raw_fd(), 0..bytes, reserves);
    Ok(Some(file))
}

fn if_large(bytes: usize, allowance: Allowance, cause: &str) -> Result<(), Obstacle> {
    if allowance.is_large(bytes) { Err(Obstacle::inherent(cause)) } else { Ok(()) }
}

/// Objects to a large file that lives in RAM, unless it is a memfd within the allowance.
fn judge_file(fd: i32, bytes: usize, allowance: Allowance) -> Result<(), Obstacle> {
    // A larger one only reserves addresses.
    if !allowance.is_large(bytes) || bytes > LEAST_BOUND_BYTES {
        return Ok(());
    }
    if memfd::is_movable(fd) {
        let fits = bytes <= allowance.bytes();
        return if fits {
            Ok(())
        } else {
            Err(Obstacle::inherent("the memfd was filled before it was sized"))
        };
    }
    // Only files in RAM answer this.
    match memfd::control(fd, libc::F_GET_SEALS, 0) {
        Ok(_) => Err(Obstacle::inherent(
            "it is a file in RAM, such as one in /dev/shm, in huge pages, or a memfd that allows seals",
        )),
        Err(_) => Ok(()),
    }
}

/// Comes before `ftruncate` or `fallocate` makes `fd` at least `bytes` long.
pub fn expect_file_size(fd: i32, bytes: usize) {
    under_limit(bytes, move |allowance| {
        let status = status_of(fd)?;
        let growth = status.st_size.try_into().ok()?..bytes;
        let outcome = if growth.is_empty() || bytes > LEAST_BOUND_BYTES {
            Ok(())
        } else if spill::stands_for_memfd(&status) {
            spill::grow(fd, growth, true);
            Ok(())
        } else if status.st_nlink > 0 || !memfd::is_movable(fd) {
            judge_file(fd, bytes, allowance)
        } else if allowance.admit(growth.len()) {
            Ok(())
        } else {
            memfd::move_to_disk(fd, &status, bytes, allowance)
        };
        outcome.map_err(|obstacle| obstacle.report(bytes, allowance)).ok()
    });
}

/// Comes before a `shmat`. `bytes` tells the segment's size.
pub(super) fn note_segment(bytes: impl FnOnce() -> sys::Result) {
    under_limit(usize::MAX, move |allowance| {
        let bytes = bytes().ok()?;
        let outcome = if_large(bytes, allowance, "it is a System V segment");
        outcome.map_err(|obstacle| obstacle.report(bytes, allowance)).ok()
    });
}
