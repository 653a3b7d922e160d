//! Reads this process's memory from a thread that must never trap on a page.
//!
//! Every read goes through `/proc/self/mem`, which fails where a load would crash or wait for a
//! userfaultfd, so an `munmap` or an eviction beneath it is harmless. But that file ignores
//! protections, reaches devices and pages files in. So memory that the pager does not manage is
//! read only if its mapping is an ordinary one and its page is present.

use crate::file::File;
use crate::maps::{self, Class, Mapping};
use farmem_runahead::Read;
use farmem_sys::PAGE_BYTES;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

/// The loader and glibc change mappings unannounced, so the list is never older than this.
const MAX_AGE: Duration = Duration::from_secs(2);
/// Listing the mappings takes at most one part in this many of the time.
const SCAN_SHARE: u32 = 100;
const PRESENT_ENTRIES: usize = 512;

static CHANGES: AtomicU32 = AtomicU32::new(0);
static USES_KEYS: AtomicBool = AtomicBool::new(false);

/// Makes a call that maps a file or a device, or that sets a protection key if `keyed`. Readers
/// stop until they have listed the mappings again.
pub fn changing_mappings<T>(keyed: bool, change: impl FnOnce() -> T) -> T {
    USES_KEYS.fetch_or(keyed, SeqCst);
    CHANGES.fetch_add(1, SeqCst);
    let outcome = change();
    CHANGES.fetch_add(1, SeqCst);
    outcome
}

/// What [`Reader::refresh`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Constants {
    /// What was read as constant still holds.
    Kept,
    /// It may not.
    Changed,
}

/// Belongs to the descriptor table of the thread that opened it.
pub struct Reader {
    memory: File,
    pagemap: File,
    mappings: Vec<Mapping>,
    /// The count of changes when `mappings` was listed.
    changes: Option<u32>,
    /// Whether a present page has been met outside `mappings`.
    incomplete: bool,
    may_stop_threads: bool,
    scanned_at: Instant,
    next_scan_at: Instant,
    /// Pages that were present since the last scan, by their low bits.
    present: Box<[u64; PRESENT_ENTRIES]>,
}

impl Reader {
    /// Fails without `/proc`, and in a process that has changed its user or is not dumpable.
    pub fn open() -> Option<Self> {
        let now = Instant::now();
        Some(Self {
            memory: File::open(c"/proc/thread-self/mem")?,
            pagemap: File::open(c"/proc/thread-self/pagemap")?,
            mappings: Vec::new(),
            changes: None,
            incomplete: false,
            may_stop_threads: true,
            scanned_at: now,
            next_scan_at: now,
            present: Box::new([u64::MAX; _]),
        })
    }

    /// Call before a series of reads. Nothing if they would all be refused for now.
    pub fn refresh(&mut self) -> Option<Constants> {
        let now = Instant::now();
        let due = !self.is_current() || self.incomplete || now - self.scanned_at > MAX_AGE;
        if !due || now < self.next_scan_at {
            return self.is_current().then_some(Constants::Kept);
        }
        let changes = CHANGES.load(SeqCst);
        let mappings = maps::scan(USES_KEYS.load(SeqCst));
        (self.scanned_at, self.next_scan_at) =
            (now, now + (now.elapsed() * SCAN_SHARE).min(MAX_AGE.max(now.elapsed() * 10)));
        let old = std::mem::replace(&mut self.mappings, mappings?);
        (self.changes, self.incomplete) = (Some(changes), false);
        self.present.fill(u64::MAX);
        self.may_stop_threads = crate::signals::may_be_stopped_by_signal();
        let mut constants = old.iter().filter(|it| matches!(it.class, Class::Constant(_)));
        let kept = constants.all(|old| self.mapping(old.start) == Some(old));
        Some(if kept { Constants::Kept } else { Constants::Changed })
    }

    fn is_current(&self) -> bool {
        self.changes == Some(CHANGES.load(SeqCst))
    }

    fn mapping(&self, address: u64) -> Option<&Mapping> {
        let at = self.mappings.partition_point(|mapping| mapping.end <= address);
        self.mappings.get(at).filter(|mapping| mapping.start <= address)
    }

    fn class(&self, address: u64) -> Option<Class> {
        self.mapping(address).map(|mapping| mapping.class)
    }

    /// Whether a thread at `address` may be sent through a stub. A collector that moves generated
    /// code may stop threads by a signal and go by the address that it finds them at, which must
    /// then not be the stub's.
    pub fn may_divert(&self, address: u64) -> bool {
        matches!(self.class(address), Some(Class::Constant(_))) || !self.may_stop_threads
    }

    /// Whether `address` is in the kernel's code for telling the time, whose data is a device's.
    pub fn is_vdso(&self, address: u64) -> bool {
        self.class(address) == Some(Class::Vdso)
    }

    /// A word of a thread's control block.
    pub(crate) fn word(&self, address: u64) -> Option<u64> {
        self.memory.word(address)
    }

    /// Whether managed memory at `address` may be read or fetched: it is under no protection key.
    pub fn allows_managed(&self, address: u64) -> bool {
        let is_keyed = |mapping: &Mapping| mapping.class == Class::Keyed || mapping.end == u64::MAX;
        self.is_current()
            && !(USES_KEYS.load(SeqCst) && self.mapping(address).is_some_and(is_keyed))
    }

    /// Reads within a page that the caller knows to be readable, anonymous memory. False if the
    /// page is missing.
    pub fn read_managed(&self, address: u64, bytes: &mut [u8]) -> bool {
        let wanted = bytes.len();
        self.allows_managed(address)
            && self.memory.read(address, bytes).is_some_and(|read| read.len() == wanted)
    }

    /// Reads within a page at any address at all.
    pub fn read_unmanaged(&mut self, address: u64, bytes: &mut [u8]) -> Read {
        let read = match self.class(address) {
            Some(Class::Constant(_)) => Read::Constant,
            Some(Class::Ordinary) => Read::Done,
            Some(_) => return Read::Refused,
            None => {
                self.incomplete = self.incomplete || self.is_present(address);
                return Read::Refused;
            }
        };
        if self.is_present(address) && self.read_managed(address, bytes) {
            read
        } else {
            Read::Refused
        }
    }

    /// The kernel reports a device's registers as not present, too.
    fn is_present(&mut self, address: u64) -> bool {
        let page = address / PAGE_BYTES as u64;
        let known = &mut self.present[usize::try_from(page).unwrap_or(0) % PRESENT_ENTRIES];
        if *known != page && self.pagemap.word(8 * page).is_some_and(|entry| entry >> 63 == 1) {
            *known = page;
        }
        *known == page
    }
}
