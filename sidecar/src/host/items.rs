//! The application's library: items, mirrored requests and `CheckAndReturn`.

#![forbid(unsafe_code)]

use super::driver::Driver;
use super::{Address, FarMemory, Pending, Request, Shared};
use crate::limits::{MAX_KEY_BYTES, MAX_PIECE_BYTES, TICK};
use crate::link::{Command, Link};
use crate::zone::{Changes, Head};
use farmem_store::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

/// A point in the stream of mirrored bytes. The prefetches of earlier marks finish first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Mark(u64);

/// What the sidecar has done.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Statistics {
    /// Its process, while it lives.
    pub sidecar_pid: Option<u32>,
    /// Keys whose values mirrored requests asked for.
    pub keys_requested: u64,
    /// Of those, the ones that it fetched.
    pub prefetched: u64,
    /// Items that left the Loading Zone unconsumed.
    pub expired: u64,
    /// Connections for which prefetching was turned off.
    pub unparsable_connections: u64,
}

/// One thread's access to the Loading Zone.
pub struct Consumer {
    link: Arc<Link>,
    changes: Arc<Changes>,
    head: Head,
}

impl Consumer {
    /// Returns the length of the value of `key` if it has been prefetched, and copies the value to
    /// `destination` if it fits. It takes no lock and never waits.
    ///
    /// The value is exactly what a read of the key's latest [`FarMemory::write_item`] would return
    /// now. After `None`, `destination` holds nothing of use.
    #[inline]
    pub fn check_and_return(&mut self, key: &[u8], destination: &mut [u8]) -> Option<usize> {
        let Self { link, changes, head } = self;
        link.zone.check_and_return(head, changes, (key, link.hash(key)), destination)
    }
}

impl FarMemory {
    /// Writes `value` as the item `key`, which leaves the application's cache. From now on the
    /// sidecar prefetches it from there.
    pub fn write_item(&self, key: &[u8], address: Address, value: &[u8]) -> Result<Request> {
        let mut driver = self.driver();
        let span = driver.regions.resolve(address, value.len())?;
        let end = driver.write(&self.shared, span.address, value)?;
        self.change(&mut driver, key, Command::Bind(key, span));
        Ok(Request(Pending::Write(end)))
    }

    /// Starts to read the item `key` into the application's cache: the ordinary miss path.
    pub fn read_item(&self, key: &[u8], address: Address, length: usize) -> Result<Request> {
        let request = self.read(address, length)?;
        self.driver().tell(&self.shared, Command::Loaded(self.shared.link.hash(key)));
        Ok(request)
    }

    /// [`read_item`](Self::read_item) and [`wait`](Self::wait) in one, for a miss that has nothing to be
    /// batched with. Where it can, it goes to the store without waking the sidecar. Other threads'
    /// requests wait meanwhile.
    pub fn fetch_item(&self, key: &[u8], address: Address, length: usize) -> Result<Vec<u8>> {
        let mut driver = self.driver();
        let span = driver.regions.resolve(address, length)?;
        if let Some(outcome) = driver.read_directly(&self.shared, span) {
            driver.tell(&self.shared, Command::Loaded(self.shared.link.hash(key)));
            return outcome;
        }
        drop(driver);
        self.wait(self.read_item(key, address, length)?)
    }

    /// Declares that the far copy of `key` is out of date, because the key was changed in the
    /// cache or deleted. No consumer returns that copy once this call has returned.
    pub fn forget_item(&self, key: &[u8]) {
        self.change(&mut self.driver(), key, Command::Forget(key));
    }

    /// Declares that `key` has left the cache unchanged, so it is worth prefetching again.
    pub fn drop_item(&self, key: &[u8]) {
        self.driver().tell(&self.shared, Command::Dropped(self.shared.link.hash(key)));
    }

    fn change(&self, driver: &mut Driver, key: &[u8], command: Command<'_>) {
        if key.len() <= MAX_KEY_BYTES
            && let Some(time) = driver.tell(&self.shared, command)
        {
            self.shared.changes.key_changed(self.shared.link.hash(key), time);
        }
    }

    /// Shows the sidecar the next `bytes` that `connection` has received. Call it before looking
    /// at them. The application picks the numbers of connections. It may leave whole requests out.
    pub fn mirror(&self, connection: u64, bytes: &[u8]) -> Mark {
        let mut driver = self.driver();
        let tell = |piece| driver.tell(&self.shared, Command::Mirror(connection, piece));
        Mark(bytes.chunks(MAX_PIECE_BYTES).filter_map(tell).max().unwrap_or(0))
    }

    /// Ends the stream of `connection`, whose number may then be used again.
    pub fn close_connection(&self, connection: u64) {
        self.driver().tell(&self.shared, Command::Close(connection));
    }

    /// Whether nothing more will be prefetched for the bytes up to `mark`. Takes no lock, and does
    /// not [`flush`](Self::flush).
    pub fn is_prefetched(&self, mark: Mark) -> bool {
        // Acquire: pairs with the Release in `Engine::step`.
        self.shared.link.signals().applied.load(Acquire) >= mark.0
            || self.shared.sidecar_gone.load(Relaxed)
    }

    /// Flushes, and sleeps until [`is_prefetched`](Self::is_prefetched) or for at most `timeout`.
    /// Returns that verdict. Running the requests earlier is always correct, and only slower.
    pub fn wait_prefetched(&self, mark: Mark, timeout: Duration) -> bool {
        let (signals, start) = (self.shared.link.signals(), Instant::now());
        loop {
            let seen = signals.events();
            if self.flush().is_err() || self.is_prefetched(mark) {
                return true;
            }
            let Some(left) = timeout.checked_sub(start.elapsed()) else { return false };
            signals.wait(seen, left.min(TICK));
        }
    }

    /// Access to the Loading Zone for one thread.
    pub fn consumer(&self) -> Consumer {
        let Shared { link, changes, .. } = &*self.shared;
        Consumer { link: link.clone(), changes: changes.clone(), head: Head::default() }
    }

    /// What the sidecar has done so far. All zero without one.
    pub fn statistics(&self) -> Statistics {
        let counters = &self.shared.link.signals().counters;
        let lives = !self.shared.sidecar_gone.load(Relaxed);
        Statistics {
            sidecar_pid: self.shared.process.as_ref().filter(|_| lives).map(|it| it.pid),
            keys_requested: counters.keys_requested.load(Relaxed),
            prefetched: counters.prefetched.load(Relaxed),
            expired: counters.expired.load(Relaxed),
            unparsable_connections: counters.unparsable.load(Relaxed),
        }
    }
}
