//! The embedded store: slabs in this process's own shared memory.
//!
//! Each slab is one shared anonymous mapping, so `fork` and unmapping count its holders and no
//! descriptor is needed. An address that once held a slab stays readable for good, which lets a
//! request run as a bare copy with no lock, even when it races with a release.

use crate::interface::{cannot_fork_shared, cannot_share};
use crate::mapping::{Mapping, advise};
use crate::populate::FreshSlab;
use crate::table::SlabTable;
use crate::zeroed::{AtFork, Zeroed};
use crate::{Completion, Connection, Error, ErrorKind, Heir, Lane, LaneKind, Op, Request, Result};
use crate::{MAX_SHARED_SLABS, MAX_SLABS, PAGE_BYTES, SLAB_BYTES, SlabId, Slot, Store};
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicPtr, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;
use std::{io, ptr};

/// Slabs that have memory and no holder, to spare the next allocations their first touch.
const MAX_WARM_SLABS: usize = 4;
const IDLE_SLEEP: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Sites {
    held: BTreeMap<SlabId, Held>,
    /// The one that has been ready the longest is first.
    warm: VecDeque<Mapping>,
    vacant: Vec<Mapping>,
}

struct Held {
    mapping: Mapping,
    /// Whether another process may hold the same memory.
    forked: bool,
}

struct Slabs {
    addresses: SlabTable<AtomicPtr<u8>>,
    sites: Mutex<Sites>,
    /// In a shared store, one range with a fixed place for every slab.
    window: OnceLock<Zeroed<AtomicU8>>,
}

#[derive(Clone)]
struct Embedded(Arc<Slabs>);

pub(crate) fn connect() -> Connection {
    let slabs =
        Slabs { addresses: SlabTable::new(), sites: Mutex::default(), window: OnceLock::new() };
    Embedded(Arc::new(slabs)).connection()
}

impl Embedded {
    fn connection(self) -> Connection {
        Connection { lane: self.lane(), store: Arc::new(self) }
    }

    fn lane(&self) -> Box<dyn Lane> {
        Box::new(EmbeddedLane { slabs: self.0.clone(), done: Vec::new() })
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
        while let Some(mapping) = sites.warm.pop_back() {
            sites.retire(mapping);
        }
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

    fn address(&self, request: &Request) -> Option<*mut u8> {
        let offset = request.first.index() as usize * PAGE_BYTES;
        let base = match self.window.get() {
            Some(window) => in_window(window, request.first.slab())? as *mut u8,
            // Acquire: pairs with the Release in `allocate`.
            None => self.addresses.get(request.first.slab())?.load(Ordering::Acquire),
        };
        (!base.is_null() && request.is_valid()).then(|| base.wrapping_add(offset))
    }
}

impl Sites {
    fn obtain(&mut self) -> io::Result<Mapping> {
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
        self.slabs.addresses.entry(slab).store(mapping.as_ptr(), Ordering::Release);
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
        self.slabs.addresses.entry(slab).store(ptr::null_mut(), Ordering::Release);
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
                Op::Write => (request.buffer, slot),
            };
            // SAFETY: the caller lends the buffer, and the run lies within a slab's range, which
            // is always readable, and writable while the slab is held.
            unsafe { ptr::copy_nonoverlapping(from, to, request.bytes()) };
        });
        self.done.push(Completion { tag: request.tag, result });
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        done.append(&mut self.done);
        Ok(())
    }

    fn address_of(&self, first: Slot) -> Option<*const u8> {
        let request = Request { tag: 0, op: Op::Read, first, pages: 1, buffer: ptr::null_mut() };
        self.slabs.address(&request).map(<*mut u8>::cast_const)
    }

    fn arm(&mut self, _: &mut Vec<(RawFd, i16)>) -> Duration {
        if self.done.is_empty() { IDLE_SLEEP } else { Duration::ZERO }
    }
}
