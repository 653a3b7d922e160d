//! What the client knows about each slab: where its copies are, and how to check its pages.
//!
//! Records are made of atomics and are never freed, so a read that races with a release sees at
//! worst another slab under the same number. The serial number tells the two apart.

#![forbid(unsafe_code)]

use super::MAX_REPLICAS;
use crate::table::SlabTable;
use crate::zeroed::{AtFork, Zeroed};
use crate::{Error, ErrorKind, MAX_SHARED_SLABS, Result, SLAB_SLOTS, SlabId};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use zerocopy::FromZeros;

/// Each copy may be in the middle of its replacement.
pub(super) const MAX_COPIES: usize = 2 * MAX_REPLICAS as usize;
pub(super) const SLOTS: usize = SLAB_SLOTS as usize;
/// Records in one mapping.
const GROUP_SLABS: u32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Takes writes, but still lacks older pages.
    Filling = 1,
    Ready = 2,
    /// Complete, but returned a bad page or may be stale. It serves until it is replaced.
    Suspect = 3,
}

/// One slab on one server: 54 bits of handle, 8 of server and 2 of state. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Copy(u64);

impl Copy {
    pub fn new(handle: u64, server: usize, state: State) -> Self {
        Self(handle << 10 | (server as u64) << 2 | state as u64)
    }

    pub fn handle(self) -> u64 {
        self.0 >> 10
    }

    pub fn server(self) -> usize {
        (self.0 >> 2 & 0xff) as usize
    }

    pub fn is(self, state: State) -> bool {
        self.0 & 3 == state as u64
    }

    pub fn is_complete(self) -> bool {
        !self.is(State::Filling)
    }

    fn with(self, state: State) -> Self {
        Self(self.0 & !3 | state as u64)
    }
}

/// A few copies of one slab.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Copies([Copy; MAX_COPIES]);

impl Copies {
    pub fn iter(self) -> impl Iterator<Item = Copy> + Clone {
        self.0.into_iter().filter(|copy| copy.0 != 0)
    }

    #[must_use]
    pub fn retain(self, keep: impl Fn(Copy) -> bool) -> Self {
        Self(self.0.map(|copy| if copy.0 != 0 && keep(copy) { copy } else { Copy(0) }))
    }

    /// Whether `copy` is among them, in any state.
    pub fn contains(self, copy: Copy) -> bool {
        self.iter().any(|member| member.handle() == copy.handle())
    }

    /// Adds `copy`, if there is room.
    pub fn insert(&mut self, copy: Copy) {
        if let Some(vacancy) = self.0.iter_mut().find(|member| member.0 == 0) {
            *vacancy = copy;
        }
    }

    pub fn count(self) -> usize {
        self.iter().count()
    }
}

#[derive(FromZeros)]
#[repr(C)]
pub(super) struct Slab {
    /// Zero while the number is not in use.
    serial: AtomicU64,
    copies: [AtomicU64; MAX_COPIES],
    places: [AtomicU64; MAX_COPIES],
    /// Whether only draining servers have it, and no other can take it.
    pub stranded: AtomicBool,
    /// Whether the record has ever been used, and so takes memory.
    is_touched: AtomicBool,
    /// For each slot, a [`super::guard::Stamp`].
    pub stamps: [AtomicU32; SLOTS],
    /// For each slot, a checksum in two words or a tag in four. Unused planes are never touched.
    pub checks: [[AtomicU32; SLOTS]; 4],
}

impl Slab {
    pub fn serial(&self) -> u64 {
        self.serial.load(SeqCst)
    }

    /// Puts the record to use, with every slot unwritten.
    pub fn begin(&self, serial: u64) {
        self.stamps.iter().for_each(|stamp| stamp.store(0, Relaxed));
        self.stranded.store(false, SeqCst);
        self.serial.store(serial, SeqCst);
    }

    pub fn end(&self) {
        self.serial.store(0, SeqCst);
    }

    /// All copies on record, with those of lost sessions.
    pub fn copies(&self) -> Copies {
        Copies(std::array::from_fn(|position| Copy(self.copies[position].load(SeqCst))))
    }

    fn position(&self, copy: Copy) -> Option<usize> {
        self.copies.iter().position(|word| Copy(word.load(SeqCst)).handle() == copy.handle())
    }

