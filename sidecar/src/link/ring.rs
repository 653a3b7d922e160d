//! A ring of byte records between two processes, with one producer and one consumer.
//!
//! Positions count bytes since the beginning and never repeat, so they double as time. The
//! consumer reads records in place and releases them later, which leaves what a dead consumer had
//! not finished for its successor.

#![expect(clippy::cast_possible_truncation, reason = "offsets and lengths are below RING_BYTES")]

use crate::limits::RING_BYTES;
use crate::mapping::Mapping;
use farmem_store::PAGE_BYTES;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

const CAPACITY: u64 = RING_BYTES as u64;
const LENGTH_BYTES: usize = size_of::<u64>();
/// In place of a length: the record is at the start of the ring.
const WRAPPED: u64 = u64::MAX;

#[repr(C, align(128))]
struct Cursor(AtomicU64);

/// A page with the two cursors, then the records.
pub struct Ring(Mapping);

impl Ring {
    pub fn new() -> io::Result<Self> {
        Mapping::shared(PAGE_BYTES + RING_BYTES).map(Self)
    }

    fn cursors(&self) -> &[Cursor; 2] {
        // SAFETY: the first page holds nothing else, and is aligned and zeroed.
        unsafe { &*self.0.as_ptr().cast() }
    }

    fn at(&self, position: u64) -> *mut u8 {
        self.0.as_ptr().wrapping_add(PAGE_BYTES + (position % CAPACITY) as usize)
    }

    /// The end of the last record pushed.
    pub fn tail(&self) -> u64 {
        // Acquire: pairs with the Release in `push`.
        self.cursors()[0].0.load(Ordering::Acquire)
    }

    /// The end of the last record released.
    pub fn head(&self) -> u64 {
        // Acquire: pairs with the Release in `release`.
        self.cursors()[1].0.load(Ordering::Acquire)
    }

    /// Where a record of `length` bytes would start and end.
    fn room(&self, length: usize) -> Option<(u64, u64)> {
        let (tail, size) = (self.tail(), footprint(length));
        let wraps = tail % CAPACITY + size > CAPACITY;
        let start = if wraps { tail.next_multiple_of(CAPACITY) } else { tail };
        (start + size - self.head() <= CAPACITY).then_some((start, start + size))
    }

    pub fn has_room(&self, length: usize) -> bool {
        self.room(length).is_some()
    }

    /// Appends one record made of two parts and returns its end, if there is room.
    ///
    /// # Safety
    /// The caller is the only producer.
    pub unsafe fn push(&self, header: &[u8], body: &[u8]) -> Option<u64> {
        let length = header.len() + body.len();
        let (start, end) = self.room(length)?;
        // SAFETY: the consumer has released everything from the tail to `end`. Positions are
        // multiples of 8, and the record does not cross the end of the ring.
        unsafe {
            self.at(self.tail()).cast::<u64>().write(WRAPPED);
            self.at(start).cast::<u64>().write(length as u64);
            let record = self.at(start).add(LENGTH_BYTES);
            record.copy_from_nonoverlapping(header.as_ptr(), header.len());
            record.add(header.len()).copy_from_nonoverlapping(body.as_ptr(), body.len());
        }
        // Release: pairs with the Acquire in `tail`.
        self.cursors()[0].0.store(end, Ordering::Release);
        Some(end)
    }

    /// The record that follows `position`, and its end.
    ///
    /// # Safety
    /// `position` is the head or the end of an unreleased record. The caller is the only
    /// consumer, and does not release the record while it uses the slice.
    pub unsafe fn after(&self, mut position: u64) -> Option<(&[u8], u64)> {
        if position == self.tail() {
            return None;
        }
        // SAFETY: `push` has published a record or a marker here, and leaves it alone.
        unsafe {
            if self.at(position).cast::<u64>().read() == WRAPPED {
                position = position.next_multiple_of(CAPACITY);
            }
            let length = self.at(position).cast::<u64>().read() as usize;
            assert!(length as u64 <= CAPACITY - position % CAPACITY - LENGTH_BYTES as u64);
            let record = std::slice::from_raw_parts(self.at(position).add(LENGTH_BYTES), length);
            Some((record, position + footprint(length)))
        }
    }

    /// Lets the producer reuse everything before `position`, the end of a record.
    ///
    /// # Safety
    /// The caller is the only consumer, and is done with those records.
    pub unsafe fn release(&self, position: u64) {
        // Release: pairs with the Acquire in `head`.
        self.cursors()[1].0.store(position, Ordering::Release);
    }
}

fn footprint(length: usize) -> u64 {
    (LENGTH_BYTES + length.next_multiple_of(8)) as u64
}
