//! The live status of one pager, shared with `farmem top`.
//!
//! The pager keeps a [`Status`] at the start of a memfd named [`MEMFD_NAME`], in the descriptor
//! table of its thread named [`THREAD_NAME`]. Tools open it through `/proc/PID/task/TID/fd`, which
//! the kernel allows only to the program's owner and root. The layout's version is in the name.
//!
//! A block of zeros is valid. Nearly every field is an independent figure, with relaxed ordering.

use crate::stats::Counter;
use std::ffi::CStr;
use std::ops::Index;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// The name of the memfd that holds this version of the block.
pub const MEMFD_NAME: &CStr = c"farmem-status-v1";
/// The name of the thread that holds the memfd.
pub const THREAD_NAME: &CStr = c"farmem-control";
/// The size to give the memfd.
pub const STATUS_BYTES: usize = 4096;
/// Room for counters, so that adding one moves no field.
pub const COUNTER_SLOTS: usize = 64;
/// Buckets of the latency histogram: four to each power of two, up to 8 s.
pub const LATENCY_BUCKETS: usize = 128;
const SERVER_SLOTS: usize = 16;
const URL_BYTES: usize = 120;

const _: () = assert!(Counter::COUNT <= COUNTER_SLOTS && size_of::<Status>() <= STATUS_BYTES);
const _: () = assert!(size_of::<Status>() == 3648, "a new layout needs a new MEMFD_NAME");

/// What a pager shows of itself. `status[counter]` gives a counter.
#[repr(C)]
pub struct Status {
    /// This process's counts, by `Counter as usize`.
    pub counters: [AtomicU64; COUNTER_SLOTS],
    /// The budget. Tools may write it, and the pager obeys within 250 ms.
    pub budget_bytes: AtomicU64,
    /// Managed memory that is local now.
    pub resident_bytes: AtomicU64,
    /// Memory that is far now.
    pub far_bytes: AtomicU64,
    /// Memory that is locked now.
    pub locked_bytes: AtomicU64,
    /// A [`PoolStatus`]: its generation, and then its other fields.
    pool_generation: AtomicU64,
    pool: [AtomicU32; 6],
    latency: [AtomicU64; LATENCY_BUCKETS],
    servers: [ServerSlot; SERVER_SLOTS],
}

#[repr(C)]
struct ServerSlot {
    /// Padded with zeros; empty in a slot that is not in use.
    url: [AtomicU8; URL_BYTES],
    up: AtomicU32,
    slabs: AtomicU32,
}

/// The state of one server, as a pager last saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Its URL, shortened if it is very long.
    pub url: String,
    /// Whether it answers.
    pub up: bool,
    /// The slabs that the process keeps there.
    pub slabs: u32,
}

/// How the servers stand with a pager's slabs. It is all zeros without servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolStatus {
    /// The version of the job's list of servers that the pager has answered.
    pub generation: u64,
    /// How many copies a slab should have.
    pub replicas: u32,
    /// The slabs with fewer than that on servers that answer and are not draining.
    pub short_slabs: u32,
    /// The copies on draining servers.
    pub draining_slabs: u32,
    /// The copies that draining and rebuilding have made.
    pub copied_slabs: u32,
    /// A bit for each of [`Status::servers`] that is draining or drained.
    pub draining_servers: u32,
}

impl PoolStatus {
    /// Whether the `index`th of [`Status::servers`] is draining or drained.
    pub fn is_draining(&self, index: usize) -> bool {
        index < SERVER_SLOTS && self.draining_servers >> index & 1 == 1
    }
}

impl Status {
    /// A block of zeros.
    pub const fn new() -> Self {
        // SAFETY: every field is an atomic integer.
        unsafe { std::mem::zeroed() }
    }

    /// Counts one fault that took this long to serve.
    pub fn record_latency_ns(&self, latency_ns: u64) {
        self.latency[bucket_of(latency_ns)].fetch_add(1, Relaxed);
    }