    /// Where the transport put `copy`, if it is still on record.
    pub fn place(&self, copy: Copy) -> Option<u64> {
        let position = self.position(copy)?;
        let place = self.places[position].load(SeqCst);
        (Copy(self.copies[position].load(SeqCst)).handle() == copy.handle()).then_some(place)
    }

    /// Needs the layout lock.
    pub fn add(&self, copy: Copy, place: u64) -> bool {
        let Some(position) = self.position(Copy(0)) else { return false };
        self.places[position].store(place, SeqCst);
        self.copies[position].store(copy.0, SeqCst);
        true
    }

    /// Needs the layout lock.
    pub fn remove(&self, copy: Copy) -> Option<u64> {
        let position = self.position(copy)?;
        self.copies[position].store(0, SeqCst);
        Some(self.places[position].load(SeqCst))
    }

    pub fn change(&self, copy: Copy, from: State, to: State) -> bool {
        let (from, to) = (copy.with(from).0, copy.with(to).0);
        self.copies.iter().any(|word| word.compare_exchange(from, to, SeqCst, SeqCst).is_ok())
    }
}

/// The records of all slab numbers.
pub(super) struct Slabs {
    groups: SlabTable<OnceLock<Zeroed<Slab>>>,
    /// Replaces `groups` in a store that several processes share.
    shared: OnceLock<Zeroed<Slab>>,
    /// One more than the highest number ever used.
    end: AtomicU32,
    touched: AtomicU32,
}

impl Slabs {
    pub fn new() -> Self {
        let (end, touched) = Default::default();
        Self { groups: SlabTable::new(), shared: OnceLock::new(), end, touched }
    }

    /// Moves the records, of which there must be none yet, to memory that forks share.
    pub fn share(&self) -> Result<()> {
        if !self.is_shared() {
            if self.end() > 0 {
                return Err(crate::interface::cannot_share("already has slabs"));
            }
            let records = Zeroed::new(MAX_SHARED_SLABS as usize, AtFork::Shared);
            let _ = self.shared.set(records.map_err(no_memory)?);
        }
        Ok(())
    }

    pub fn is_shared(&self) -> bool {
        self.shared.get().is_some()
    }

    pub fn end(&self) -> u32 {
        self.end.load(SeqCst)
    }

    /// The memory that the records take, if each slot has so many bytes of checksum or tag.
    pub fn bytes(&self, check_bytes: usize) -> usize {
        self.touched.load(Relaxed) as usize * (SLOTS * (size_of::<u32>() + check_bytes) + 2048)
    }

    fn record(&self, id: SlabId) -> Option<&Slab> {
        if let Some(shared) = self.shared.get() {
            return shared.get(id.0 as usize);
        }
        self.groups.get(SlabId(id.0 / GROUP_SLABS))?.get()?.get((id.0 % GROUP_SLABS) as usize)
    }

    /// The slab under a number in use, and its serial number.
    pub fn held(&self, id: SlabId) -> Option<(&Slab, u64)> {
        self.record(id).map(|slab| (slab, slab.serial())).filter(|&(_, serial)| serial != 0)
    }

    /// The slab under `id`, unless it has been released since it had `serial`.
    pub fn still(&self, id: SlabId, serial: u64) -> Option<&Slab> {
        self.record(id).filter(|slab| slab.serial() == serial)
    }

    /// The record for a number that is about to be used.
    pub fn vacancy(&self, id: SlabId) -> Result<&Slab> {
        if self.record(id).is_none() && id.0 < crate::MAX_SLABS {
            let group = Zeroed::new(GROUP_SLABS as usize, AtFork::Copied).map_err(no_memory)?;
            let _ = self.groups.entry(SlabId(id.0 / GROUP_SLABS)).set(group);
        }
        let slab = self.record(id).filter(|slab| slab.serial() == 0);
        let slab = slab.ok_or_else(|| id.unavailable())?;
        self.end.fetch_max(id.0 + 1, SeqCst);
        self.touched.fetch_add((!slab.is_touched.swap(true, Relaxed)).into(), Relaxed);
        Ok(slab)
    }
}

pub(super) fn no_memory(error: std::io::Error) -> Error {
    let cause = format!("cannot map the records of far memory: {error}");
    Error::new(ErrorKind::Full, cause, "raise `ulimit -v`")
}
