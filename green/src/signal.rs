//! One wait of one thread, green or not, which another thread ends.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use crate::scheduler::{Waker, running};
use farmem_sys::futex;

const WAITING: u32 = 0;

pub struct Signal {
    outcome: AtomicU32,
    green: Option<Waker>,
}

impl Signal {
    /// A signal that the calling thread will wait for.
    pub fn new() -> Arc<Self> {
        Arc::new(Self { outcome: WAITING.into(), green: running().map(|it| it.waker()) })
    }

    /// Gives what was sent, or `None` at the deadline.
    pub fn wait(&self, deadline: Option<Instant>) -> Option<bool> {
        loop {
            // Acquire: pairs with the Release in `send`.
            let outcome = self.outcome.load(Acquire);
            if outcome != WAITING {
                return Some(outcome > 1);
            }
            let left = match deadline {
                Some(deadline) => Some(deadline.checked_duration_since(Instant::now())?),
                None => None,
            };
            match running() {
                Some(thread) => thread.park(deadline),
                None => futex::wait(&self.outcome, WAITING, left),
            }
        }
    }

    pub fn send(&self, value: bool) {
        // Release: pairs with the Acquire in `wait`.
        self.outcome.store(1 + u32::from(value), Release);
        self.green.map_or_else(|| futex::wake(&self.outcome), Waker::wake);
    }
}
