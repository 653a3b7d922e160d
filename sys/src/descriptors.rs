//! Descriptors that survive whatever the program closes.
//!
//! The pager's threads move to a descriptor table of their own, which the program cannot reach.
//! What must stay in the program's table is moved to a high number and listed here, so that the
//! interposed `close` family can step around it.
//!
//! Lock-free and allocation-free: `close` may be called from a signal handler.

use crate::{Result, call, call_for_descriptor, int};
use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::SeqCst};

const MAX_SHELTERED: usize = 2048;
/// Far above what programs pick, and low enough not to grow the table that `fork` copies by much.
const PREFERRED_FLOOR: usize = 768;

struct Entry {
    /// The descriptor plus one; zero marks a free entry.
    number: AtomicI32,
    /// Whether the descriptor is in the program's table.
    exposed: AtomicBool,
    /// Whether a library knows it by this number.
    fixed: AtomicBool,
}

static ENTRIES: [Entry; MAX_SHELTERED] = [const { Entry::free() }; MAX_SHELTERED];
static ENTRIES_USED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IN_PRIVATE_TABLE: Cell<bool> = const { Cell::new(false) };
}

impl Entry {
    const fn free() -> Self {
        let (exposed, fixed) = (AtomicBool::new(false), AtomicBool::new(false));
        Self { number: AtomicI32::new(0), exposed, fixed }
    }

    fn fd(&self) -> RawFd {
        self.number.load(SeqCst) - 1
    }
}

/// An owned descriptor that the program cannot close. Its number may change: ask for it each time.
#[derive(Debug)]
pub struct Sheltered {
    index: usize,
    owned: bool,
}

impl Sheltered {
    /// Takes over `fd`.
    pub fn new(fd: impl Into<OwnedFd>) -> io::Result<Self> {
        let mut fd: OwnedFd = fd.into();
        if !IN_PRIVATE_TABLE.get()
            && let Ok(high) = duplicate_high(fd.as_raw_fd())
        {
            fd = high;
        }
        Self::in_place(fd)
    }

    /// Takes over `fd` with its number and flags, so that it can be inherited across `exec`.
    pub fn in_place(fd: OwnedFd) -> io::Result<Self> {
        let index = list(fd.as_raw_fd())?;
        let _ = fd.into_raw_fd();
        Ok(Self { index, owned: true })
    }

    /// Gives the descriptor to a library that never closes it. Its number no longer changes.
    pub fn fix(self) -> RawFd {
        ENTRIES[self.index].fixed.store(true, SeqCst);
        std::mem::ManuallyDrop::new(self).as_raw_fd()
    }

    /// Forgets a descriptor that the program has closed after all, and whose number it may reuse.
    pub fn disown(mut self) {
        self.owned = false;
    }
}

impl AsRawFd for Sheltered {
    fn as_raw_fd(&self) -> RawFd {
        ENTRIES[self.index].fd()
    }
}

