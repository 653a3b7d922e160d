//! One cuckoo table.

use super::bucket::{Bucket, FIRST_KEY, SLOTS};
use crate::mapping::Mapping;
use std::alloc::{Layout, handle_alloc_error};

const MIN_BUCKETS: usize = 64;
/// Keys that an insertion may displace before the table grows.
const MAX_KICKS: u64 = 128;

/// Maps `hash` onto `0..count` by its high bits.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the result is below `count`")]
pub fn scale(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

#[inline(always)]
fn mix(key: u64, factor: u64) -> u64 {
    (key ^ (key >> 32)).wrapping_mul(factor)
}

/// The keys of a [`super::HostView`] that one core owns.
pub struct Shard {
    memory: Mapping,
    buckets: usize,
    /// Bit `key` is set if that key, which no slot can hold, is in the set.
    pub(super) low_keys: u8,
}

impl Shard {
    pub(super) fn new(keys: usize) -> Self {
        Self::with_buckets((keys + keys / 4).div_ceil(SLOTS).max(MIN_BUCKETS))
    }

    fn with_buckets(buckets: usize) -> Self {
        let layout = Layout::array::<Bucket>(buckets).expect("a table fits the address space");
        let memory = Mapping::private(layout.size()).unwrap_or_else(|_| handle_alloc_error(layout));
        Self { memory, buckets, low_keys: 0 }
    }

    #[inline(always)]
    fn table(&self) -> &[Bucket] {
        // SAFETY: the mapping is ours, aligned and this long, and any bytes make a bucket.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.buckets) }
    }

    fn table_mut(&mut self) -> &mut [Bucket] {
        // SAFETY: as in `table`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.memory.as_ptr().cast(), self.buckets) }
    }

    #[inline(always)]
    fn homes(&self, key: u64) -> [usize; 2] {
        [0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f].map(|by| scale(mix(key, by), self.buckets))
    }

    #[inline(always)]
    pub(super) fn first(&self, key: u64) -> &Bucket {
        &self.table()[self.homes(key)[0]]
    }

    #[inline(always)]
    pub(super) fn second(&self, key: u64) -> &Bucket {
        &self.table()[self.homes(key)[1]]
    }

    /// Sets each of `found` to whether the key at that index is in the shard.
    pub fn find_batch(&self, keys: &[u64], found: &mut [bool]) {
        super::find_batch(|_| self, keys, found);
    }

    /// Adds `key`.
    pub fn insert(&mut self, key: u64) {
        if key < FIRST_KEY {
            self.low_keys |= 1 << key;
        } else if !(self.first(key).holds(key) | self.second(key).holds(key)) {
            self.place(key);
        }
    }

    /// Removes `key`.
    pub fn remove(&mut self, key: u64) {
        let [first, second] = self.homes(key);
        if key < FIRST_KEY {
            self.low_keys &= !(1 << key);
        } else if !self.table_mut()[first].clear(key) {
            self.table_mut()[second].clear(key);
        }
    }

    fn place(&mut self, mut key: u64) {
        let mut left = usize::MAX;
        for kick in 0..MAX_KICKS {
            let [first, second] = self.homes(key);
            let table = self.table_mut();
            if table[first].put(key) || table[second].put(key) {
                return;
            }
            left = if left == first { second } else { first };
            let victim = scale(mix(key ^ kick, 0xff51_afd7_ed55_8ccd), SLOTS);
            std::mem::swap(&mut key, &mut table[left].0[victim]);
        }
        self.grow();
        self.place(key);
    }

    #[cold]
    fn grow(&mut self) {
        let old = std::mem::replace(self, Self::with_buckets(self.buckets * 2));
        self.low_keys = old.low_keys;
        let keys = old.table().iter().flat_map(|bucket| bucket.0);
        keys.filter(|&key| key >= FIRST_KEY).for_each(|key| self.place(key));
    }
}
