//! A mutex and a condition variable of one word each, which green threads and OS threads can share.
//!
//! Waiters queue in a table, under the address of the word. A free mutex goes to whoever comes first,
//! but one that somebody has awaited for long is handed over. Otherwise a green thread that locks again
//! before it gives way would keep the mutex for ever.

use std::collections::VecDeque;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::signal::Signal;

const FREE: u32 = 0;
const LOCKED: u32 = 1;
/// Locked, and threads may be queued. The word of a condition variable has this value or zero.
const AWAITED: u32 = 2;

const SPINS: usize = 40;
const HAND_OVER_AFTER: Duration = Duration::from_millis(1);
const QUEUES: usize = 251;

struct Waiter {
    address: usize,
    since: Instant,
    /// True means that the waiter now holds the mutex.
    signal: Arc<Signal>,
}

struct Table {
    process: u32,
    queues: [Mutex<VecDeque<Waiter>>; QUEUES],
}

/// A child of `fork` makes its own, since its parent's has waiters and locks of threads that are gone.
fn table() -> &'static Table {
    static TABLE: AtomicPtr<Table> = AtomicPtr::new(ptr::null_mut());
    let process = std::process::id();
    loop {
        // Acquire: pairs with the exchange below.
        let seen = TABLE.load(Acquire);
        // SAFETY: a table that was published is never freed.
        if let Some(table) = unsafe { seen.as_ref() }.filter(|table| table.process == process) {
            return table;
        }
        let queues = [const { Mutex::new(VecDeque::new()) }; QUEUES];
        let new = Box::into_raw(Box::new(Table { process, queues }));
        if TABLE.compare_exchange(seen, new, AcqRel, Relaxed).is_err() {
            // SAFETY: nobody else has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
    }
}

/// The waiters for one word, locked.
struct Queue {
    address: usize,
    waiters: MutexGuard<'static, VecDeque<Waiter>>,
}

impl Queue {
    fn of(word: &AtomicU32) -> Self {
        let address = word.as_ptr().addr();
        Self { address, waiters: crate::local::lock(&table().queues[address % QUEUES]) }
    }

    fn join(mut self, since: Instant) -> Arc<Signal> {
        let signal = Signal::new();
        let place = self.waiters.partition_point(|other| other.since <= since);
        self.waiters.insert(place, Waiter { address: self.address, since, signal: signal.clone() });
        signal
    }

    fn take(&mut self, is_wanted: impl Fn(&Waiter) -> bool) -> Option<Waiter> {
        let place = self.waiters.iter().position(|it| it.address == self.address && is_wanted(it));
        self.waiters.remove(place?)
    }
}

pub fn lock(mutex: &AtomicU32) {
    for _ in 0..SPINS {
        match mutex.compare_exchange_weak(FREE, LOCKED, Acquire, Relaxed) {
            Ok(_) => return,
            Err(AWAITED) => break,
            Err(_) => std::hint::spin_loop(),
        }
    }
    let since = Instant::now();
    loop {
        let queue = Queue::of(mutex);
        // Acquire: pairs with the Release in `unlock`.
        if mutex.swap(AWAITED, Acquire) == FREE || queue.join(since).wait(None) == Some(true) {
            return;
        }
    }
}

pub fn unlock(mutex: &AtomicU32) {
    if mutex.compare_exchange(LOCKED, FREE, Release, Relaxed).is_ok() {
        return;
    }
    let mut queue = Queue::of(mutex);
    let next = queue.take(|_| true);
    let hands_over = next.as_ref().is_some_and(|next| next.since.elapsed() > HAND_OVER_AFTER);
    // The thread that is woken marks the mutex as awaited again, for those behind it.
    if !hands_over {
        mutex.store(FREE, Release);
    }
    drop(queue);
    next.inspect(|next| next.signal.send(hands_over));
}

/// Unlocks `mutex`, waits for a notification, and locks again. False if the deadline came first.
pub fn wait(condition: &AtomicU32, mutex: &AtomicU32, deadline: Option<Instant>) -> bool {
    let queue = Queue::of(condition);
    condition.store(AWAITED, Relaxed);
    let signal = queue.join(Instant::now());
    unlock(mutex);
    let is_notified = signal.wait(deadline).is_some()
        || Queue::of(condition).take(|waiter| Arc::ptr_eq(&waiter.signal, &signal)).is_none();
    lock(mutex);
    is_notified
}

/// Wakes up to `most` waiters.
pub fn notify(condition: &AtomicU32, most: usize) {
    // A waiter sets the word before it unlocks the mutex, which orders this load.
    if condition.load(Relaxed) != AWAITED {
        return;
    }
    let mut queue = Queue::of(condition);
    let woken: Vec<_> = (0..most).map_while(|_| queue.take(|_| true)).collect();
    if woken.len() < most {
        condition.store(FREE, Relaxed);
    }
    drop(queue);
    woken.iter().for_each(|waiter| waiter.signal.send(false));
}
