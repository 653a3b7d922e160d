//! A ring of items with one producer, which never waits, and any number of consumers.
//!
//! Items are numbered from 1. Item `n` has header `n % headers`, whose first word holds `n`.
//!
//! ```text
//! PRODUCED ──────a consumer────► CONSUMED
//!     └───────────► free ◄──────────┘   by the producer, oldest first, when it needs the room
//! ```
//!
//! - **Never jams.** The producer frees the oldest item whether it was consumed or not.
//! - **Never torn.** The producer frees an item before it reuses its header or its data. A
//!   consumer copies, and then checks that the first word still names the item. Numbers never
//!   repeat, and headers lie apart from data, so no value can pass for a header.
//! - **No shared head.** Each consumer has a [`Head`] of its own. Requests run in the order that
//!   they were parsed, so the item there is usually the one wanted. If not, a chain of the items
//!   with a similar hash, newest first, gives the answer without a scan.
//! - **No contention on a key.** A consumer marks an item by storing `n` in another word, which
//!   unlike a CAS does not wait for the producer's cache. Any number may take the same item. A
//!   late mark can only make a later item count as unconsumed.

#![expect(clippy::cast_possible_truncation, reason = "positions are masked; lengths fit 32 bits")]

use super::changes::Changes;
use super::{AtomicU64, fence};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const FREE: u64 = 0;

// The words of a header, which fills one cache line.
const NUMBER: usize = 0;
const HASH: usize = 1;
const TIME: usize = 2;
const ADDRESS: usize = 3;
const START: usize = 4;
const LENGTHS: usize = 5;
const OLDER: usize = 6;
const CONSUMED: usize = 7;
const HEADER_WORDS: usize = 8;

/// The size of a zone. Both counts are powers of two.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// The most items.
    pub headers: usize,
    /// Words for keys and values.
    pub data_words: usize,
}

impl Geometry {
    /// The words that the zone takes: headers, then the starts of the chains, then data.
    pub fn words(self) -> usize {
        self.headers * (HEADER_WORDS + 1) + self.data_words
    }

    /// Whether an item is small enough to leave room for another.
    pub fn admits(self, key_bytes: usize, value_bytes: usize) -> bool {
        key_bytes.div_ceil(8) + value_bytes.div_ceil(8) <= self.data_words / 2
    }
}

/// What an item is a copy of.
#[derive(Clone, Copy, Debug)]
pub struct Label {
    /// The hash of its key.
    pub hash: u64,
    /// When it was looked up.
    pub time: u64,
    /// Where its value lies in far memory.
    pub address: u64,
}

/// A consumer's own head: the item after the last that it took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head(u64);

/// The shared part.
pub struct Zone<W> {
    words: W,
    geometry: Geometry,
}

impl<W: AsRef<[AtomicU64]>> Zone<W> {
    /// An empty zone in `words`, which are all zero.
    pub fn new(words: W, geometry: Geometry) -> Self {
        assert!(geometry.headers.is_power_of_two() && geometry.data_words.is_power_of_two());
        assert!(words.as_ref().len() >= geometry.words());
        Self { words, geometry }
    }

    /// Its size.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn header(&self, number: u64) -> &[AtomicU64] {
        let index = number as usize & (self.geometry.headers - 1);
        &self.words.as_ref()[index * HEADER_WORDS..][..HEADER_WORDS]
    }

    fn chain(&self, hash: u64) -> &AtomicU64 {
        let headers = self.geometry.headers;
        &self.words.as_ref()[headers * HEADER_WORDS + (hash as usize & (headers - 1))]
    }

    /// The words of an item, which never wraps around.
    fn data(&self, start: u64, key_bytes: usize) -> (&[AtomicU64], &[AtomicU64]) {
        let Geometry { headers, data_words } = self.geometry;
        let data = &self.words.as_ref()[headers * (HEADER_WORDS + 1)..];
        data[start as usize & (data_words - 1)..].split_at(key_bytes.div_ceil(8))
    }

    /// Returns the length of the fresh value of `key`, and copies the value if it fits.
    /// Without one, `destination` may still have been written to. Never waits.
    pub fn check_and_return(
        &self,
        head: &mut Head,
        changes: &Changes,
        (key, hash): (&[u8], u64),
        destination: &mut [u8],
    ) -> Option<usize> {
        let mut take = |number| self.take(number, changes, (key, hash), destination);
        if let Some(length) = take(head.0 + 1) {
            head.0 += 1;
            return Some(length);
        }
        // Acquire: pairs with the Release on the chain in `produce`.
        let mut number = self.chain(hash).load(Acquire);
        while number != 0 {
            if let Some(length) = take(number) {
                head.0 = number;
                return Some(length);
            }
            let older = self.header(number)[OLDER].load(Relaxed);
            // Once one item is gone, so are all older ones.
            self.still_there(number)?;
            number = older;
        }
        None
    }

    #[inline]
    fn take(
        &self,
        number: u64,
        changes: &Changes,
        (key, hash): (&[u8], u64),
        destination: &mut [u8],
    ) -> Option<usize> {
        let header = self.header(number);
        // Acquire: pairs with the Release on the number in `produce`.
        if header[NUMBER].load(Acquire) != number || header[HASH].load(Relaxed) != hash {
            return None;
        }
        let [time, address, start, lengths] =
            [TIME, ADDRESS, START, LENGTHS].map(|word| header[word].load(Relaxed));
        self.still_there(number)?;
        let (key_bytes, length) = ((lengths >> 32) as usize, lengths as u32 as usize);
        if key_bytes != key.len() || !changes.is_fresh(Label { hash, time, address }, length) {
            return None;
        }
        let (key_words, value_words) = self.data(start, key_bytes);
        if !equals(key_words, key) {
            return None;
        }
        let fits = destination.get_mut(..length).map(|bytes| load(value_words, bytes)).is_some();
        self.still_there(number)?;
        if fits {
            header[CONSUMED].store(number, Relaxed);
        }
        Some(length)
    }

    /// Confirms that everything read from the item so far was really the item's.
    #[inline]
    fn still_there(&self, number: u64) -> Option<()> {
        // Acquire: pairs with the fence in `produce`. Having seen any word of a later item, we
        // also see that this one was freed.
        fence(Acquire);
        (self.header(number)[NUMBER].load(Relaxed) == number).then_some(())
    }
}

