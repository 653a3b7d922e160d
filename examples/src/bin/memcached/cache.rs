//! The items, in shards that each have a lock. All of the server's hints are here.
//!
//! A hint may switch green threads, so none that can is made under a lock. Hints are harmless on any
//! address: if the item moves meanwhile, the access only traps.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};
use std::time::SystemTime;

use crate::index::Index;
use crate::shard::{Item, Shard, footprint};
use farmem_hints::hint_fault;

const SHARDS: u8 = 16;

/// Unix time, in seconds.
pub fn now() -> u32 {
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    time.as_secs().try_into().unwrap_or(u32::MAX)
}

#[repr(align(128))]
struct Locked(Mutex<Shard>);

impl Locked {
    fn lock(&self) -> MutexGuard<'_, Shard> {
        self.0.lock().expect("no command panics")
    }
}

pub struct Cache {
    shards: Vec<Locked>,
    hasher: RandomState,
    hints: bool,
    block: bool,
    /// When everything is to be dropped, or zero.
    flush_at: AtomicU32,
    pub memory_bytes: usize,
    pub started: u32,
}

/// One key's place in the cache, locked.
pub struct Entry<'a> {
    shard: MutexGuard<'a, Shard>,
    hash: u64,
    key: &'a [u8],
    hints: bool,
}

impl Cache {
    pub fn new(memory_bytes: usize, hints: bool, block: bool) -> Self {
        let shard = |_| Locked(Mutex::new(Shard::new(memory_bytes / usize::from(SHARDS))));
        let (shards, hasher) = ((0..SHARDS).map(shard).collect(), RandomState::new());
        Self { shards, hasher, hints, block, flush_at: 0.into(), memory_bytes, started: now() }
    }

    fn shard_of(&self, hash: u64) -> MutexGuard<'_, Shard> {
        let shard = self.shards[usize::from(hash.to_le_bytes()[0] % SHARDS)].lock();
        if self.hints {
            hint_fault!(shard.index.home(hash), block = true);
        }
        shard
    }

    /// Fetches the items of `keys` together, and appends the hash of each key for [`Cache::fetched`].
    pub fn fetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>, hashes: &mut VecDeque<u64>) {
        hashes.extend(keys.map(|key| self.hasher.hash_one(key)));
        if self.hints && !self.block {
            let items = hashes.iter().filter_map(|&hash| self.shard_of(hash).address_of(hash));
            farmem_green::hint_all(&Vec::from_iter(items));
        }
    }

    /// Locks the item of a key that has been fetched.
    pub fn fetched<'a>(&'a self, key: &'a [u8], hash: u64) -> Entry<'a> {
        self.flush_if_due();
        if self.block {
            let item = self.shard_of(hash).address_of(hash);
            item.inspect(|&item| hint_fault!(item, block = true));
        }
        Entry { shard: self.shard_of(hash), hash, key, hints: self.hints }
    }

    /// Fetches and locks the item of `key`. To change it, give the size of the value to come.
    pub fn entry<'a>(&'a self, key: &'a [u8], new_bytes: Option<usize>) -> Entry<'a> {
        let hash = self.hasher.hash_one(key);
        if self.hints {
            let shard = self.shard_of(hash);
            let (item, bytes) = (shard.address_of(hash), new_bytes.map(|it| footprint(key, it)));
            let room = bytes.map(|bytes| (shard.next_address(bytes), bytes));
            drop(shard);
            if let Some(item) = item {
                hint_fault!(item, mut = new_bytes.is_some(), block = self.block);
            }
            if let Some((room, bytes)) = room {
                hint_fault!(room, size = bytes, mut = true, block = self.block);
            }
        }
        self.fetched(key, hash)
    }

    /// Drops every item at this time, which may have passed.
    pub fn flush_at(&self, time: u32) {
        self.flush_at.store(time.max(1), Relaxed);
        self.flush_if_due();
    }

    fn flush_if_due(&self) {
        let is_due =
            || self.flush_at.load(Relaxed).checked_sub(1).is_some_and(|before| before < now());
        if is_due() {
            let mut shards: Vec<_> = self.shards.iter().map(Locked::lock).collect();
            if is_due() {
                shards.iter_mut().for_each(|shard| shard.index = Index::new());
                self.flush_at.store(0, Relaxed);
            }
        }
    }

    pub fn count(&self) -> usize {
        self.flush_if_due();
        self.shards.iter().map(|shard| shard.lock().count()).sum()
    }
}

impl Entry<'_> {
    pub fn get(&self) -> Option<Item<'_>> {
        let item = self.shard.find(self.hash, self.key)?;
        if self.hints {
            // A value of several pages comes in with one read.
            hint_fault!(item.value, block = true);
        }
        (item.header.expires == 0 || item.header.expires > now()).then_some(item)
    }

    pub fn put(&mut self, flags: u32, expires: u32, value: &[u8]) {
        self.shard.put(self.hash, self.key, flags, expires, value);
    }

    pub fn set_expiry(&mut self, expires: u32) {
        self.shard.set_expiry(self.hash, self.key, expires);
    }

    pub fn remove(&mut self) {
        self.shard.remove(self.hash, self.key);
    }
}
