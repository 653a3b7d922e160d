//! The embedded store: slabs in this process's own shared memory.
//!
//! Each slab is one shared anonymous mapping, so `fork` and unmapping count its holders and no
//! descriptor is needed. An address that once held a slab stays readable for good, which lets a
//! request run as a bare copy with no lock, even when it races with a release.
//!
//! Memory that has gone unwanted for a whole [`SWEEP_PERIOD`] returns to the kernel: spare slabs, and
//! the discarded slots of slabs that a few pages keep alive.

mod discards;

use crate::interface::{cannot_fork_shared, cannot_share};
use crate::mapping::{Mapping, advise};
use crate::populate::FreshSlab;
use crate::table::SlabTable;
use crate::zeroed::{AtFork, Zeroed};
use crate::{Completion, Connection, Error, ErrorKind, Heir, Lane, LaneKind, Op, Request, Result};
use crate::{MAX_SHARED_SLABS, MAX_SLABS, PAGE_BYTES, SLAB_BYTES, SlabId, Slot, Store};
use discards::Discards;
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicPtr, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use std::{io, ptr};

/// Slabs that have memory and no holder, to spare the next allocations their first touch.
const MAX_WARM_SLABS: usize = 4;
const SWEEP_PERIOD: Duration = Duration::from_millis(500);
/// A slab takes up to a millisecond to trim, so the lane gets this long for requests between two.
const TRIM_PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Sites {
    held: BTreeMap<SlabId, Held>,
    /// The one that has been ready the longest is first.
    warm: VecDeque<Mapping>,
    vacant: Vec<Mapping>,
    /// Whether a slab was allocated since the last sweep.
    grew: bool,
    swept_at: Option<Instant>,
    /// The slabs that the last sweep found worth trimming.
    to_trim: Vec<SlabId>,
}

/// What a request may know of a slab without the lock.
#[derive(Default)]
struct Entry {
    address: AtomicPtr<u8>,
    discards: OnceLock<Box<Discards>>,
}

struct Held {
    mapping: Mapping,
    /// Whether another process may hold the same memory.
    forked: bool,
}

struct Slabs {
    entries: SlabTable<Entry>,
    sites: Mutex<Sites>,
    /// In a shared store, one range with a fixed place for every slab.
    window: OnceLock<Zeroed<AtomicU8>>,
}

#[derive(Clone)]
struct Embedded(Arc<Slabs>);

pub(crate) fn connect() -> Connection {
    Embedded::new().connection()
}

impl Embedded {
    fn new() -> Self {
        let entries = SlabTable::new();
        Self(Arc::new(Slabs { entries, sites: Mutex::default(), window: OnceLock::new() }))
    }

    fn connection(self) -> Connection {
        Connection { lane: self.lane(), store: Arc::new(self) }
    }

    fn lane(&self) -> Box<dyn Lane> {
        let (slabs, sweep_at) = (self.0.clone(), Instant::now() + SWEEP_PERIOD);
        Box::new(EmbeddedLane { slabs, done: Vec::new(), sweep_at })
    }
}

impl Store for Embedded {
    fn open_lane(&self, _: LaneKind) -> Result<Box<dyn Lane>> {
        Ok(self.lane())
    }

    fn prepare_fork(&self) -> Result<Box<dyn Heir>> {
        if self.0.window.get().is_some() {
            return Err(cannot_fork_shared());
        }
        let mut sites = self.0.sites();
        sites.held.values_mut().for_each(|held| held.forked = true);
        sites.held.keys().filter_map(|&slab| self.0.discards(slab)).for_each(Discards::freeze);
        sites.retire_warm();
        Ok(Box::new(self.clone()))
    }

    fn prepare_share(&self) -> Result<Box<dyn Heir>> {
        let sites = self.0.sites();
        if !sites.held.is_empty() {
            return Err(cannot_share("already has slabs"));
        }
        if self.0.window.get().is_none() {
            let window = Zeroed::new(MAX_SHARED_SLABS as usize * SLAB_BYTES, AtFork::Shared);
            let window = window.map_err(cannot_grow)?;
            // SAFETY: the advice leaves the contents alone.
            unsafe { advise(window.as_ptr() as usize, window.len(), libc::MADV_DONTDUMP) };
            let _ = self.0.window.set(window);
        }
        Ok(Box::new(self.clone()))
    }

    fn discard(&self, first: Slot, pages: u32) {
        if let Some(discards) = self.0.discards(first.slab()) {
            discards.mark(first.index()..first.index().saturating_add(pages));
        }
    }

    fn stock_up(&self) -> Option<FreshSlab> {
        let mut sites = self.0.sites();
        if sites.warm.len() >= MAX_WARM_SLABS || self.0.window.get().is_some() {
            return None;
        }
        let mapping = sites.fresh().ok()?;
        let slab = FreshSlab::at(mapping.as_ptr() as usize);
        sites.warm.push_back(mapping);
        Some(slab)
    }
}

impl Heir for Embedded {
    fn inherit(self: Box<Self>) -> Result<Connection> {
        Ok(self.connection())
    }
}

impl Slabs {
    fn sites(&self) -> MutexGuard<'_, Sites> {
        self.sites.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn discards(&self, slab: SlabId) -> Option<&Discards> {
        Some(self.entries.get(slab)?.discards.get()?)
    }