/// The producer's own part.
#[derive(Debug, Default)]
pub struct Producer {
    freed: u64,
    produced: u64,
    /// The position after the newest item's data, in words since the beginning.
    data_end: u64,
}

impl Producer {
    /// Adds an item that the geometry admits, and reports the hash of each item that had to go
    /// before anybody consumed it.
    pub fn produce<W: AsRef<[AtomicU64]>>(
        &mut self,
        zone: &Zone<W>,
        label: Label,
        (key, value): (&[u8], &[u8]),
        mut expired: impl FnMut(u64),
    ) {
        assert!(zone.geometry.admits(key.len(), value.len()));
        let capacity = zone.geometry.data_words as u64;
        let words = (key.len().div_ceil(8) + value.len().div_ceil(8)) as u64;
        let wraps = (self.data_end & (capacity - 1)) + words > capacity;
        let start = if wraps { self.data_end.next_multiple_of(capacity) } else { self.data_end };
        self.data_end = start + words;
        self.produced += 1;

        while self.freed + 1 < self.produced {
            let oldest = zone.header(self.freed + 1);
            if self.produced - self.freed <= zone.geometry.headers as u64
                && self.data_end - oldest[START].load(Relaxed) <= capacity
            {
                break;
            }
            self.freed += 1;
            oldest[NUMBER].store(FREE, Relaxed);
            if oldest[CONSUMED].load(Relaxed) != self.freed {
                expired(oldest[HASH].load(Relaxed));
            }
        }
        // Release: pairs with the fence in `still_there`.
        fence(Release);

        let (key_words, value_words) = zone.data(start, key.len());
        store(key_words, key);
        store(value_words, value);
        let (header, chain) = (zone.header(self.produced), zone.chain(label.hash));
        header[HASH].store(label.hash, Relaxed);
        header[TIME].store(label.time, Relaxed);
        header[ADDRESS].store(label.address, Relaxed);
        header[START].store(start, Relaxed);
        header[LENGTHS].store((key.len() as u64) << 32 | value.len() as u64, Relaxed);
        header[OLDER].store(chain.load(Relaxed), Relaxed);
        // Release: pairs with the Acquire in `take`.
        header[NUMBER].store(self.produced, Release);
        // Release: pairs with the Acquire in `check_and_return`.
        chain.store(self.produced, Release);
    }
}

/// The last, partial word of some bytes.
#[inline]
fn padded(rest: &[u8]) -> u64 {
    rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

#[inline]
fn store(words: &[AtomicU64], bytes: &[u8]) {
    let (whole, rest) = bytes.as_chunks();
    words.iter().zip(whole).for_each(|(to, from)| to.store(u64::from_le_bytes(*from), Relaxed));
    if !rest.is_empty() {
        words[whole.len()].store(padded(rest), Relaxed);
    }
}

#[inline]
fn load(words: &[AtomicU64], bytes: &mut [u8]) {
    let (whole, rest) = bytes.as_chunks_mut();
    words.iter().zip(&mut *whole).for_each(|(from, to)| *to = from.load(Relaxed).to_le_bytes());
    if !rest.is_empty() {
        rest.copy_from_slice(&words[whole.len()].load(Relaxed).to_le_bytes()[..rest.len()]);
    }
}

#[inline]
fn equals(words: &[AtomicU64], bytes: &[u8]) -> bool {
    let (whole, rest) = bytes.as_chunks();
    words.iter().zip(whole).all(|(word, chunk)| word.load(Relaxed) == u64::from_le_bytes(*chunk))
        && (rest.is_empty() || words[whole.len()].load(Relaxed) == padded(rest))
}
