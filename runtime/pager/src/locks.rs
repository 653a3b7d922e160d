//! Taking locks, and timing those that workers share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// One hold in so many is timed. It is prime, so that it does not fall in step with a batch.
const TIMING_PERIOD: u64 = 31;

/// Takes a lock. A panic ends the process, so none is ever poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A mutex that estimates how long it has been held.
#[derive(Default)]
pub struct TimedMutex<T> {
    /// The value, and how often it has been locked.
    inner: Mutex<(T, u64)>,
    held_ns: AtomicU64,
}

impl<T> TimedMutex<T> {
    pub fn new(value: T) -> Self {
        Self { inner: Mutex::new((value, 0)), held_ns: AtomicU64::new(0) }
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let (value, holds) = &mut *lock(&self.inner);
        *holds += 1;
        let began = holds.is_multiple_of(TIMING_PERIOD).then(Instant::now);
        let outcome = work(value);
        if let Some(began) = began {
            self.held_ns.fetch_add(nanoseconds(began.elapsed()) * TIMING_PERIOD, Relaxed);
        }
        outcome
    }

    pub fn held_ns(&self) -> u64 {
        self.held_ns.load(Relaxed)
    }
}

pub fn nanoseconds(duration: std::time::Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