    /// Takes one step in giving memory back, and says how soon the next is due.
    #[cold]
    fn sweep(&self, now: Instant) -> Duration {
        let Ok(mut sites) = self.sites.try_lock() else { return SWEEP_PERIOD };
        if let Some(slab) = sites.to_trim.pop() {
            if let Some((held, discards)) = sites.held.get(&slab).zip(self.discards(slab)) {
                // SAFETY: the lock keeps the slab in its place.
                unsafe { discards.remove(held.mapping.as_ptr() as usize) };
            }
        } else if sites.swept_at.is_none_or(|at| now - at >= SWEEP_PERIOD) {
            sites.swept_at = Some(now);
            if !std::mem::take(&mut sites.grew) {
                sites.retire_warm();
            }
            let is_due = |&slab: &SlabId| self.discards(slab).is_some_and(Discards::age);
            sites.to_trim = sites.held.keys().copied().filter(is_due).collect();
        }
        if sites.to_trim.is_empty() { SWEEP_PERIOD } else { TRIM_PAUSE }
    }

    fn address(&self, request: &Request) -> Option<*mut u8> {
        let offset = request.first.index() as usize * PAGE_BYTES;
        let base = match self.window.get() {
            Some(window) => in_window(window, request.first.slab())? as *mut u8,
            // Acquire: pairs with the Release in `allocate`.
            None => self.entries.get(request.first.slab())?.address.load(Ordering::Acquire),
        };
        (!base.is_null() && request.is_valid()).then(|| base.wrapping_add(offset))
    }
}

impl Sites {
    fn obtain(&mut self) -> io::Result<Mapping> {
        self.grew = true;
        if let Some(mapping) = self.warm.pop_front() {
            return Ok(mapping);
        }
        let mapping = self.fresh()?;
        FreshSlab::at(mapping.as_ptr() as usize).populate();
        Ok(mapping)
    }

    fn fresh(&mut self) -> io::Result<Mapping> {
        let mapping = self.vacant.pop().map_or_else(Mapping::reserve, Ok)?;
        if let Err(error) = mapping.back_shared() {
            self.retire(mapping);
            return Err(error);
        }
        Ok(mapping)
    }

    fn retire_warm(&mut self) {
        while let Some(mapping) = self.warm.pop_back() {
            self.retire(mapping);
        }
    }

    fn retire(&mut self, mapping: Mapping) {
        // On failure the memory stays until the address is used again.
        let _ = mapping.vacate();
        self.vacant.push(mapping);
    }
}

fn in_window(window: &[AtomicU8], slab: SlabId) -> Option<usize> {
    window
        .get(slab.0 as usize * SLAB_BYTES..)
        .filter(|it| !it.is_empty())
        .map(|it| it.as_ptr() as usize)
}

fn cannot_grow(error: io::Error) -> Error {
    let cause = format!("the embedded store cannot grow: {error}");
    Error::new(ErrorKind::Full, cause, "raise `ulimit -v`, or name a store with --server")
}

struct EmbeddedLane {
    slabs: Arc<Slabs>,
    done: Vec<Completion>,
    sweep_at: Instant,
}

impl Lane for EmbeddedLane {
    fn allocate(&mut self, slab: SlabId) -> Result<()> {
        let mut sites = self.slabs.sites();
        if let Some(window) = self.slabs.window.get() {
            let start = in_window(window, slab).ok_or_else(|| slab.unavailable())?;
            FreshSlab::at(start).populate();
            return Ok(());
        }
        if slab.0 >= MAX_SLABS || sites.held.contains_key(&slab) {
            return Err(slab.unavailable());
        }
        let mapping = sites.obtain().map_err(cannot_grow)?;
        let entry = self.slabs.entries.entry(slab);
        entry.discards.get_or_init(Box::default).reset();
        entry.address.store(mapping.as_ptr(), Ordering::Release);
        sites.held.insert(slab, Held { mapping, forked: false });
        Ok(())
    }

    fn release(&mut self, slab: SlabId) {
        if let Some(start) = self.slabs.window.get().and_then(|window| in_window(window, slab)) {
            // SAFETY: the range is the slab's, whose contents nobody wants any more.
            unsafe { advise(start, SLAB_BYTES, libc::MADV_REMOVE) };
        }
        let mut sites = self.slabs.sites();
        let Some(Held { mapping, forked }) = sites.held.remove(&slab) else { return };
        self.slabs.entries.entry(slab).address.store(ptr::null_mut(), Ordering::Release);
        if !forked && sites.warm.len() < MAX_WARM_SLABS {
            sites.warm.push_front(mapping);
        } else {
            sites.retire(mapping);
        }
    }

    unsafe fn submit(&mut self, request: Request) {
        let result = self.slabs.address(&request).ok_or_else(|| request.misplaced()).map(|slot| {
            let (from, to) = match request.op {
                Op::Read => (slot, request.buffer),
                Op::Write => {
                    let slots = request.first.index()..request.first.index() + request.pages;
                    let discards = self.slabs.discards(request.first.slab());
                    if discards.is_some_and(|discards| discards.begin_write(slots)) {
                        drop(self.slabs.sites());
                    }
                    (request.buffer, slot)
                }
            };
            // SAFETY: the caller lends the buffer, and the run lies within a slab's range, which
            // is always readable, and writable while the slab is held.
            unsafe { ptr::copy_nonoverlapping(from, to, request.bytes()) };
        });
        self.done.push(Completion { tag: request.tag, result });
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        if self.done.is_empty()
            && let now = Instant::now()
            && now >= self.sweep_at
        {
            self.sweep_at = now + self.slabs.sweep(now);
        }
        done.append(&mut self.done);
        Ok(())
    }

    fn address_of(&self, first: Slot) -> Option<*const u8> {
        let request = Request { tag: 0, op: Op::Read, first, pages: 1, buffer: ptr::null_mut() };
        self.slabs.address(&request).map(<*mut u8>::cast_const)
    }

    fn arm(&mut self, _: &mut Vec<(RawFd, i16)>) -> Duration {
        if self.done.is_empty() {
            self.sweep_at.saturating_duration_since(Instant::now())
        } else {
            Duration::ZERO
        }
    }
}
