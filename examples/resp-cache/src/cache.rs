//! All keys, and the values that fit: a write-back cache with CLOCK eviction.
//!
//! A value gets its far place when it is set. So a full server refuses that one write, and an
//! eviction never lacks room.

use crate::batch::Batch;
use crate::heap::{Heap, footprint};
use crate::leap::Leap;
use farmem_sidecar::{Address, Consumer, FarMemory, Result};
use hashbrown::HashTable;
use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

struct Entry {
    key: Box<[u8]>,
    address: Address,
    length: usize,
    /// The value, while it is cached.
    value: Option<Box<[u8]>>,
    /// Whether far memory lacks the value.
    dirty: bool,
    referenced: bool,
    /// Whether the entry's index is in the clock, where it stays through deletion and reuse.
    in_clock: bool,
}

/// Where a value that is being set will go, and the index of its key's entry.
#[derive(Clone, Copy)]
enum Place {
    Same(usize),
    Moved(usize, Address),
    First(Address),
}

#[derive(Default)]
struct Counters {
    hits: u64,
    misses: u64,
    from_zone: u64,
    from_guess: u64,
    from_batch: u64,
}

/// A map from keys to values, most of which are far.
pub struct Cache {
    far: FarMemory,
    zone: Consumer,
    leap: Option<Leap>,
    pub(crate) batch: Batch,
    heap: Heap,
    hasher: RandomState,
    index: HashTable<usize>,
    entries: Vec<Entry>,
    vacant: Vec<usize>,
    clock: VecDeque<usize>,
    cached_bytes: usize,
    budget_bytes: usize,
    counters: Counters,
}

impl Cache {
    pub(crate) fn new(far: FarMemory, budget_bytes: usize, leap: bool) -> Self {
        Self {
            zone: far.consumer(),
            far,
            leap: leap.then(Leap::default),
            batch: Batch::default(),
            heap: Heap::default(),
            hasher: RandomState::new(),
            index: HashTable::new(),
            entries: Vec::new(),
            vacant: Vec::new(),
            clock: VecDeque::new(),
            cached_bytes: 0,
            budget_bytes,
            counters: Counters::default(),
        }
    }

    pub(crate) fn far(&self) -> &FarMemory {
        &self.far
    }

    pub(crate) fn keys(&self) -> usize {
        self.index.len()
    }

    fn find(&self, key: &[u8]) -> Option<usize> {
        self.index.find(self.hasher.hash_one(key), |&id| *self.entries[id].key == *key).copied()
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.find(key).is_some()
    }

    /// The value of `key`.
    pub fn get(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        let Some(id) = self.find(key) else { return Ok(None) };
        if self.entries[id].value.is_some() {
            self.counters.hits += 1;
            self.entries[id].referenced = true;
        } else {
            self.counters.misses += 1;
            let value = self.fetch(key, id)?;
            self.make_room(value.len())?;
            self.admit(id, value);
        }
        Ok(self.entries[id].value.as_deref())
    }

    /// How many values have been read.
    pub(crate) fn reads(&self) -> u64 {
        self.counters.hits + self.counters.misses
    }

    /// Starts to read the value of `key`, if it is far, for a request that has yet to run.
    pub(crate) fn start_read(&mut self, key: &[u8]) {
        if let Some(id) = self.find(key).filter(|&id| self.entries[id].value.is_none()) {
            self.batch.start(&self.far, id, self.entries[id].address, self.entries[id].length);
        }
    }

    /// Tries the Loading Zone, and then waits for a read.
    fn fetch(&mut self, key: &[u8], id: usize) -> Result<Box<[u8]>> {
        let Entry { address, length, .. } = self.entries[id];
        if let Some(started) = self.batch.take(id) {
            self.counters.from_batch += 1;
            return self.far.wait(started).map(Vec::into);
        }
        let mut value = vec![0; length];
        if self.zone.check_and_return(key, &mut value).is_some() {
            self.counters.from_zone += 1;
            return Ok(value.into());
        }
        let Some(leap) = &mut self.leap else {
            return self.far.fetch_item(key, address, length).map(Vec::into);
        };
        let request = match leap.miss(address, length) {
            Some(guessed) => {
                self.counters.from_guess += 1;
                guessed
            }
            None => {
                let request = self.far.read_item(key, address, length)?;
                leap.guess(&self.far, address, length);
                request
            }
        };
        self.far.wait(request).map(Vec::into)
    }

