//! The `mmap` family, as the program calls it.
//!
//! Each call is made for real, so the kernel picks addresses and checks arguments, and the regions
//! and page words then follow. A call that can fault pages in is made after the lock is dropped.

use super::regions::Traits;
use super::{Space, bypasses, loans, overcommit, shared, write, write_for_growth};
use crate::address_space::PAGES;
use farmem_inspect::reader::changing_mappings;
use farmem_pages::{Run, State};
use farmem_sys::shield;
use farmem_uffd::Extent;
use farmem_uffd::sys::{self, Errno, Result, int};

const ACCESS: i32 = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;

/// `mmap`. Private anonymous memory is managed, stacks and huge pages aside.
///
/// # Safety
/// As for the system call.
pub unsafe fn mmap(
    address: usize,
    bytes: usize,
    protection: i32,
    flags: i32,
    fd: i32,
    offset: usize,
) -> Result {
    // SAFETY: passed on to the caller. At most, a file of zeros takes the place of anonymous memory.
    let map = |flags, fd| unsafe { map_and_follow(address, bytes, protection, flags, fd, offset) };
    let call = || {
        if flags & libc::MAP_SHARED == 0 {
            map(flags, fd)
        } else {
            shared::map(bytes, flags, fd, offset, map)
        }
    };
    // It may be a device, which runahead must not read.
    if flags & libc::MAP_ANONYMOUS == 0 { changing_mappings(false, call) } else { call() }
}

unsafe fn map_and_follow(
    address: usize,
    bytes: usize,
    protection: i32,
    flags: i32,
    fd: i32,
    offset: usize,
) -> Result {
    // SAFETY: passed on to the caller.
    let map = move |address, bytes, flags, offset| unsafe {
        sys::forward(libc::SYS_mmap, [address, bytes, int(protection), int(flags), int(fd), offset])
    };
    let call = move |address, flags| map(address, bytes, flags, offset);
    let kind = libc::MAP_TYPE
        | libc::MAP_ANONYMOUS
        | libc::MAP_STACK
        | libc::MAP_GROWSDOWN
        | libc::MAP_HUGETLB;
    let managed = flags & kind == libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    if bypasses() || !managed && flags & libc::MAP_FIXED == 0 {
        return call(address, flags);
    }
    shield::run(move || {
        let pages = Run::covering(0, bytes).len();
        let unreserved = flags & libc::MAP_NORESERVE != 0;
        let traits = Traits { protection: protection & ACCESS, unreserved, ..Traits::default() };
        if managed {
            overcommit::check(pages, traits)?;
        }
        if flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) == libc::MAP_FIXED {
            let parts = loans::watched_parts(address, bytes).into_iter().flatten();
            for Extent { start, bytes } in parts.filter(|it| it.1).map(|(part, _)| part.extent()) {
                map(start, bytes, flags | libc::MAP_NORESERVE, offset + (start - address))?;
            }
        }
        let mut space = write_for_growth(pages);
        let populates = managed && flags & libc::MAP_POPULATE != 0;
        let is_free = address == 0
            && flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE | libc::MAP_32BIT) == 0;
        let place = if is_free { crate::tape::suggest_address(bytes) } else { address };
        let ours = if managed { flags & !libc::MAP_POPULATE | libc::MAP_NORESERVE } else { flags };
        let start = call(place, ours).inspect_err(|&errno| {
            overcommit::explain(errno);
            space.unmanage_holes(Run::covering(address, bytes));
        })?;
        let run = Run::covering(start, bytes);
        space.unmanage(run);
        if !managed || run.len() != pages {
            return Ok(start);
        }
        let locked = space.locks_future.is_some() || flags & libc::MAP_LOCKED != 0;
        space.manage(run, Traits { locked, ..traits });
        let (pager, fills) = (space.pager(), space.locks_future == Some(true));
        drop(space);
        if fills {
            // SAFETY: locking changes no contents.
            let _ = unsafe { sys::call(libc::SYS_mlock, [start, bytes]) };
        }
        match pager {
            Some(pager) if populates || pager.config.settings.prefault => {
                crate::hinted::bring_ahead([run.take(pager.room_pages())].into_iter());
            }
            None if populates => {
                // SAFETY: this changes no contents.
                let _ = unsafe { sys::madvise(run.extent(), libc::MADV_POPULATE_WRITE) };
            }
            _ => {}
        }
        Ok(start)
    })
}

/// `munmap`.
///
/// # Safety
/// As for the system call.
pub unsafe fn munmap(address: usize, bytes: usize) -> Result {
    // SAFETY: passed on to the caller.
    let call = |Extent { start, bytes }| unsafe { sys::forward(libc::SYS_munmap, [start, bytes]) };
    let whole = Extent { start: address, bytes };
    if bypasses() {
        return call(whole);
    }
    let unmap = move |extent: Extent| {
        let mut space = write();
        call(extent).inspect(|_| space.unmanage(Run::covering(extent.start, extent.bytes)))
    };
    shield::run(move || {
        let Some(parts) = loans::watched_parts(address, bytes) else { return unmap(whole) };
        parts.into_iter().try_fold(0, |_, (part, watched)| {
            if !watched {
                return unmap(part.extent());
            }
            write().unmanage(part);
            call(part.extent())
        })
    })
}

