//! Sessions: which process holds which slabs, and for how long.
//!
//! A session is found only by its secret token, and a handle means something only within it. It
//! outlives its last connection for a while, so that the client can resume, unless the client is
//! known to be gone.

use crate::config::Config;
use crate::liveness::has_vanished;
use crate::peer::Peer;
use crate::slab::{Allowance, Slab};
use farmem_store::wire::{Attach, entry, status};
use farmem_store::{SLAB_BYTES, host};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};
use std::collections::HashMap;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

/// How long a dropped client is waited for when others need its room.
pub const LINGER_UNDER_PRESSURE: Duration = Duration::from_secs(2);

type Token = [u8; 16];

pub struct Session {
    /// For logs, which never show the token.
    pub id: u64,
    pub slabs: Mutex<HashMap<u64, Arc<Slab>>>,
    /// Shared with its forks.
    pub quota: Arc<Allowance>,
    /// Whether the client's process ids are ours too.
    pub is_local: bool,
    /// The process that has claimed it, or zero.
    pub owner: AtomicU64,
    pub said_goodbye: AtomicBool,
    #[cfg(feature = "rdma")]
    pub keys: crate::rdma_keys::Keys,
}

struct Record {
    session: Arc<Session>,
    lanes: HashMap<u64, Arc<dyn Peer>>,
    /// When the last lane closed.
    left_at: Instant,
}

#[derive(Default)]
pub struct Sessions {
    records: Mutex<HashMap<Token, Record>>,
    lane_closed: Condvar,
    last_id: AtomicU64,
}

/// A connection's seat in its session.
pub struct Seat<'a> {
    pub session: Arc<Session>,
    sessions: &'a Sessions,
    token: Token,
    lane: u64,
}

impl Sessions {
    /// Seats a connection, once its lane's earlier one has ended. A refusal is a wire status.
    pub fn seat(
        &self,
        config: &Config,
        attach: &Attach,
        peer: &Arc<dyn Peer>,
    ) -> Result<Seat<'_>, u8> {
        if !matches!(attach.entry, entry::CREATE | entry::RESUME | entry::FORK) {
            return Err(status::MALFORMED);
        }
        let limit = config.max_connections.saturating_mul(2);
        if self.count() >= limit {
            self.expire(config.linger.min(LINGER_UNDER_PRESSURE));
        }
        let (token, lane) = (attach.token, attach.lane.get());
        let mut records = self.records.lock();
        while let Some(earlier) = records.get(&token).and_then(|record| record.lanes.get(&lane)) {
            earlier.hang_up();
            self.lane_closed.wait(&mut records);
        }
        if !records.contains_key(&token) {
            let parent = match attach.entry {
                entry::RESUME => return Err(status::MISSING),
                _ if records.len() as u64 >= limit => return Err(status::BUSY),
                entry::FORK => Some(&*records.get(&attach.parent).ok_or(status::MISSING)?.session),
                _ => None,
            };
            let session = Arc::new(self.open(config, attach, parent));
            let parent = parent.map(|parent| parent.id);
            tracing::info!(session = session.id, peer = peer.name(), parent, "session opened");
            records
                .insert(token, Record { session, lanes: HashMap::new(), left_at: Instant::now() });
        }
        let record = records.get_mut(&token).ok_or(status::MISSING)?;
        record.lanes.insert(lane, peer.clone());
        Ok(Seat { session: record.session.clone(), sessions: self, token, lane })
    }

    fn open(&self, config: &Config, attach: &Attach, parent: Option<&Session>) -> Session {
        Session {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            slabs: Mutex::new(parent.map(|it| it.slabs.lock().clone()).unwrap_or_default()),
            quota: parent.map_or_else(|| Allowance::new(config.quota_slabs), |it| it.quota.clone()),
            is_local: attach.machine != 0 && attach.machine == host::machine(),
            owner: AtomicU64::new(0),
            said_goodbye: AtomicBool::new(false),
            #[cfg(feature = "rdma")]
            keys: crate::rdma_keys::Keys::default(),
        }
    }

    pub fn count(&self) -> u64 {
        self.records.lock().len() as u64
    }

    /// Ends the connections of clients whose machines have been silent for `timeout`.
    pub fn drop_vanished(&self, timeout: Duration) {
        let lanes =
            |record: &Record| (record.session.id, Vec::from_iter(record.lanes.values().cloned()));
        let sessions: Vec<_> = self.records.lock().values().map(lanes).collect();
        for (session, lanes) in sessions {
            if has_vanished(lanes.iter().map(|lane| lane.silence()), timeout) {
                tracing::warn!(session, peer = lanes[0].name(), "client vanished");
                lanes.iter().for_each(|lane| lane.abort());
            }
        }
    }

    /// Ends the sessions that have had no connection for `linger`, or whose process is gone.
    pub fn expire(&self, linger: Duration) {
        let is_over = |_: &Token, record: &mut Record| {
            record.lanes.is_empty()
                && (record.left_at.elapsed() >= linger || record.session.is_abandoned())
        };
        let over: Vec<_> = self.records.lock().extract_if(is_over).collect();
        over.iter().for_each(|(_, record)| record.session.log_end());
    }
}

impl Session {
    /// One that nobody has claimed is not: a forked child may be on its way to it.
    fn is_abandoned(&self) -> bool {
        let owner = self.owner.load(Relaxed);
        self.said_goodbye.load(Relaxed) || (self.is_local && owner != 0 && has_exited(owner))
    }

    fn log_end(&self) {
        let bytes = self.slabs.lock().len() * SLAB_BYTES;
        tracing::info!(session = self.id, bytes, "session ended");
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut records = self.sessions.records.lock();
        let Some(record) = records.get_mut(&self.token) else { return };
        record.lanes.remove(&self.lane);
        record.left_at = Instant::now();
        self.sessions.lane_closed.notify_all();
    }
}

/// True for a zombie too, and false if the kernel will not say.
fn has_exited(pid: u64) -> bool {
    // SAFETY: the call takes numbers only.
    let opened = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
    let Some(fd) = i32::try_from(opened).ok().filter(|&fd| fd >= 0) else {
        return std::io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH);
    };
    // SAFETY: the descriptor is new.
    let process = unsafe { OwnedFd::from_raw_fd(fd) };
    poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
}
