//! The server's shared state, its listeners, and its orderly end.

use crate::metrics::Counters;
use crate::peer::{Peer, Script};
use crate::sessions::{LINGER_UNDER_PRESSURE, Session, Sessions};
use crate::slab::{Allowance, Slab};
use crate::{connection, log};
use farmem_store::key::Key;
use farmem_store::{Error, ErrorKind, Result, SLAB_BYTES, host, socket};
use serde_json::json;
use socket2::SockRef;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

/// Between looks for sessions that are over.
const SWEEP: Duration = Duration::from_millis(100);
/// Connections past the limit that may be in the middle of being told so.
const MAX_TURNED_AWAY: u64 = 64;
const BACKLOG: i32 = 1024;
const STACK_BYTES: usize = 256 << 10;

/// A server's limits.
pub struct Config {
    /// The most slabs in all.
    pub capacity_slabs: u64,
    /// The most slabs of one program with its forks.
    pub quota_slabs: u64,
    /// What clients must prove that they have.
    pub key: Option<Key>,
    /// The most connections.
    pub max_connections: u64,
    /// How long a connection has to finish its handshake.
    pub handshake_timeout: Duration,
    /// How long a session outlives its last connection.
    pub linger: Duration,
}

/// A memory server.
pub struct Server {
    pub(crate) config: Config,
    pub(crate) identity: u64,
    pub(crate) capacity: Arc<Allowance>,
    pub(crate) connections: Arc<Allowance>,
    pub(crate) sessions: Sessions,
    pub(crate) counters: Counters,
    #[cfg(feature = "rdma")]
    pub(crate) rdma: std::sync::OnceLock<Arc<crate::rdma::Hub>>,
    turned_away: Arc<Allowance>,
    draining: AtomicBool,
}

/// A thread that panicked must not take the others down with it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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
            #[cfg(feature = "rdma")]
            rdma: std::sync::OnceLock::new(),
            turned_away: Allowance::new(MAX_TURNED_AWAY),
            draining: AtomicBool::new(false),
            config,
        })
    }

    /// Serves every address of `place` that this machine has, for as long as the process lives.
    pub fn listen(self: &Arc<Self>, place: &str) -> Result<Vec<SocketAddr>> {
        let addresses = resolve(place)?;
        if self.config.key.is_none() && !addresses.iter().all(socket::is_loopback) {
            let cause = format!("{place} is beyond loopback, where anybody could use the server");
            let fix =
                "add --key-file, made with `(umask 077; head -c 32 /dev/urandom | base64 > key)`";
            return Err(Error::new(ErrorKind::Config, cause, fix));
        }
        raise_descriptor_limit();
        let mut bound: Vec<SocketAddr> = Vec::new();
        for mut address in addresses.iter().copied() {
            address.set_port(bound.first().map_or(address.port(), SocketAddr::port));
            let (listener, address) = match bind(address) {
                Ok(listening) => listening,
                Err(error) if addresses.len() > 1 && is_foreign(&error) => continue,
                Err(error) => return Err(cannot_listen(place, &error)),
            };
            let server = self.clone();
            thread::spawn(move || server.accept(&listener));
            bound.push(address);
        }
        if bound.is_empty() {
            return Err(cannot_listen(place, &io::ErrorKind::AddrNotAvailable.into()));
        }
        let server = self.clone();
        thread::spawn(move || {
            loop {
                thread::sleep(SWEEP);
                server.sessions.expire(server.config.linger);
            }
        });
        Ok(bound)
    }

    fn accept(self: Arc<Self>, listener: &TcpListener) {
        loop {
            let started = listener.accept().and_then(|(stream, address)| {
                let share = self.connections.take();
                let admitted = share.is_some();
                let share = share.or_else(|| self.turned_away.take());
                let share = share.ok_or(io::Error::other("there are too many connections"))?;
                let (server, peer) = (self.clone(), Arc::new(stream));
                thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
                    let _share = share;
                    socket::tune(&SockRef::from(&*peer), &address);
                    let peer: Arc<dyn Peer> = peer;
                    connection::serve(&server, &peer, admitted, socket::is_loopback(&address));
                })
            });
            if let Err(error) = started {
                self.counters.refusals.fetch_add(1, Relaxed);
                log::warn("connection refused", json!({ "reason": error.to_string() }));
                // Out of descriptors or threads, which takes time to change.
                thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Serves one connection that sends `input` in pieces, and returns the start of the output.
    pub fn serve_bytes(&self, input: &[u8], piece_bytes: usize) -> Vec<u8> {
        let unsaid = Mutex::new(input.to_vec().into());
        let script = Arc::new(Script { unsaid, piece_bytes, heard: Mutex::default() });
        connection::serve(self, &(script.clone() as Arc<dyn Peer>), true, false);
        self.sessions.expire(self.config.linger);
        std::mem::take(&mut lock(&script.heard))
    }

    /// How many slabs are lent.
    pub fn slabs(&self) -> u64 {
        self.capacity.used()
    }

    pub(crate) fn new_slab(&self, session: &Session) -> Option<Slab> {
        let new = || Slab::new(&self.capacity, &session.quota);
        let slab = new().or_else(|| {
            self.sessions.expire(self.config.linger.min(LINGER_UNDER_PRESSURE));
            new()
        });
        if slab.is_none() {
            self.counters.allocations_refused.fetch_add(1, Relaxed);
            let limit =
                if session.quota.left() < self.capacity.left() { "quota" } else { "capacity" };
            log::warn("no room", json!({ "session": session.id, "limit": limit }));
        }
        slab
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    /// Asks clients to move their slabs, and waits until they have, `limit` has passed, or a
    /// `pause` says to stop.
    pub(crate) fn drain(&self, limit: Duration, pause: impl Fn(Duration) -> bool) {
        self.draining.store(true, Relaxed);
        let lent = || json!({ "bytes": self.slabs() * SLAB_BYTES as u64 });
        log::info("draining", lent());
        let start = Instant::now();
        loop {
            self.sessions.expire(self.config.linger.min(LINGER_UNDER_PRESSURE));
            if self.slabs() == 0 {
                return;
            }
            if start.elapsed() >= limit || pause(SWEEP / 10) {
                return log::warn("pages abandoned", lent());
            }
        }
    }
}

pub(crate) fn resolve(place: &str) -> Result<Vec<SocketAddr>> {
    let bare = place.trim().trim_start_matches("tcp://");
    let mut addresses: Vec<_> =
        bare.to_socket_addrs().map_err(|error| cannot_listen(place, &error))?.collect();
    addresses.sort_unstable();
    addresses.dedup();
    Ok(addresses)
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind(address)?;
    // The handshake of TCP settles the window scale and the pacing, before `accept`.
    socket::tune(&SockRef::from(&listener), &address);
    SockRef::from(&listener).listen(BACKLOG)?;
    listener.local_addr().map(|address| (listener, address))
}

fn is_foreign(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

pub(crate) fn cannot_listen(place: &str, error: &io::Error) -> Error {
    let fix = match error.kind() {
        io::ErrorKind::AddrInUse => "stop what listens there, or pick another port",
        io::ErrorKind::PermissionDenied => "pick a port above 1023",
        _ => "write HOST:PORT with an address of this machine, such as 127.0.0.1:7070",
    };
    Error::new(ErrorKind::Config, format!("cannot listen on {place}: {error}"), fix)
}

fn raise_descriptor_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for both calls.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
        }
    }
}
