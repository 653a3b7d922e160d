//! A store made of servers: placement, replicas, fail-over, rebuilding and verification.
//!
//! Each slab has copies on up to `replicas` servers. A write goes to every copy, and a read to the
//! best one. A copy that has missed a write is discarded at once, so every complete copy is current.
//!
//! Lanes share the [`Pool`], which reads consult without a lock: a reader may be interrupted by a
//! signal handler whose fault another lane must serve. One lane, the steward, also watches the
//! servers and replaces the copies on those that are silent, draining or lost.

mod allocate;
mod channel;
mod fill;
mod fills;
mod fork;
mod guard;
mod lag;
mod lane;
mod members;
mod open;
mod place;
mod read;
mod report;
mod server;
mod servers;
mod shared;
#[cfg(test)]
mod simulation;
mod slab;
mod upkeep;
mod watch;
mod wires;
mod write;

pub(crate) use guard::Protection;
pub(crate) use members::{Listed, Member, Origin, Source};
pub(crate) use open::{check, connect};
pub(crate) use server::Endpoint;

use crate::link::Token;
use crate::zeroed::{AtFork, Zeroed};
use crate::{Error, ErrorKind, Result, descriptors, host};
use guard::Guard;
use server::Server;
use servers::Servers;
use shared::{Held, Shared};
use slab::{Copies, Copy, Slab, Slabs};
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

pub(crate) const MAX_SERVERS: usize = 256;
pub(crate) const MAX_REPLICAS: u32 = 4;

/// Every wait of the pool, as a multiple of the deadline.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// How long a server may be silent before its replicas take over.
    pub deadline: Duration,
    /// How long a write waits for one replica, at least, once another has it.
    pub lag: Duration,
}

impl Timing {
    /// The most that one gap between polls counts against a server, since we may have been stopped.
    fn tick(self) -> Duration {
        self.deadline / 8
    }

    /// Between pings of an idle server, and between tries to reach a silent one.
    fn heartbeat(self) -> Duration {
        (self.deadline / 4).min(Duration::from_millis(500))
    }

    /// How long a server may be silent before its copies are given up.
    pub fn patience(self) -> Duration {
        self.deadline * 10
    }

    /// The same when its machine says that no server runs.
    fn patience_if_absent(self) -> Duration {
        self.deadline * 5 / 2
    }
}

/// Time and the user, which a simulation replaces.
pub(crate) trait World: Send + Sync {
    fn now(&self) -> Duration;
    fn wait(&self, watch: &[(RawFd, i16)], limit: Duration);
    fn warn(&self, text: &str);
}

pub(crate) struct RealWorld(pub Instant);

impl World for RealWorld {
    fn now(&self) -> Duration {
        self.0.elapsed()
    }

    fn wait(&self, watch: &[(RawFd, i16)], limit: Duration) {
        host::wait(watch, limit);
    }

    fn warn(&self, text: &str) {
        descriptors::write_standard_error(&format!("farmem: {text}\n"));
    }
}

/// What a pool is made from.
pub(crate) struct Plan {
    pub members: Vec<Member>,
    /// The job's list, if the pool follows one.
    pub source: Option<Source>,
    pub replicas: usize,
    pub protection: Protection,
    pub timing: Timing,
    pub world: Arc<dyn World>,
}

/// What a process passes to its forks unchanged.
struct Heritage {
    slabs: Slabs,
    guard: Guard,
    /// The last serial number, in memory that all forks share. Handles and nonces come from it.
    serials: Zeroed<AtomicU64>,
    /// Present once another process uses the pool too.
    shared: OnceLock<Arc<Shared>>,
    source: Option<Source>,
    replicas: usize,
    timing: Timing,
    world: Arc<dyn World>,
}

struct Pool {
    heritage: Arc<Heritage>,
    servers: Servers,
    /// The source of this process's session tokens.
    secret: [u8; 32],
    /// Slabs with a lower serial number are inherited, and never written.
    first_serial: u64,
    own_changes: AtomicU64,
    /// Whether a slab has been made with too few copies since the last sweep began.
    is_short: AtomicBool,
    /// Whether a server drains or the steward is making copies, and how many it has made.
    is_moving: AtomicBool,
    copied_slabs: AtomicU32,
    /// Only the thread that refreshes the pool takes it.
    reporter: Mutex<report::Reporter>,
    has_steward: AtomicBool,
    /// The open lanes, and the processes that joined.
    users: AtomicUsize,
    /// What the open lanes are taken to hold in the buffers of their sockets, and the steward in its own.
    buffer_bytes: AtomicUsize,
    /// Held to add or remove a copy, so that two lanes never remove the last two.
    layout: Mutex<()>,
    loss: OnceLock<Error>,
}

