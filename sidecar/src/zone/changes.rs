//! When each key and page last changed, which tells a stale item from a fresh one.
//!
//! Time is the position in the request ring. The application notes a change here before the call
//! that makes it returns, and an item carries the time at which it was looked up. So the verdict
//! needs nothing from the sidecar, however far that lags. Keys and pages share entries: a
//! collision turns a fresh item away, and never lets a stale one in.

use super::AtomicU64;
use super::ring::Label;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

const PAGE_BYTES: u64 = 4096;

/// The application's record of its own changes. One thread at a time may note them.
///
/// Relaxed order is enough: a reader has to see only the notes that happened before its call.
pub struct Changes {
    times: Box<[AtomicU64]>,
    everything: AtomicU64,
}

impl Changes {
    /// A record with `entries` entries, a power of two.
    pub fn new(entries: usize) -> Self {
        assert!(entries.is_power_of_two());
        let times = (0..entries).map(|_| AtomicU64::new(0)).collect();
        Self { times, everything: AtomicU64::new(0) }
    }

    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "only the low bits count")]
    fn entry(&self, index: u64) -> &AtomicU64 {
        &self.times[index as usize & (self.times.len() - 1)]
    }

    /// Notes that the key with `hash` was bound anew or forgotten at `time`.
    pub fn key_changed(&self, hash: u64, time: u64) {
        self.entry(hash).store(time, Relaxed);
    }

    /// Notes that `length` bytes at `address` were written at `time`.
    pub fn bytes_changed(&self, address: u64, length: usize, time: u64) {
        pages(address, length).for_each(|page| self.entry(page).store(time, Relaxed));
    }

    /// Makes every item from before `time` stale.
    pub fn everything_changed(&self, time: u64) {
        self.everything.fetch_max(time, Relaxed);
    }

    /// Whether nothing has touched the key or the `length` bytes of an item since its lookup.
    #[inline]
    pub fn is_fresh(&self, label: Label, length: usize) -> bool {
        let unchanged = |entry: &AtomicU64| entry.load(Relaxed) <= label.time;
        unchanged(&self.everything)
            && unchanged(self.entry(label.hash))
            && pages(label.address, length).all(|page| unchanged(self.entry(page)))
    }
}

#[inline]
fn pages(address: u64, length: usize) -> Range<u64> {
    address / PAGE_BYTES..(address + length as u64).div_ceil(PAGE_BYTES)
}
