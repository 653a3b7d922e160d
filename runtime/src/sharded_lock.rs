//! A reader-writer lock whose readers share no cache line.
//!
//! Each thread reads under one of many locks, and a writer takes them all. Unlike crossbeam's, it keeps
//! no list of threads, which a forked child could inherit locked.

use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

const SHARDS: usize = 32;

#[repr(align(64))]
struct Shard(RwLock<()>);

pub struct ShardedLock<T> {
    shards: [Shard; SHARDS],
    value: UnsafeCell<T>,
}

// SAFETY: as for `RwLock`, since a writer excludes the readers of every shard.
unsafe impl<T: Send + Sync> Sync for ShardedLock<T> {}

pub struct ReadGuard<'a, T> {
    value: &'a UnsafeCell<T>,
    _shard: RwLockReadGuard<'a, ()>,
}

pub struct WriteGuard<'a, T> {
    value: &'a UnsafeCell<T>,
    _shards: [RwLockWriteGuard<'a, ()>; SHARDS],
}

fn own_shard() -> usize {
    static READERS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: Cell<usize> = const { Cell::new(SHARDS) });
    if SHARD.get() == SHARDS {
        SHARD.set(READERS.fetch_add(1, Relaxed) % SHARDS);
    }
    SHARD.get()
}

impl<T> ShardedLock<T> {
    pub const fn new(value: T) -> Self {
        Self { shards: [const { Shard(RwLock::new(())) }; SHARDS], value: UnsafeCell::new(value) }
    }

    pub fn read(&self) -> ReadGuard<'_, T> {
        let shard = self.shards[own_shard()].0.read().unwrap_or_else(PoisonError::into_inner);
        ReadGuard { value: &self.value, _shard: shard }
    }

    pub fn write(&self) -> WriteGuard<'_, T> {
        let shards =
            self.shards.each_ref().map(|it| it.0.write().unwrap_or_else(PoisonError::into_inner));
        WriteGuard { value: &self.value, _shards: shards }
    }
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a writer would need the shard that this holds.
        unsafe { &*self.value.get() }
    }
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this holds every shard.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this holds every shard.
        unsafe { &mut *self.value.get() }
    }
}