impl AsFd for Sheltered {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the entry holds an open descriptor until `self` is dropped.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl Drop for Sheltered {
    fn drop(&mut self) {
        unlist(&ENTRIES[self.index], self.owned);
    }
}

fn list(fd: RawFd) -> io::Result<usize> {
    let claim = |entry: &Entry| entry.number.compare_exchange(0, fd + 1, SeqCst, SeqCst).is_ok();
    let index = ENTRIES.iter().position(claim).ok_or(io::Error::from_raw_os_error(libc::EMFILE))?;
    ENTRIES[index].exposed.store(!IN_PRIVATE_TABLE.get(), SeqCst);
    ENTRIES_USED.fetch_max(index + 1, SeqCst);
    Ok(index)
}

fn unlist(entry: &Entry, closes: bool) {
    entry.exposed.store(false, SeqCst);
    entry.fixed.store(false, SeqCst);
    let fd = entry.number.swap(0, SeqCst) - 1;
    if closes {
        // SAFETY: the entry owned the descriptor.
        unsafe { close(fd) };
    }
}

/// One more than the highest descriptor that this process may open.
pub fn limit() -> usize {
    let mut limit = [usize::MAX; 2];
    let args = [0, libc::RLIMIT_NOFILE as usize, 0, limit.as_mut_ptr() as usize];
    // SAFETY: an `rlimit` is two words.
    let _ = unsafe { call(libc::SYS_prlimit64, args) };
    limit[0]
}

fn duplicate_high(fd: RawFd) -> Result<OwnedFd> {
    let mut floor = PREFERRED_FLOOR.min(limit() / 4 * 3);
    loop {
        let args = [int(fd), int(libc::F_DUPFD_CLOEXEC), floor];
        // SAFETY: duplicating has no memory effects.
        let copy = unsafe { call_for_descriptor(libc::SYS_fcntl, args) }?;
        // A raw call may have closed an entry's descriptor. Its owner may yet close that number.
        if !is_exposed(copy.as_raw_fd()) {
            return Ok(copy);
        }
        floor = int(copy.as_raw_fd()) + 1;
    }
}

/// # Safety
/// The caller owns the descriptor, and gives it up.
unsafe fn close(fd: RawFd) {
    // SAFETY: passed on to the caller.
    let _ = unsafe { call(libc::SYS_close, [int(fd)]) };
}

fn used_entries() -> impl Iterator<Item = &'static Entry> + Clone {
    ENTRIES[..ENTRIES_USED.load(SeqCst)].iter().filter(|entry| entry.fd() >= 0)
}

fn exposed_entries() -> impl Iterator<Item = &'static Entry> + Clone {
    used_entries().filter(|entry| entry.exposed.load(SeqCst))
}

/// The lowest sheltered descriptor of the program's table that is at least `from`.
pub fn next_exposed(from: RawFd) -> Option<RawFd> {
    exposed_entries().map(Entry::fd).filter(|&fd| fd >= from).min()
}

/// Whether `fd` is sheltered in the program's table.
pub fn is_exposed(fd: RawFd) -> bool {
    exposed_entries().any(|entry| entry.fd() == fd)
}

/// Moves the descriptor sheltered as `fd` to another number, so that the program can have this one.
pub fn make_way(fd: RawFd) -> io::Result<()> {
    if let Some(entry) = exposed_entries().find(|entry| entry.fd() == fd) {
        if entry.fixed.load(SeqCst) {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        entry.number.store(duplicate_high(fd)?.into_raw_fd() + 1, SeqCst);
    }
    Ok(())
}

/// Declares that the calling thread has the private table.
pub fn enter_private_table() {
    IN_PRIVATE_TABLE.set(true);
}

pub(crate) fn is_in_private_table() -> bool {
    IN_PRIVATE_TABLE.get()
}

/// A set of sheltered descriptors, taken at one moment.
pub struct Snapshot([bool; MAX_SHELTERED]);

impl Snapshot {
    /// All that are sheltered now, in either table.
    pub fn take() -> Self {
        Self(std::array::from_fn(|index| ENTRIES[index].fd() >= 0))
    }

    /// Leaves `kept` out of the set.
    #[must_use]
    pub fn without(mut self, kept: &Sheltered) -> Self {
        self.0[kept.index] = false;
        self
    }

    fn entries(&self) -> impl Iterator<Item = &'static Entry> {
        ENTRIES.iter().zip(self.0).filter_map(|(entry, member)| member.then_some(entry))
    }

    /// Closes the program's copies of the set, which the private table has taken over.
    pub fn hand_over(&self) {
        for entry in self.entries().filter(|entry| entry.exposed.swap(false, SeqCst)) {
            // SAFETY: this copy has no other owner.
            unsafe { close(entry.fd()) };
        }
    }

    /// In a forked child, closes and forgets the set, which belongs to the parent.
    ///
    /// # Safety
    /// The [`Sheltered`] values of the set must never be used or dropped again.
    pub unsafe fn abandon(&self) {
        for entry in self.entries() {
            unlist(entry, entry.exposed.load(SeqCst));
        }
    }
}
