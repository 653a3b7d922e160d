//! The one interface that every kind of far memory offers.
//!
//! A [`Store`] is one process's set of slabs. A slab is [`SLAB_SLOTS`] slots of one page each, and
//! the client picks both slab numbers and slots. All work goes through [`Lane`]s, which are
//! independent queues onto the same slabs.
//!
//! The pager's threads have a descriptor table of their own (see [`crate::descriptors`]). So a
//! `Store` holds no descriptor, lanes share nothing but memory, and a lane is used only by threads
//! with the table it was opened in. Implementations start no threads, touch no memory but their own
//! and the request buffers, never raise `SIGPIPE`, and bound every wait.

use crate::{Error, ErrorKind, FreshSlab, Result};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

/// The size of a page, and of a slot.
pub const PAGE_BYTES: usize = 4096;
/// Slots in a slab.
pub const SLAB_SLOTS: u32 = 1024;
/// The size of a slab.
pub const SLAB_BYTES: usize = SLAB_SLOTS as usize * PAGE_BYTES;
/// Slab numbers are below this, so that a [`Slot`] fits 32 bits: 16 TiB a process.
pub const MAX_SLABS: u32 = 1 << 22;
/// The same for a store that is shared with [`Store::prepare_share`]: 256 GiB.
pub const MAX_SHARED_SLABS: u32 = 1 << 16;
/// The unit of [`Lane::submit_blocks`].
pub const BLOCK_BYTES: usize = 256;
/// The most pages that one [`Request`] moves.
pub const MAX_RUN_PAGES: u32 = 256;

/// A slab's number within its store. Clients use low numbers first and reuse released ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlabId(pub u32);

impl SlabId {
    #[cold]
    pub(crate) fn unavailable(self) -> Error {
        let cause = format!("slab number {} is in use, or out of range", self.0);
        Error::new(ErrorKind::Full, cause, "release some far memory")
    }
}

/// The place of one page in a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

impl Slot {
    /// Slot `index` of `slab`.
    pub fn new(slab: SlabId, index: u32) -> Self {
        debug_assert!(slab.0 < MAX_SLABS && index < SLAB_SLOTS);
        Self(slab.0 * SLAB_SLOTS + index)
    }

    /// The slab that holds this slot.
    pub fn slab(self) -> SlabId {
        SlabId(self.0 / SLAB_SLOTS)
    }

    /// The position within the slab.
    pub fn index(self) -> u32 {
        self.0 % SLAB_SLOTS
    }
}

/// The direction of a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// From the store into the buffer.
    Read,
    /// From the buffer into the store.
    Write,
}

/// A transfer between a buffer and consecutive slots of one slab.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// Returned in the [`Completion`]. Tags need not be unique.
    pub tag: u64,
    /// The direction.
    pub op: Op,
    /// The first slot.
    pub first: Slot,
    /// From 1 to [`MAX_RUN_PAGES`].
    pub pages: u32,
    /// `pages` pages, page-aligned. The frames behind it change between requests, so a transport
    /// must not leave it pinned or registered. A write may scramble it.
    pub buffer: *mut u8,
}

// SAFETY: the buffer belongs to the lane from `submit` to the completion, on whichever thread.
unsafe impl Send for Request {}

impl Request {
    /// The length of the buffer.
    pub fn bytes(&self) -> usize {
        self.pages as usize * PAGE_BYTES
    }

    pub(crate) fn is_valid(&self) -> bool {
        (1..=MAX_RUN_PAGES).contains(&self.pages) && self.first.index() + self.pages <= SLAB_SLOTS
    }

    #[cold]
    pub(crate) fn misplaced(&self) -> Error {
        let cause = format!("{} pages at slot {} are not in a slab", self.pages, self.first.0);
        Error::new(ErrorKind::Protocol, cause, "allocate the slab first, and stay within it")
    }
}

/// The end of a [`Request`]. Requests complete in any order.
#[derive(Debug)]
pub struct Completion {
    /// The request's tag.
    pub tag: u64,
    /// After a successful write, a read on any lane returns the new contents.
    pub result: Result<()>,
}

/// What a lane is for. It affects speed only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaneKind {
    /// Small reads whose caller has nothing else to do until they complete.
    Demand,
    /// Write-back and reads ahead of need, which overlap with the caller's work. Upkeep, such as
    /// rebuilding lost copies, runs within `poll` of the store's first lane, or once that is closed
    /// of the next lane of this kind to be polled.
    Bulk,
}