    /// The latencies recorded so far.
    pub fn latencies(&self) -> Latencies {
        Latencies(self.latency.each_ref().map(|bucket| bucket.load(Relaxed)))
    }

    /// Replaces the list of servers by the first 16 of `(url, up, slabs)`.
    pub fn set_servers<'a>(&self, mut servers: impl Iterator<Item = (&'a str, bool, u32)>) {
        for slot in &self.servers {
            let (url, up, slabs) = servers.next().unwrap_or_default();
            for (cell, byte) in slot.url.iter().zip(url.bytes().chain([0])) {
                cell.store(byte, Relaxed);
            }
            slot.up.store(up.into(), Relaxed);
            slot.slabs.store(slabs, Relaxed);
        }
    }

    /// Replaces the state of the pool.
    pub fn set_pool(&self, pool: &PoolStatus) {
        let PoolStatus { replicas, short_slabs, draining_slabs, copied_slabs, .. } = *pool;
        let values = [replicas, short_slabs, draining_slabs, copied_slabs, pool.draining_servers];
        self.pool.iter().zip(values).for_each(|(cell, value)| cell.store(value, Relaxed));
        // Release: pairs with the Acquire in `pool`, so no answer comes with older figures.
        self.pool_generation.store(pool.generation, Release);
    }

    /// The state of the pool.
    pub fn pool(&self) -> PoolStatus {
        let generation = self.pool_generation.load(Acquire);
        let [replicas, short_slabs, draining_slabs, copied_slabs, draining_servers, _] =
            self.pool.each_ref().map(|cell| cell.load(Relaxed));
        PoolStatus {
            generation,
            replicas,
            short_slabs,
            draining_slabs,
            copied_slabs,
            draining_servers,
        }
    }

    /// The list of servers.
    pub fn servers(&self) -> Vec<Server> {
        let read = |slot: &ServerSlot| {
            let url = slot.url.iter().map(|cell| cell.load(Relaxed)).take_while(|&byte| byte != 0);
            Server {
                url: String::from_utf8_lossy(&url.collect::<Vec<_>>()).into_owned(),
                up: slot.up.load(Relaxed) != 0,
                slabs: slot.slabs.load(Relaxed),
            }
        };
        self.servers.iter().map(read).take_while(|server| !server.url.is_empty()).collect()
    }
}

impl Default for Status {
    fn default() -> Self {
        Self::new()
    }
}

impl Index<Counter> for Status {
    type Output = AtomicU64;

    fn index(&self, counter: Counter) -> &AtomicU64 {
        &self.counters[counter as usize]
    }
}

/// A histogram of fault latencies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Latencies([u64; LATENCY_BUCKETS]);

impl Latencies {
    /// The faults recorded after `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(std::array::from_fn(|bucket| self.0[bucket].saturating_sub(earlier.0[bucket])))
    }

    /// The latency that `percent` of the faults stayed within, give or take an eighth.
    pub fn percentile_ns(&self, percent: u8) -> Option<u64> {
        let total: u128 = self.0.iter().map(|&count| u128::from(count)).sum();
        let rank = (total * u128::from(percent)).div_ceil(100).max(1);
        let mut seen = 0;
        let bucket = self.0.iter().position(|&count| {
            seen += u128::from(count);
            seen >= rank
        })?;
        Some(u64::midpoint(floor_ns(bucket), floor_ns(bucket + 1)))
    }
}

fn bucket_of(latency_ns: u64) -> usize {
    let shift = latency_ns.max(4).ilog2() - 2;
    let quarter = (latency_ns >> shift) & 7;
    (shift as usize * 4 + quarter as usize).min(LATENCY_BUCKETS - 1)
}

fn floor_ns(bucket: usize) -> u64 {
    if bucket < 4 { bucket as u64 } else { (4 + bucket as u64 % 4) << (bucket / 4 - 1) }
}
