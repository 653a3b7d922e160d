//! A store made of tiers: compressed RAM, then servers, then a disk.
//!
//! A slot of this store has no fixed place. A write turns its page into a *record*, compressed if
//! that pays, and appends it to a *log* in RAM. Each lower tier is a log too, kept in the slabs of
//! another store, which sees to replicas, verification and encryption. A log is cut into
//! *segments*: 64 KiB in RAM, and one slab below. One atomic word for each slot, its [`Location`],
//! says where its record is.
//!
//! Records never change, and a segment is freed only once no location points into it. To move a
//! record is to copy it and then compare-and-swap its location, which loses to any write or
//! discard of the slot. So the shared state is whole at every moment: a read needs no lock, a
//! failed write to a lower tier loses nothing, and a forked child needs nothing that is in a lane.
//!
//! | Move | When | File |
//! |---|---|---|
//! | Into RAM | A write | `write.rs` |
//! | Down (demotion) | The page does not shrink, or RAM is over its share | `demote.rs` |
//! | Back into RAM (promotion) | A compressed page is read on its own | `read.rs` |
//! | Out of a sparse segment (compaction), or off a full or draining server | In the background | `compact.rs` |

mod buffers;
mod compact;
mod demote;
mod growing;
mod lane;
mod location;
mod log;
mod packer;
mod ram;
mod read;
pub(crate) mod record;
mod settings;
mod share;
mod store;
#[cfg(test)]
mod tests;
mod tidy;
mod write;

pub use settings::{Compression, Spill, Tiers};
pub(crate) use store::connect;

use crate::{Error, ErrorKind, PAGE_BYTES, Result, SLAB_BYTES, Slot};
use location::{Location, Locations, Place};
use log::Log;
use ram::Ram;
use share::Share;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The index of RAM among the tiers. The lower ones follow it.
const RAM: usize = 0;
/// What the list of a segment's slots takes for each live page, with dead entries and spare capacity.
const MEMBER_BYTES: usize = 8;

/// What all lanes share, and what a forked child inherits as plain memory.
struct Shared {
    compression: Compression,
    locations: Locations,
    ram: Ram,
    /// One for each tier.
    logs: Vec<Log>,
    share: Share,
    /// Slots whose page is one repeated word, which is kept in the location itself.
    word_pages: AtomicUsize,
    /// What the lanes' buffers and compressors take.
    buffer_bytes: AtomicUsize,
    /// A segment of a lower tier takes no more records once this has changed.
    forks: AtomicU64,
    /// The segments of the servers that must leave a draining one, the next last. `is_draining`
    /// until they are released.
    stranded: Mutex<Vec<u32>>,
    is_draining: AtomicBool,
    start: Instant,
}

impl Shared {
    fn new(tiers: &Tiers, lower_tiers: usize) -> Self {
        let lower = (0..lower_tiers).map(|_| Log::new(SLAB_BYTES));
        Self {
            compression: tiers.compression,
            locations: Locations::new(),
            ram: Ram::new(),
            logs: std::iter::once(Log::new(ram::SEGMENT_BYTES)).chain(lower).collect(),
            share: Share::new(tiers),
            word_pages: AtomicUsize::new(0),
            buffer_bytes: AtomicUsize::new(0),
            forks: AtomicU64::new(0),
            stranded: Mutex::default(),
            is_draining: AtomicBool::new(false),
            start: Instant::now(),
        }
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    /// Whether no lower tier takes records, so that whatever is in RAM has to stay there.
    fn is_cornered(&self) -> bool {
        self.logs[RAM + 1..].iter().all(Log::is_full)
    }

    /// How far RAM is over its share, less what is being filled or is on its way down.
    fn excess_bytes(&self) -> usize {
        self.logs[RAM].idle_bytes().saturating_sub(self.share.bytes())
    }

    /// The most that one write to a lower tier carries, in pages.
    fn batch_pages(&self) -> usize {
        (self.share.allowance() / 128 / PAGE_BYTES).clamp(16, 128)
    }

    /// Whether demotion has fallen behind.
    fn is_overfull(&self) -> bool {
        self.excess_bytes() > 2 * self.batch_pages() * PAGE_BYTES
    }

    fn local_bytes(&self) -> usize {
        let pages: usize = self.logs.iter().map(Log::pages).sum();
        self.ram.bytes()
            + self.locations.bytes()
            + self.buffer_bytes.load(Relaxed)
            + pages * MEMBER_BYTES
    }

    /// Fails if more pages would have to stay in RAM, and RAM has all that it may.
    fn check_room(&self) -> Result<()> {
        let is_full = self.is_cornered() && self.logs[RAM].idle_bytes() > self.share.limit_bytes();
        if is_full { Err(self.no_room()) } else { Ok(()) }
    }

    #[cold]
    fn no_room(&self) -> Error {
        let mut refusals = self.logs.iter().filter_map(|log| log.refusal());
        let Some(first) = refusals.next() else {
            let held = self.ram.bytes() >> 20;
            let cause = format!("no room in far memory: compressed pages fill {held} MiB of RAM");
            return Error::new(ErrorKind::Full, cause, "give --spill DIRECTORY, or add a --server");
        };
        refusals.fold(first, |first, next| {
            let more = next.cause.split_once(": ").map_or(&*next.cause, |(_, reasons)| reasons);
            Error { cause: format!("{}; {more}", first.cause), ..first }
        })
    }

    /// Gives `slot` new contents, or none.
    fn replace(&self, slot: Slot, new: Location) {
        self.forget(self.locations.swap(slot, new));
    }

    /// Points `slot` at a copy of its record, unless the slot has changed since.
    fn relocate(&self, slot: Slot, from: Place, to: Place) {
        let moved = self.locations.exchange(slot, Location::Record(from), Location::Record(to));
        self.forget(Location::Record(if moved { from } else { to }));
    }

    /// Accounts for a location that no slot has any more.
    fn forget(&self, location: Location) {
        match location {
            Location::Empty => {}
            Location::Word(_) => _ = self.word_pages.fetch_sub(1, Relaxed),
            Location::Record(place) => self.logs[place.tier].remove(place.segment, place.bytes),
        }
    }

    /// Where the record of `slot` is, if that is in the given segment.
    fn place_in(&self, slot: Slot, tier: usize, segment: u32) -> Option<Place> {
        match self.locations.get(slot) {
            Location::Record(it) if (it.tier, it.segment) == (tier, segment) => Some(it),
            _ => None,
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Converts a count that is known to fit.
#[track_caller]
fn fit<To: TryFrom<From>, From>(value: From) -> To {
    To::try_from(value).unwrap_or_else(|_| panic!("a count is out of range"))
}

#[cold]
fn no_memory(error: std::io::Error) -> Error {
    let cause = format!("cannot map memory for the tiers: {error}");
    Error::new(ErrorKind::Full, cause, "raise `ulimit -v`")
}
