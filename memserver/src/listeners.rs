//! Listening, and giving each connection a thread.

use crate::peer::{Peer, Script};
use crate::server::{SWEEP, Server};
use crate::{connection, limits, liveness};
use farmem_store::{Error, ErrorKind, Result, socket};
use parking_lot::Mutex;
use socket2::SockRef;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

const BACKLOG: i32 = 4096;
/// How many sweeps for sessions that are over there are to one for clients that have vanished.
const SWEEPS_PER_CHECK: u32 = 10;
const STACK_BYTES: usize = 256 << 10;
const NO_THREAD: &str = "no thread can be started, for TasksMax, `ulimit -u` or lack of memory";

impl Server {
    /// Serves every address of `place` that this machine has, for as long as the process lives.
    pub fn listen(self: &Arc<Self>, place: &str) -> Result<Vec<SocketAddr>> {
        self.listen_with(place, liveness::CLIENT_TIMEOUT)
    }

    /// The same, giving up a client whose machine is silent for `client_timeout`.
    pub(crate) fn listen_with(
        self: &Arc<Self>,
        place: &str,
        client_timeout: Duration,
    ) -> Result<Vec<SocketAddr>> {
        let addresses = resolve(place)?;
        if self.config.key.is_none() && !addresses.iter().all(socket::is_loopback) {
            let cause = format!("{place} is beyond loopback, where anybody could use the server");
            let fix =
                "add --key-file, made with `(umask 077; head -c 32 /dev/urandom | base64 > key)`";
            return Err(Error::new(ErrorKind::Config, cause, fix));
        }
        limits::raise_descriptor_limit();
        let mut bound: Vec<SocketAddr> = Vec::new();
        for mut address in addresses.iter().copied() {
            address.set_port(bound.first().map_or(address.port(), SocketAddr::port));
            let (listener, address) = match bind(address) {
                Ok(listening) => listening,
                Err(error) if addresses.len() > 1 && is_foreign(&error) => continue,
                Err(error) => return Err(cannot_listen(place, &error)),
            };
            let server = self.clone();
            thread::spawn(move || server.accept(&listener, client_timeout));
            bound.push(address);
        }
        if bound.is_empty() {
            return Err(cannot_listen(place, &io::ErrorKind::AddrNotAvailable.into()));
        }
        let server = self.clone();
        thread::spawn(move || {
            loop {
                for _ in 0..SWEEPS_PER_CHECK {
                    thread::sleep(SWEEP);
                    server.sessions.expire(server.config.linger);
                }
                server.sessions.drop_vanished(client_timeout);
            }
        });
        Ok(bound)
    }

    fn accept(self: Arc<Self>, listener: &TcpListener, client_timeout: Duration) {
        loop {
            let started = listener.accept().and_then(|(stream, address)| {
                let share = self.connections.take();
                let admitted = share.is_some();
                let share = share.or_else(|| self.turned_away.take());
                let share = share.ok_or(io::Error::other("there are too many connections"))?;
                let (server, peer) = (self.clone(), Arc::new(stream));
                thread::Builder::new()
                    .stack_size(STACK_BYTES)
                    .spawn(move || {
                        let _share = share;
                        socket::tune(&SockRef::from(&*peer), &address);
                        liveness::probe_within(&peer, client_timeout);
                        let peer: Arc<dyn Peer> = peer;
                        connection::serve(&server, &peer, admitted, socket::is_loopback(&address));
                    })
                    .map_err(|error| io::Error::other(format!("{NO_THREAD}: {error}")))
            });
            if let Err(error) = started {
                self.counters.refusals.fetch_add(1, Relaxed);
                tracing::warn!(reason = error.to_string(), "connection refused");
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
        std::mem::take(&mut script.heard.lock())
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