/// One process's slabs. They live until released, or until its last lane is closed.
pub trait Store: Send + Sync {
    /// Opens another lane, in the calling thread's descriptor table.
    fn open_lane(&self, kind: LaneKind) -> Result<Box<dyn Lane>>;

    /// Retains every slab on behalf of a child that the calling thread is about to fork.
    ///
    /// No write is in flight, and no other thread is inside a lane from this call until the fork
    /// is over. The parent drops the result after the fork, which must not disturb the child.
    fn prepare_fork(&self) -> Result<Box<dyn Heir>>;

    /// Lets a child that the calling thread is about to fork use this very store, as it changes.
    ///
    /// The first call must come before the first slab. The child only submits and polls, on slabs
    /// whose `allocate` has returned here; if it dies, the slots that it was writing hold anything.
    /// Only the embedded store and memory servers can be shared, and then cannot be forked.
    fn prepare_share(&self) -> Result<Box<dyn Heir>> {
        Err(cannot_share("does not support it"))
    }

    /// Sets memory aside for a slab to come, if the store is in this process's memory and is short of
    /// that. Populating it on a spare CPU then saves `allocate` the time.
    fn stock_up(&self) -> Option<FreshSlab> {
        None
    }

    /// Whether a server answers on this machine's CPUs. It then takes turns with the caller on a
    /// demand lane, so that even a thread with a lane of its own gains from a bulk lane beside it.
    fn shares_cpus(&self) -> bool {
        false
    }

    /// The state of each server, for display.
    fn health(&self) -> Vec<ServerHealth> {
        Vec::new()
    }

    /// Follows changes to the job's servers, and says how they stand. It may wait for a server.
    ///
    /// One thread calls it, a few times a second, and never during a fork. `None` without servers.
    fn refresh(&self) -> Option<PoolReport> {
        None
    }

    /// Whether slabs are being drained or rebuilt. That goes only as fast as the first lane is
    /// polled, and ends only if every lane is polled now and then. It costs an atomic load or two.
    fn is_moving_slabs(&self) -> bool {
        false
    }

    /// The RAM that the store holds in this process, and that counts against the budget: compressed
    /// pages, tables, the buffers of lanes and a share for those of sockets. The embedded store's
    /// slabs are not part of it. It costs an atomic load or two, and any write or `poll` may change it.
    fn local_bytes(&self) -> usize {
        0
    }

    /// Says how much RAM the whole process may hold now, [`Store::local_bytes`] included.
    ///
    /// It never waits. A store that keeps pages in RAM picks its share of this, and moves the excess
    /// down within `poll` of [`LaneKind::Bulk`] lanes, whose `arm` asks for that.
    fn set_allowance(&self, _bytes: usize) {}

    /// Says that nobody wants the contents of `pages` slots from `first`, all in one slab.
    ///
    /// Call it when no write of them is in flight and before they can be written again, as when
    /// they are marked free. It may be called under the caller's own locks and for one slot at a
    /// time: it takes no lock, allocates nothing and makes no system call. Slabs that a fork shares
    /// are no exception. Leaving it out costs only room, until the slot is rewritten or released.
    fn discard(&self, _first: Slot, _pages: u32) {}

    /// What is kept where, for display.
    fn usage(&self) -> Usage {
        Usage::default()
    }
}

pub(crate) fn cannot_share(why: &str) -> Error {
    let cause = format!("cannot share a store that {why}");
    Error::new(ErrorKind::Config, cause, "use the embedded store, or memory servers")
}

pub(crate) fn cannot_fork_shared() -> Error {
    Error::new(ErrorKind::Config, "cannot fork a shared store", "connect to a second store")
}

/// A hold on a parent's slabs that crosses `fork`.
pub trait Heir: Send {
    /// Makes the child's store and its first lane, a [`LaneKind::Bulk`] one.
    ///
    /// The slabs keep their numbers, and each side releases them on its own. The child never
    /// writes them, nor the parent while the child holds them. The child never uses or drops the parent's store and lanes.
    fn inherit(self: Box<Self>) -> Result<Connection>;
}

/// A store, and the lane that keeps it alive.
pub struct Connection {
    /// The store.
    pub store: Arc<dyn Store>,
    /// Its first lane, a [`LaneKind::Bulk`] one.
    pub lane: Box<dyn Lane>,
}

