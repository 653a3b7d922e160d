//! Host View: the set of keys in the application's cache, as 64-bit hashes.
//!
//! It is a bucketized cuckoo set. A key lives in one of two buckets of one cache line each, and
//! nearly always in the first. Shards share nothing, so each can belong to a core of its own.

mod bucket;
mod shard;

use bucket::Bucket;
pub use shard::Shard;

/// How many lookups ahead a bucket is prefetched: enough to keep the memory system busy.
const LOOKAHEAD: usize = 32;
/// Lookups whose second buckets are fetched together.
const ROUND: usize = 256;

/// A growing set of `u64`.
pub struct HostView {
    shards: Vec<Shard>,
}

impl HostView {
    /// An empty set that holds `keys` at 80% load before it needs to grow.
    pub fn new(keys: usize, shards: usize) -> Self {
        Self { shards: (0..shards).map(|_| Shard::new(keys.div_ceil(shards))).collect() }
    }

    /// The index of the shard that owns `key`.
    pub fn shard_of(&self, key: u64) -> usize {
        shard::scale(key.wrapping_mul(0xd6e8_feb8_6659_fd93), self.shards.len())
    }

    /// The shards, to hand to threads. Each must be given only the keys that it owns.
    pub fn shards_mut(&mut self) -> &mut [Shard] {
        &mut self.shards
    }

    /// Adds `key`.
    pub fn insert(&mut self, key: u64) {
        let shard = self.shard_of(key);
        self.shards[shard].insert(key);
    }

    /// Removes `key`.
    pub fn remove(&mut self, key: u64) {
        let shard = self.shard_of(key);
        self.shards[shard].remove(key);
    }

    /// Sets each of `found` to whether the key at that index is in the set.
    pub fn find_batch(&self, keys: &[u64], found: &mut [bool]) {
        match &self.shards[..] {
            [only] => only.find_batch(keys, found),
            shards => find_batch(|key| &shards[self.shard_of(key)], keys, found),
        }
    }
}

fn find_batch<'a>(shard: impl Fn(u64) -> &'a Shard, keys: &[u64], found: &mut [bool]) {
    assert_eq!(keys.len(), found.len());
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { find_with_avx2(shard, keys, found) };
    }
    find_with(shard, keys, found, Bucket::holds);
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn find_with_avx2<'a>(shard: impl Fn(u64) -> &'a Shard, keys: &[u64], found: &mut [bool]) {
    find_with(shard, keys, found, |bucket, key| bucket.holds_avx2(key));
}

/// Searches all first buckets, and then the second buckets of the keys that may be there.
/// No branch depends on the contents of a bucket.
#[inline(always)]
fn find_with<'a>(
    shard: impl Fn(u64) -> &'a Shard,
    keys: &[u64],
    found: &mut [bool],
    holds: impl Fn(&Bucket, u64) -> bool,
) {
    keys.iter().take(LOOKAHEAD).for_each(|&key| shard(key).first(key).prefetch());
    let mut undecided = [0; ROUND];
    for start in (0..keys.len()).step_by(ROUND) {
        let mut count = 0;
        for index in start..keys.len().min(start + ROUND) {
            if let Some(&ahead) = keys.get(index + LOOKAHEAD) {
                shard(ahead).first(ahead).prefetch();
            }
            let key = keys[index];
            if key < bucket::FIRST_KEY {
                found[index] = shard(key).low_keys >> key & 1 == 1;
                continue;
            }
            let bucket = shard(key).first(key);
            found[index] = holds(bucket, key);
            undecided[count % ROUND] = index;
            count += usize::from(!found[index] & bucket.was_ever_full());
        }
        let second = |index: usize| shard(keys[index]).second(keys[index]);
        undecided[..count].iter().for_each(|&index| second(index).prefetch());
        for &index in &undecided[..count] {
            found[index] = holds(second(index), keys[index]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn matches_a_hash_set_through_growth_and_churn() {
        for (seed, shards, stride) in [(1, 1, 1), (2, 3, 1 << 32), (3, 4, 0x1234_5678_9abd)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut view, mut model) = (HostView::new(0, shards), HashSet::new());
            let universe: Vec<u64> = (0..30_000).map(|index| index * stride).collect();
            for round in 0..20 {
                for step in 0..10_000 {
                    let key = if step == 0 { 0 } else { universe[random.usize(..universe.len())] };
                    if random.u8(..10) < if round % 8 < 6 { 8 } else { 1 } {
                        view.insert(key);
                        model.insert(key);
                    } else {
                        view.remove(key);
                        model.remove(&key);
                    }
                }
                let expected: Vec<bool> = universe.iter().map(|key| model.contains(key)).collect();
                let mut found = vec![false; universe.len()];
                view.find_batch(&universe, &mut found);
                assert!(found == expected, "seed {seed}, round {round}");

                let mut portable = vec![false; universe.len()];
                let shard = |key| &view.shards[view.shard_of(key)];
                find_with(shard, &universe, &mut portable, Bucket::holds);
                assert!(portable == expected, "portable search: seed {seed}, round {round}");
            }
        }
    }
}
