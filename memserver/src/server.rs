//! The server's shared state, and its orderly end.

use crate::arena::Arena;
use crate::config::Config;
use crate::extension::Opener;
use crate::sessions::{LINGER_UNDER_PRESSURE, Session, Sessions};
use crate::slab::{Allowance, Slab};
use farmem_store::{SLAB_BYTES, host};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// Between looks for sessions that are over.
pub const SWEEP: Duration = Duration::from_millis(100);
/// Connections past the limit that may be in the middle of being told so.
const MAX_TURNED_AWAY: u64 = 64;

#[derive(Default)]
pub struct Counters {
    pub pages_read: AtomicU64,
    pub pages_written: AtomicU64,
    pub allocations_refused: AtomicU64,
    pub refusals: AtomicU64,
}

/// A memory server.
pub struct Server {
    pub(crate) config: Config,
    pub(crate) identity: u64,
    pub(crate) capacity: Arc<Allowance>,
    pub(crate) connections: Arc<Allowance>,
    pub(crate) sessions: Sessions,
    pub(crate) counters: Counters,
    pub(crate) extension: OnceLock<Opener>,
    pub(crate) turned_away: Arc<Allowance>,
    arena: Arc<Arena>,
    draining: AtomicBool,
}

impl Server {
    /// A server that does not listen yet.
    pub fn new(config: Config) -> Arc<Self> {
        Arc::new(Self {
            identity: u64::from_le_bytes(host::random()) | 1,
            capacity: Allowance::new(config.capacity_slabs),
            connections: Allowance::new(config.max_connections),
            sessions: Sessions::default(),
            counters: Counters::default(),
            extension: OnceLock::new(),
            turned_away: Allowance::new(MAX_TURNED_AWAY),
            arena: Arena::new(config.capacity_slabs),
            draining: AtomicBool::new(false),
            config,
        })
    }

    /// How many slabs are lent.
    pub fn slabs(&self) -> u64 {
        self.capacity.used()
    }

    pub(crate) fn new_slab(&self, session: &Session) -> Option<Slab> {
        let new = || Slab::new(&self.arena, &self.capacity, &session.quota);
        let slab = new().or_else(|_| {
            self.sessions.expire(self.config.linger.min(LINGER_UNDER_PRESSURE));
            new()
        });
        // Looked at last, so that a drain which finds nothing lent has missed nothing.
        if self.draining.load(SeqCst) {
            return None;
        }
        if let Err(limit) = slab {
            self.counters.allocations_refused.fetch_add(1, Relaxed);
            tracing::warn!(session = session.id, limit, "no room");
        }
        slab.ok()
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    /// Asks clients to move their slabs, and waits until they have, none has left for `limit`, or
    /// a `pause` says to stop.
    pub(crate) fn drain(&self, limit: Duration, pause: impl Fn(Duration) -> bool) {
        self.draining.store(true, SeqCst);
        let lent = || self.slabs() * SLAB_BYTES as u64;
        tracing::info!(bytes = lent(), "draining");
        let (mut fewest, mut progressed_at) = (self.slabs(), Instant::now());
        loop {
            self.sessions.expire(self.config.linger.min(LINGER_UNDER_PRESSURE));
            if self.slabs() == 0 {
                return;
            }
            if self.slabs() < fewest {
                (fewest, progressed_at) = (self.slabs(), Instant::now());
            }
            if progressed_at.elapsed() >= limit || pause(SWEEP / 10) {
                return tracing::warn!(bytes = lent(), "pages abandoned");
            }
        }
    }
}