    /// Sets `key`. After an error it keeps its old value.
    pub fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.make_room(value.len())?;
        let place = self.find_place(key, value.len())?;
        self.store(key, place, value);
        Ok(())
    }

    /// Sets each key to the last value given for it. After an error all keep their old values.
    pub(crate) fn set_all(&mut self, pairs: &[[&[u8]; 2]]) -> Result<()> {
        let latest: BTreeMap<_, _> = pairs.iter().map(|&[key, value]| (key, value)).collect();
        self.make_room(latest.values().map(|value| value.len()).sum())?;
        let mut places = Vec::new();
        let placed = latest.iter().try_for_each(|(key, value)| {
            self.find_place(key, value.len()).map(|place| places.push(place))
        });
        for ((key, value), place) in latest.into_iter().zip(places) {
            match (&placed, place) {
                (Ok(()), _) => self.store(key, place, value),
                (Err(_), Place::Same(_)) => {}
                (Err(_), Place::Moved(_, address) | Place::First(address)) => {
                    self.heap.free(&self.far, address, value.len());
                }
            }
        }
        placed
    }

    fn find_place(&mut self, key: &[u8], length: usize) -> Result<Place> {
        Ok(match self.find(key) {
            Some(id) if footprint(length) == footprint(self.entries[id].length) => Place::Same(id),
            Some(id) => Place::Moved(id, self.heap.allocate(&self.far, length)?),
            None => Place::First(self.heap.allocate(&self.far, length)?),
        })
    }

    fn store(&mut self, key: &[u8], place: Place, value: &[u8]) {
        let id = match place {
            Place::Same(id) => id,
            Place::Moved(id, address) => {
                let entry = &mut self.entries[id];
                self.heap.free(&self.far, entry.address, entry.length);
                entry.address = address;
                id
            }
            Place::First(address) => self.add_entry(key, address),
        };
        self.discard_value(id);
        (self.entries[id].length, self.entries[id].dirty) = (value.len(), true);
        self.admit(id, value.into());
    }

    pub(crate) fn delete(&mut self, key: &[u8]) -> bool {
        let is_it = |&id: &usize| *self.entries[id].key == *key;
        let Ok(found) = self.index.find_entry(self.hasher.hash_one(key), is_it) else {
            return false;
        };
        let (id, _) = found.remove();
        self.discard_value(id);
        let entry = &mut self.entries[id];
        entry.key = Box::default();
        self.heap.free(&self.far, entry.address, entry.length);
        self.vacant.push(id);
        true
    }

    fn add_entry(&mut self, key: &[u8], address: Address) -> usize {
        let id = self.vacant.pop().unwrap_or(self.entries.len());
        let in_clock = self.entries.get(id).is_some_and(|old| old.in_clock);
        let (value, dirty, referenced) = (None, true, false);
        let entry =
            Entry { key: key.into(), address, length: 0, value, dirty, referenced, in_clock };
        match self.entries.get_mut(id) {
            Some(old) => *old = entry,
            None => self.entries.push(entry),
        }
        let hash = |&id: &usize| self.hasher.hash_one(&*self.entries[id].key);
        self.index.insert_unique(hash(&id), id, hash);
        id
    }

    /// Drops both copies of a value that is being replaced or deleted.
    fn discard_value(&mut self, id: usize) {
        self.batch.take(id);
        let entry = &mut self.entries[id];
        self.cached_bytes -= entry.value.take().map_or(0, |value| value.len());
        if !entry.dirty {
            self.far.forget_item(&entry.key);
        }
    }

    fn admit(&mut self, id: usize, value: Box<[u8]>) {
        let entry = &mut self.entries[id];
        self.cached_bytes += value.len();
        entry.value = Some(value);
        if !std::mem::replace(&mut entry.in_clock, true) {
            self.clock.push_back(id);
        }
    }

    /// Evicts until `bytes` more fit, or nothing is left.
    pub(crate) fn make_room(&mut self, bytes: usize) -> Result<()> {
        while self.cached_bytes + bytes > self.budget_bytes
            && let Some(&id) = self.clock.front()
        {
            let entry = &mut self.entries[id];
            if std::mem::take(&mut entry.referenced) {
                self.clock.rotate_left(1);
                continue;
            }
            if let Some(value) = &entry.value {
                if entry.dirty {
                    self.far.write_item(&entry.key, entry.address, value)?;
                    self.leap.iter_mut().for_each(|leap| leap.written(entry.address));
                } else {
                    self.far.drop_item(&entry.key);
                }
                self.cached_bytes -= value.len();
            }
            (entry.value, entry.dirty, entry.in_clock) = (None, false, false);
            self.clock.pop_front();
        }
        Ok(())
    }

    /// The misses whose reads were started before their requests ran.
    pub(crate) fn batched_misses(&self) -> u64 {
        self.counters.from_batch
    }

    /// Named figures, for `INFO`.
    pub fn statistics(&self) -> [(&'static str, u64); 13] {
        let sidecar = self.far.statistics();
        [
            ("keys", self.keys() as u64),
            ("cache_budget_bytes", self.budget_bytes as u64),
            ("cached_bytes", self.cached_bytes as u64),
            ("far_bytes", self.heap.bytes()),
            ("cache_hits", self.counters.hits),
            ("cache_misses", self.counters.misses),
            ("loading_zone_hits", self.counters.from_zone),
            ("leap_hits", self.counters.from_guess),
            ("sidecar_pid", sidecar.sidecar_pid.unwrap_or(0).into()),
            ("keys_requested", sidecar.keys_requested),
            ("prefetched", sidecar.prefetched),
            ("prefetches_expired", sidecar.expired),
            ("unparsable_connections", sidecar.unparsable_connections),
        ]
    }
}