/// A queue of requests onto a [`Store`].
///
/// A slot is read only after its write has completed. The exception is a read whose result the
/// caller no longer wants: its slot may be rewritten, or its slab released, through another lane.
/// Such a read may fail or return anything, but must do no other harm. If only some of its slots
/// are rewritten, it still returns the others.
pub trait Lane: Send {
    /// Adds a slab under a number not in use. May wait for a round trip.
    fn allocate(&mut self, slab: SlabId) -> Result<()>;

    /// The same without waiting. Until it is ready, call it again for the same slab after each
    /// `poll`, and allocate no other on this lane.
    fn poll_allocate(&mut self, slab: SlabId) -> Poll<Result<()>> {
        Poll::Ready(self.allocate(slab))
    }

    /// Gives a slab back. Its number may be allocated again at once, on any lane.
    fn release(&mut self, slab: SlabId);

    /// Queues a request, without waiting. It may stay queued until the next `poll`.
    ///
    /// # Safety
    /// The buffer must stay valid, and untouched by the caller, until the request completes.
    unsafe fn submit(&mut self, request: Request);

    /// Queues a read of one page of which only these `blocks` of [`BLOCK_BYTES`] are wanted. They
    /// land at their place in the buffer, whose other bytes may change too. A store may move less
    /// than the page, and then cannot check it: the caller must, and after a mismatch reads the page.
    ///
    /// # Safety
    /// As for [`Lane::submit`].
    unsafe fn submit_blocks(&mut self, request: Request, _blocks: std::ops::Range<u8>) {
        // SAFETY: passed on to the caller.
        unsafe { self.submit(request) };
    }

    /// Sends what is queued and appends what has completed, without waiting.
    ///
    /// Every request completes within a deadline, with an error if need be. An `Err` here means
    /// that stored pages are lost for good. Call the first lane's at least every 250 ms.
    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()>;

    /// Where a slot can be read with no request, if the store is in this process's memory. The rest of
    /// its slab follows it. The address is good while the slab is held.
    fn address_of(&self, _slot: Slot) -> Option<*const u8> {
        None
    }

    /// Whether a read of `slot` would now wait for a server or a disk. If not, it completes at the
    /// next `poll`, and reading ahead hides no delay. The answer affects speed only.
    fn takes_round_trip(&self, slot: Slot) -> bool {
        self.address_of(slot).is_none()
    }

    /// Prepares to sleep: appends the descriptors and `poll(2)` events that signal progress, and
    /// returns the longest time to sleep before the next `poll`, which is zero if work is ready.
    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration;
}

/// The state of one server.
#[derive(Clone, Debug)]
pub struct ServerHealth {
    /// Its URL, without any password.
    pub url: String,
    /// Whether it answers.
    pub up: bool,
    /// The slabs that this process keeps there.
    pub slabs: u32,
}

/// How the servers stand with one process's slabs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolReport {
    /// The version of the job's list of servers that is in force. Each server has been asked since.
    pub generation: u64,
    /// How many copies a slab should have.
    pub replicas: u32,
    /// The slabs with fewer than that on servers that answer and are not draining.
    pub short_slabs: u32,
    /// The copies on draining servers.
    pub draining_slabs: u32,
    /// The copies that draining and rebuilding have made.
    pub copied_slabs: u32,
    /// The servers that are draining or drained, named as in [`ServerHealth::url`].
    pub draining: Vec<String>,
    /// The slabs that are on draining servers only, and that no other can take. The caller must
    /// fetch the pages that it wants of them, and release them.
    pub stranded: Vec<SlabId>,
}

/// What one process keeps in each tier. Traffic is counted from its start, or from its `fork`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Compressed RAM.
    pub compressed: TierUsage,
    /// Memory servers and Redis.
    pub servers: TierUsage,
    /// Files.
    pub disk: TierUsage,
}

/// What one tier holds, and what has moved to and from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TierUsage {
    /// The size that the pages now in it have in the program. A store with no tiers counts whole slabs.
    pub page_bytes: u64,
    /// The room that they take, with gaps and replicas.
    pub held_bytes: u64,
    /// The bytes sent to it, after compression and with replicas.
    pub written_bytes: u64,
    /// The bytes taken from it, before decompression.
    pub read_bytes: u64,
}
