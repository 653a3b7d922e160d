//! A part of the cache: a circular log of items, and its index.
//!
//! New items go to the head of the log and overwrite the oldest, so eviction reads nothing. An item that
//! fits a page never crosses into the next, and so costs one fetch.

use crate::index::Index;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const PAGE_BYTES: usize = 4096;
const HEADER_BYTES: usize = size_of::<Header>();

/// What comes before an item's key and value.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    /// Changes whenever the value does.
    pub version: u64,
    pub flags: u32,
    /// In seconds of Unix time. Zero is never.
    pub expires: u32,
    key_bytes: u32,
    value_bytes: u32,
}

pub struct Item<'a> {
    pub header: Header,
    pub value: &'a [u8],
    slot: usize,
    key: &'a [u8],
}

pub struct Shard {
    pub index: Index,
    log: &'static mut [u8],
    /// The bytes that the log has gone through since the start.
    head: u64,
    last_version: u64,
}

/// The room that an item takes in the log.
pub fn footprint(key: &[u8], value_bytes: usize) -> usize {
    (HEADER_BYTES + key.len() + value_bytes).next_multiple_of(8)
}

impl Shard {
    /// Memory costs nothing until it is written.
    pub fn new(bytes: usize) -> Self {
        let bytes = bytes / PAGE_BYTES * PAGE_BYTES;
        let memory = vec![0; bytes + PAGE_BYTES].leak();
        let start = memory.as_ptr().align_offset(PAGE_BYTES);
        Self { index: Index::new(), log: &mut memory[start..][..bytes], head: 0, last_version: 0 }
    }

    fn capacity(&self) -> u64 {
        self.log.len() as u64
    }

    fn offset(&self, position: u64) -> usize {
        usize::try_from(position % self.capacity()).expect("it lies in the log")
    }

    /// The slot and the offset of each item that may have this hash, and has not been overwritten.
    fn candidates(&self, hash: u64) -> impl Iterator<Item = (usize, usize)> {
        self.index.candidates(hash).filter_map(|slot| {
            let age = self.index.age(slot, self.head);
            (age <= self.capacity()).then(|| (slot, self.offset(self.head - age)))
        })
    }

    /// Where the item with this hash most likely is.
    pub fn address_of(&self, hash: u64) -> Option<*const u8> {
        self.candidates(hash).next().map(|(_, offset)| &raw const self.log[offset])
    }

    /// Where a new item of this footprint would go.
    pub fn next_address(&self, bytes: usize) -> *const u8 {
        &raw const self.log[self.offset(self.next_position(bytes))]
    }

    fn next_position(&self, bytes: usize) -> u64 {
        let unit = if bytes <= PAGE_BYTES { PAGE_BYTES as u64 } else { self.capacity() };
        let crosses = self.head % unit + bytes as u64 > unit;
        if crosses { self.head.next_multiple_of(unit) } else { self.head }
    }

    /// The item of `key`, even if it has expired.
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<Item<'_>> {
        let items = self.candidates(hash).map(|(slot, offset)| {
            let (header, rest) = Header::read_from_prefix(&self.log[offset..]).expect("an item");
            let (key, rest) = rest.split_at(header.key_bytes as usize);
            Item { header, value: &rest[..header.value_bytes as usize], slot, key }
        });
        { items }.find(|item| item.key == key)
    }

    pub fn remove(&mut self, hash: u64, key: &[u8]) {
        if let Some(Item { slot, .. }) = self.find(hash, key) {
            self.index.remove(slot);
        }
    }

    pub fn set_expiry(&mut self, hash: u64, key: &[u8], expires: u32) {
        if let Some(Item { header, slot, .. }) = self.find(hash, key) {
            let offset = self.offset(self.head - self.index.age(slot, self.head));
            self.log[offset..][..HEADER_BYTES]
                .copy_from_slice(Header { expires, ..header }.as_bytes());
        }
    }

    pub fn put(&mut self, hash: u64, key: &[u8], flags: u32, expires: u32, value: &[u8]) {
        let bytes = footprint(key, value.len());
        let old = self.find(hash, key).map(|item| {
            (item.slot, self.index.age(item.slot, self.head), footprint(key, item.value.len()))
        });
        let position = match old {
            // An older place would be overwritten too soon.
            Some((_, age, room)) if bytes <= room && age < self.capacity() / 2 => self.head - age,
            _ => {
                old.inspect(|&(slot, ..)| self.index.remove(slot));
                self.append(hash, bytes)
            }
        };
        self.last_version += 1;
        let [key_bytes, value_bytes] = [key, value].map(|it| it.len().try_into().expect("a limit"));
        let header = Header { version: self.last_version, flags, expires, key_bytes, value_bytes };
        let mut offset = self.offset(position);
        for part in [header.as_bytes(), key, value] {
            self.log[offset..][..part.len()].copy_from_slice(part);
            offset += part.len();
        }
    }

    fn append(&mut self, hash: u64, bytes: usize) -> u64 {
        let (position, lap) = (self.next_position(bytes), self.head / self.capacity());
        self.head = position + bytes as u64;
        // Once a lap, so that no entry grows older than its bits can tell.
        if self.index.is_crowded() || self.head / self.capacity() != lap {
            self.index.rebuild(self.head, self.capacity());
        }
        self.index.insert(hash, position);
        position
    }

    /// How many items there are, expired ones included.
    pub fn count(&self) -> usize {
        self.index.live(self.head, self.capacity()).count()
    }
}
