//! Memory that the program registers with a userfaultfd of its own.
//!
//! A mapping can have only one, so the range is *lent*: its far pages are fetched, and it is not
//! managed until the program unregisters it.
//!
//! The program may ask for events, and then `munmap` and its like wait until a thread has read one.
//! That thread may need a far page first. So on what the program *watches*, which includes memory
//! that was never managed, those calls are made without the lock.

use super::hold::Hold;
use super::regions::{Regions, Traits};
use super::{Space, bypasses, read, write};
use crate::address_space::Loans;
use farmem_pages::{PAGE_BYTES, Run};
use farmem_sys::shield;
use farmem_uffd::sys::{self, Errno, Result, int};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const UFFDIO_REGISTER: u32 = 0xC020_AA00;
const UFFDIO_UNREGISTER: u32 = 0x8010_AA01;
const UFFDIO_MOVE: u32 = 0xC028_AA05;
const REGISTER_MODE_MISSING: usize = 1;
/// Mapping zeros over a larger loan would take too many page tables.
const MAX_ZEROED_PAGES: usize = (16 << 30) / PAGE_BYTES;

static HAS_WATCHED: AtomicBool = AtomicBool::new(false);

impl Loans {
    pub fn watch(&mut self, run: Run) {
        HAS_WATCHED.store(true, Relaxed);
        self.watched.insert(run, Traits::default());
    }

    pub fn forget(&mut self, run: Run) {
        self.lent.remove(run);
        self.watched.remove(run);
    }
}

/// The parts of `run` in order, each with whether it is one of `regions`.
fn partition(regions: &Regions, run: Run) -> Vec<(Run, bool)> {
    let (mut parts, mut next) = (Vec::new(), run.first);
    for (part, _) in regions.within(run) {
        parts.extend([(Run { first: next, end: part.first }, false), (part, true)]);
        next = part.end;
    }
    parts.push((Run { first: next, end: run.end }, false));
    parts.retain(|(part, _)| !part.is_empty());
    parts
}

/// If the program watches any of these bytes, their parts, each with whether it does.
pub(super) fn watched_parts(address: usize, bytes: usize) -> Option<Vec<(Run, bool)>> {
    let run = whole_pages(address, bytes.checked_next_multiple_of(PAGE_BYTES)?)?;
    let parts = HAS_WATCHED.load(Relaxed).then(|| partition(&read().loans.watched, run))?;
    parts.iter().any(|&(_, watched)| watched).then_some(parts)
}

/// The run that is exactly these bytes, if there is one.
fn whole_pages(address: usize, bytes: usize) -> Option<Run> {
    let run = Run::covering(address, bytes);
    (bytes > 0 && (run.extent().start, run.extent().bytes) == (address, bytes)).then_some(run)
}

/// Whether an `ioctl` must go through [`userfaultfd_request`].
#[inline]
pub fn concerns_pager(request: u32) -> bool {
    matches!(request, UFFDIO_REGISTER | UFFDIO_UNREGISTER | UFFDIO_MOVE) && !bypasses()
}

/// An `ioctl` that [`concerns_pager`].
///
/// # Safety
/// As for the system call.
#[cold]
pub unsafe fn userfaultfd_request(fd: i32, request: u32, argument: usize) -> Result {
    // SAFETY: passed on to the caller. Any other argument is a part of the caller's range.
    let call = move |argument| unsafe {
        sys::forward(libc::SYS_ioctl, [int(fd), request as usize, argument])
    };
    if argument < PAGE_BYTES {
        return call(argument);
    }
    // SAFETY: each request's structure is made of words, and has those that are read below.
    let word = move |index| unsafe { (argument as *const usize).add(index).read_unaligned() };
    shield::run(move || {
        let first = usize::from(request == UFFDIO_MOVE);
        let Some(run) = whole_pages(word(first), word(first + 1)) else { return call(argument) };
        match request {
            UFFDIO_REGISTER => {
                register(run, word(2) & REGISTER_MODE_MISSING != 0, move || call(argument))
            }
            UFFDIO_UNREGISTER => unregister(run, |part| {
                call([part.extent().start, part.extent().bytes].as_ptr() as usize)
            }),
            _ => {
                let lent = lend(run, false)?;
                let result = call(argument);
                lent.into_iter().for_each(|part| write().take_back(part));
                result
            }
        }
    })
}

fn register(run: Run, traps_missing: bool, call: impl Fn() -> Result) -> Result {
    // The kernel checks the arguments before it looks for another userfaultfd.
    let first_try = call();
    if first_try.is_err_and(|errno| errno.0 != libc::EBUSY) {
        return first_try;
    }
    let lent = lend(run, traps_missing)?;
    let result = first_try.or_else(|_| call());
    let mut space = write();
    match result {
        Ok(_) => space.loans.watch(run),
        Err(_) => lent.into_iter().for_each(|part| space.take_back(part)),
    }
    result
}

/// Leaves out the managed parts: older kernels let any userfaultfd end any other's registration.
fn unregister(run: Run, call: impl Fn(Run) -> Result) -> Result {
    let parts = partition(&read().regions, run);
    let others: Vec<_> = parts.iter().filter(|(_, managed)| !managed).collect();
    for &&(part, _) in &others {
        // A hole is an error only if it is all that there is.
        let is_hole = || parts.len() > 1 && super::calls::hole_at(part) == part;
        match call(part) {
            Ok(_) => write().take_back(part),
            Err(_) if is_hole() => {}
            error => return error,
        }
    }
    Ok(0)
}

/// Stops managing `run`, and gives the parts that were managed.
///
/// The pager does not know a page of zeros from one that was never touched. Both are left missing
/// if the program `traps_missing` pages, and else both are mapped, so that they can be protected.
fn lend(run: Run, traps_missing: bool) -> Result<Vec<Run>> {
    let hold = Hold::new(run);
    if !hold.fetch_far() {
        return Err(Errno(libc::EBUSY));
    }
    let mut space = write();
    let (parts, pages): (Vec<_>, _) =
        (space.regions.within(run).collect(), space.pager().is_some());
    for &(part, traits) in &parts {
        if traps_missing && pages {
            space.drop_zero_pages(part, traits);
        }
        space.with_uffd(|uffd| uffd.unregister(part.extent()))?;
        space.set_fork_advice(part, libc::MADV_DOFORK);
        space.unmanage(part);
        space.loans.lent.insert(part, traits);
        if !traps_missing && pages && part.len() <= MAX_ZEROED_PAGES {
            // SAFETY: this changes no contents, and nothing traps here now.
            let _ = unsafe { sys::madvise(part.extent(), libc::MADV_POPULATE_READ) };
        }
    }
    drop(space);
    Ok(parts.into_iter().map(|(part, _)| part).collect())
}

impl Space {
    /// Manages the lent parts of `run` again.
    fn take_back(&mut self, run: Run) {
        let parts: Vec<_> = self.loans.lent.within(run).collect();
        self.loans.forget(run);
        for (part, traits) in parts {
            self.expect_growth(traits.accessible_pages(part));
            if self.register(part).is_ok() {
                self.tell_pager(|pager| pager.forget(part));
                self.regions.insert(part, traits);
                self.take_stock(part);
            }
        }
    }
}
