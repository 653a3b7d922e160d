//! Slabs, and the limits on how many there may be.

#![forbid(unsafe_code)]

use crate::arena::{Arena, Memory};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A count with a ceiling.
pub struct Allowance {
    limit: u64,
    used: AtomicU64,
}

/// One unit of an [`Allowance`], returned on drop.
pub struct Share(Arc<Allowance>);

impl Allowance {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0) })
    }

    pub fn take(self: &Arc<Self>) -> Option<Share> {
        let next = |used| (used < self.limit).then_some(used + 1);
        self.used.fetch_update(Relaxed, Relaxed, next).ok().map(|_| Share(self.clone()))
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn left(&self) -> u64 {
        self.limit - self.used()
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, Relaxed);
    }
}

/// Memory fresh from the kernel, so zeroed, and given back to it by the last holder.
pub struct Slab {
    pub memory: Memory,
    /// Declared last: the room is free only once the memory is.
    _shares: [Share; 2],
}

impl Slab {
    /// A refusal names the limit that is in the way.
    pub fn new(
        arena: &Arc<Arena>,
        capacity: &Arc<Allowance>,
        quota: &Arc<Allowance>,
    ) -> Result<Self, &'static str> {
        let nearer = || if quota.left() < capacity.left() { "quota" } else { "capacity" };
        let _shares = [quota.take().ok_or_else(nearer)?, capacity.take().ok_or("capacity")?];
        Ok(Self { memory: arena.take().map_err(|_| "address space")?, _shares })
    }
}