impl Space {
    /// Follows a failed call, which may have unmapped `run` before it gave up.
    pub(super) fn unmanage_holes(&mut self, run: Run) {
        for (part, _) in self.regions.within(run).collect::<Vec<_>>() {
            if mapped_prefix(part.take(1)).is_empty() {
                self.unmanage(part);
            }
        }
    }
}

/// The longest prefix of `run` that passes `test`, as all shorter ones must.
fn longest_prefix(run: Run, test: impl Fn(Extent) -> bool) -> Run {
    let (mut low, mut high) = (0, run.len());
    while low < high {
        let middle = (low + high).div_ceil(2);
        if test(run.take(middle).extent()) { low = middle } else { high = middle - 1 }
    }
    run.take(low)
}

/// The pages of `run` up to the first that is not mapped.
pub(super) fn mapped_prefix(run: Run) -> Run {
    longest_prefix(run, |Extent { start, bytes }| {
        // SAFETY: with this flag the call only checks that the range is mapped.
        unsafe { sys::call(libc::SYS_msync, [start, bytes, int(libc::MS_ASYNC)]) }.is_ok()
    })
}

/// The pages of `run` up to the first that is mapped.
pub(super) fn hole_at(run: Run) -> Run {
    let flags = int(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE);
    // SAFETY: this maps addresses that were free, and unmaps only those.
    longest_prefix(run, |extent| unsafe {
        let made = sys::call(libc::SYS_mmap, [extent.start, extent.bytes, 0, flags, int(-1)]);
        made.and_then(|_| sys::munmap(extent)).is_ok()
    })
}

/// `mprotect`, or with a `key`, `pkey_mprotect`.
///
/// # Safety
/// As for the system call.
pub unsafe fn mprotect(address: usize, bytes: usize, protection: i32, key: Option<i32>) -> Result {
    let number = if key.is_some() { libc::SYS_pkey_mprotect } else { libc::SYS_mprotect };
    // SAFETY: passed on to the caller.
    let call = move || unsafe {
        sys::forward(number, [address, bytes, int(protection), int(key.unwrap_or(0))])
    };
    if bypasses() {
        return call();
    }
    shield::run(move || {
        let (run, access) = (Run::covering(address, bytes), protection & ACCESS);
        let mut space = write_for_growth(0);
        for (part, traits) in space.regions.within(run) {
            let gained = access & !traits.protection;
            overcommit::check(part.len(), Traits { protection: gained, ..traits })?;
        }
        if access != libc::PROT_NONE {
            let closed = space
                .regions
                .within(run)
                .filter(|(_, traits)| traits.protection == libc::PROT_NONE);
            let opening = closed.map(|(part, _)| part.len()).sum();
            space.expect_growth(opening);
        }
        let is_keyed = key.is_some_and(|key| key > 0);
        let result = if is_keyed { changing_mappings(true, call) } else { call() };
        match result {
            // The pager's threads lack the key's rights.
            Ok(_) => space.update(run, |traits| {
                traits.protection = access;
                traits.pinned |= is_keyed;
            }),
            Err(Errno(libc::EINVAL)) => {}
            // It may have changed a part, so the pager assumes the least access of the two.
            Err(errno) => {
                let mapped = mapped_prefix(run);
                if mapped == run {
                    overcommit::explain(errno);
                }
                space.update(mapped, |traits| traits.protection &= access);
            }
        }
        result
    })
}

/// `shmat`, which may replace a managed mapping.
///
/// # Safety
/// As for the system call.
pub unsafe fn shmat(id: i32, address: usize, flags: i32) -> Result {
    // SAFETY: passed on to the caller.
    let call = move || unsafe { sys::forward(libc::SYS_shmat, [int(id), address, int(flags)]) };
    // SAFETY: `shmid_ds` is plain data, which the call fills.
    let size = move || unsafe {
        let mut status: libc::shmid_ds = std::mem::zeroed();
        sys::call(libc::SYS_shmctl, [int(id), int(libc::IPC_STAT), &raw mut status as usize])?;
        Ok(status.shm_segsz)
    };
    shared::note_segment(size);
    if bypasses() || flags & libc::SHM_REMAP == 0 {
        return call();
    }
    shield::run(move || {
        let bytes = size()?;
        let mut space = write();
        call().inspect(|&start| space.unmanage(Run::covering(start, bytes)))
    })
}

/// `mincore`. A far page counts as present, since programs take an absent one to hold zeros.
///
/// # Safety
/// As for the system call.
pub unsafe fn mincore(address: usize, bytes: usize, states: *mut u8) -> Result {
    // SAFETY: passed on to the caller.
    unsafe { sys::forward(libc::SYS_mincore, [address, bytes, states as usize]) }?;
    let run = Run::covering(address, bytes);
    if !bypasses() {
        PAGES.for_each_touched(run, |page, _, state| {
            if state != State::Foreign {
                // SAFETY: the kernel has just written a byte for each page of the run.
                unsafe { states.add(page.0 - run.first.0).write(1) };
            }
        });
    }
    Ok(0)
}
