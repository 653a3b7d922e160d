//! The other end of a connection: a socket, or bytes from a test.

use crate::liveness::{self, Silence};
use libc::iovec;
use parking_lot::Mutex;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

/// Why a connection ended.
pub enum End {
    /// It closed or broke, which is how clients leave.
    Closed,
    /// We hung up, for this reason.
    Refused(&'static str),
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

pub trait Peer: Send + Sync {
    /// Receives at least a byte. The end of the stream is `UnexpectedEof`.
    ///
    /// # Safety
    /// Each part must be valid for writes.
    unsafe fn receive(&self, parts: &[iovec], may_sleep: bool) -> io::Result<usize>;

    /// Sends at least a byte.
    ///
    /// # Safety
    /// Each part must be valid for reads.
    unsafe fn send(&self, parts: &[iovec]) -> io::Result<usize>;

    /// Bounds the sleep of each `receive`.
    fn limit_sleep(&self, _limit: Option<Duration>) {}

    /// Makes the thread that serves the peer finish.
    fn hang_up(&self) {}

    /// The same, and drops what it has not been sent.
    fn abort(&self) {}

    fn silence(&self) -> Option<Silence> {
        None
    }

    fn name(&self) -> String;
}

pub fn part(start: *const u8, bytes: usize) -> iovec {
    iovec { iov_base: start.cast_mut().cast(), iov_len: bytes }
}

/// Sends everything, and leaves `parts` spent.
///
/// # Safety
/// Each part must be valid for reads.
pub unsafe fn send_all(peer: &dyn Peer, mut parts: &mut [iovec]) -> io::Result<()> {
    while !parts.is_empty() {
        // SAFETY: the caller vouches for the parts.
        let mut sent = unsafe { peer.send(parts) }?;
        while let Some(first) = parts.first_mut() {
            let taken = sent.min(first.iov_len);
            *first = part(first.iov_base.cast::<u8>().wrapping_add(taken), first.iov_len - taken);
            if first.iov_len > 0 {
                break;
            }
            (sent, parts) = (sent - taken, &mut parts[1..]);
        }
    }
    Ok(())
}

fn transfer(parts: &[iovec], call: impl Fn(&mut libc::msghdr) -> isize) -> io::Result<usize> {
    // SAFETY: zeros are an empty message.
    let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (parts.as_ptr().cast_mut(), parts.len());
    loop {
        match usize::try_from(call(&mut message)).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            other => return other,
        }
    }
}

impl Peer for TcpStream {
    unsafe fn receive(&self, parts: &[iovec], may_sleep: bool) -> io::Result<usize> {
        let flags = if may_sleep { 0 } else { libc::MSG_DONTWAIT };
        // SAFETY: the caller vouches for the parts.
        transfer(parts, |message| unsafe { libc::recvmsg(self.as_raw_fd(), message, flags) })
    }

    unsafe fn send(&self, parts: &[iovec]) -> io::Result<usize> {
        // SAFETY: the caller vouches for the parts.
        transfer(parts, |it| unsafe { libc::sendmsg(self.as_raw_fd(), it, libc::MSG_NOSIGNAL) })
    }

    fn limit_sleep(&self, limit: Option<Duration>) {
        let _ = self.set_read_timeout(limit);
    }

    fn hang_up(&self) {
        let _ = self.shutdown(Shutdown::Both);
    }

    fn abort(&self) {
        let _ = socket2::SockRef::from(self).set_linger(Some(Duration::ZERO));
        self.hang_up();
    }

    fn silence(&self) -> Option<Silence> {
        liveness::silence(self)
    }

    fn name(&self) -> String {
        self.peer_addr().map_or_else(|_| "unknown".into(), |address| address.to_string())
    }
}

/// A peer that says given things in pieces of a given size, and keeps the start of what it hears.
pub struct Script {
    pub unsaid: Mutex<std::collections::VecDeque<u8>>,
    pub piece_bytes: usize,
    pub heard: Mutex<Vec<u8>>,
}

impl Script {
    const MAX_HEARD_BYTES: usize = 4 << 20;
}

impl Peer for Script {
    unsafe fn receive(&self, parts: &[iovec], _: bool) -> io::Result<usize> {
        let first =
            parts.iter().find(|part| part.iov_len > 0).ok_or(io::ErrorKind::InvalidInput)?;
        let length = first.iov_len.min(self.piece_bytes);
        // SAFETY: the caller vouches for the part.
        let room = unsafe { std::slice::from_raw_parts_mut(first.iov_base.cast(), length) };
        match io::Read::read(&mut *self.unsaid.lock(), room)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            said => Ok(said),
        }
    }

    unsafe fn send(&self, parts: &[iovec]) -> io::Result<usize> {
        let mut heard = self.heard.lock();
        for part in parts {
            let length = part.iov_len.min(Self::MAX_HEARD_BYTES - heard.len());
            // SAFETY: the caller vouches for the part.
            heard.extend_from_slice(unsafe {
                std::slice::from_raw_parts(part.iov_base.cast(), length)
            });
        }
        Ok(parts.iter().map(|part| part.iov_len).sum())
    }

    fn name(&self) -> String {
        "script".into()
    }
}