impl std::ops::Deref for Pool {
    type Target = Heritage;

    fn deref(&self) -> &Heritage {
        &self.heritage
    }
}

impl Pool {
    fn new(plan: Plan) -> Result<Self> {
        let Plan { members, source, replicas, protection, timing, world } = plan;
        let serials = Zeroed::new(1, AtFork::Shared).map_err(slab::no_memory)?;
        let (slabs, guard) = (Slabs::new(), Guard::new(protection));
        let heritage = Arc::new(Heritage {
            slabs,
            guard,
            serials,
            shared: OnceLock::new(),
            source,
            replicas,
            timing,
            world,
        });
        Ok(Self::with(heritage, members.into_iter().map(Server::new).collect()))
    }

    fn with(heritage: Arc<Heritage>, servers: Servers) -> Self {
        Self {
            first_serial: heritage.next_serial(),
            heritage,
            servers,
            secret: host::random(),
            own_changes: AtomicU64::new(0),
            is_short: AtomicBool::new(false),
            is_moving: AtomicBool::new(false),
            copied_slabs: AtomicU32::new(0),
            reporter: Mutex::default(),
            has_steward: AtomicBool::new(false),
            users: AtomicUsize::new(0),
            buffer_bytes: AtomicUsize::new(0),
            layout: Mutex::new(()),
            loss: OnceLock::new(),
        }
    }

    /// The session's name on one server, from which that server cannot work out the others.
    fn token(&self, server: usize, epoch: u64) -> Token {
        let seed = [&self.secret[..], &server.to_le_bytes(), &epoch.to_le_bytes()].concat();
        let digest = ring::digest::digest(&ring::digest::SHA256, &seed);
        std::array::from_fn(|index| digest.as_ref()[index])
    }

    /// The copies of `slab` whose servers still have them, as they were at one moment.
    fn copies(&self, slab: &Slab) -> Copies {
        let look = || slab.copies().retain(|copy| self.is_live(copy));
        let mut seen = look();
        loop {
            match look() {
                again if again == seen => return seen,
                again => seen = again,
            }
        }
    }

    fn is_live(&self, copy: Copy) -> bool {
        copy.handle() > self.servers[copy.server()].epoch()
    }

    /// Whether a copy that has just been allocated may go on record. Needs the layout lock.
    fn may_keep(&self, copy: Copy) -> bool {
        self.is_live(copy) && !self.servers[copy.server()].is_closed()
    }

    fn lock_layout(&self) -> (MutexGuard<'_, ()>, Option<Held<'_>>) {
        let ours = self.layout.lock().unwrap_or_else(PoisonError::into_inner);
        (ours, self.shared.get().map(|shared| shared.lock_layout()))
    }

    /// Counts events after which a slab may need the steward.
    fn changes(&self) -> &AtomicU64 {
        self.shared.get().map_or(&self.own_changes, |shared| &shared.common().changes)
    }

    fn note_change(&self) {
        self.changes().fetch_add(1, SeqCst);
    }

    /// Gives up the copies on `server`, unless another lane already has.
    #[cold]
    fn lose_session(&self, server: usize, epoch: u64) {
        if self.servers[server].end_epoch(epoch, self.next_serial()) {
            self.note_change();
        }
    }

    /// Records that `slab` has no copy left. From then on every `poll` fails.
    #[cold]
    fn lose_slab(&self, slab: &Slab) -> Error {
        let causes: Vec<_> =
            slab.copies().iter().map(|copy| self.servers[copy.server()].trouble().cause).collect();
        let cause = format!("far memory is lost: {}", causes.join("; "));
        let fix = match self.replicas {
            1 => "keep the server running, or use several with --replicas 2",
            _ => "keep the servers running, or raise --replicas",
        };
        self.loss.get_or_init(|| Error::new(ErrorKind::Unreachable, cause, fix)).clone()
    }

    fn check_loss(&self) -> Result<()> {
        self.loss.get().map_or(Ok(()), |loss| Err(loss.clone()))
    }
}

pub(crate) fn too_few_servers(replicas: usize, servers: usize) -> Error {
    let cause =
        format!("{replicas} replicas need as many different servers, and there are {servers}");
    Error::new(ErrorKind::Config, cause, "add a --server, or lower --replicas")
}

impl Heritage {
    /// A number above zero that no fork of this program has had, or will have.
    fn next_serial(&self) -> u64 {
        self.serials[0].fetch_add(1, SeqCst) + 1
    }
}
