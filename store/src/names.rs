//! The addresses of host names, for any thread.
//!
//! `getaddrinfo` takes locks of libc's, which a thread of the program may hold while it waits for a
//! page. So a process that may page never calls it once it has been [`restrict`]ed. It reads the
//! answers that the job's [resolver](crate::operate::Resolver), another process, keeps fresh.

#![forbid(unsafe_code)]

use crate::membership::{self, Names};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

const POLL_PERIOD: Duration = Duration::from_millis(5);

static IS_RESTRICTED: AtomicBool = AtomicBool::new(false);
/// What this process has looked up itself. Nobody waits for the lock after [`restrict`].
static LEARNT: Mutex<Names> = Mutex::new(Names::new());

/// Keeps this process and its forks from ever calling libc's resolver again.
pub fn restrict() {
    IS_RESTRICTED.store(true, Relaxed);
}

/// The addresses of `name`, sorted, of which there are none if it does not exist.
///
/// In a process that may page it never waits, and has the name looked up again in the background.
pub(crate) fn look_up(name: &str, port: u16) -> Poll<Vec<SocketAddr>> {
    if let Ok(address) = name.parse::<IpAddr>() {
        return Poll::Ready(vec![SocketAddr::new(address, port)]);
    }
    let known = match membership::attached() {
        Some(membership) => {
            membership.ask_for(name);
            membership.list().names.remove(name)
        }
        None if IS_RESTRICTED.load(Relaxed) => {
            LEARNT.try_lock().ok().and_then(|names| names.get(name).cloned())
        }
        None => Some(ask_libc(name)),
    };
    let Some(mut addresses) = known else { return Poll::Pending };
    addresses.iter_mut().for_each(|address| address.set_port(port));
    Poll::Ready(addresses)
}

/// [`look_up`], waiting up to `limit` for a name that is not known yet.
pub(crate) fn resolve(name: &str, port: u16, limit: Duration) -> Vec<SocketAddr> {
    let start = Instant::now();
    loop {
        match look_up(name, port) {
            Poll::Ready(addresses) => return addresses,
            Poll::Pending if start.elapsed() >= limit => return Vec::new(),
            Poll::Pending => std::thread::sleep(POLL_PERIOD),
        }
    }
}

/// The addresses of `name`, with port 0. It may take as long as the name servers do.
pub(crate) fn ask_libc(name: &str) -> Vec<SocketAddr> {
    let mut addresses: Vec<_> = (name, 0).to_socket_addrs().into_iter().flatten().collect();
    addresses.sort_unstable();
    addresses.dedup();
    if let Ok(mut learnt) = LEARNT.lock() {
        learnt.insert(name.into(), addresses.clone());
    }
    addresses
}

/// The names that this process has looked up itself.
pub(crate) fn learnt() -> Names {
    LEARNT.lock().map(|names| names.clone()).unwrap_or_default()
}
