//! TCP sockets that never wait and never raise `SIGPIPE`.
//!
//! Transfers use bare system calls, at which the program cannot cancel the calling thread.

use crate::descriptors::Sheltered;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

/// Room for a few write-backs in flight.
const BUFFER_BYTES: usize = 4 << 20;
/// A peer whose machine stays silent is given up after about 90 s. A stopped process still answers.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Whether `address` stays within this machine's loopback interface.
pub fn is_loopback(address: &SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// Sets a socket up for pages. Each option only helps, so failures are ignored.
pub fn tune(socket: &SockRef<'_>, address: &SocketAddr) {
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&KEEPALIVE);
    if is_loopback(address) {
        // Algorithms that pace, such as BBR, add timers to a path that has no congestion.
        let _ = socket.set_tcp_congestion(b"reno");
    }
    // Setting a size turns the kernel's tuning off, which is a loss where it caps the size.
    let Ok(probe) = Socket::new(Domain::for_address(*address), Type::STREAM, None) else { return };
    let _ = (probe.set_send_buffer_size(BUFFER_BYTES), probe.set_recv_buffer_size(BUFFER_BYTES));
    if probe.send_buffer_size().is_ok_and(|bytes| bytes >= BUFFER_BYTES) {
        let _ = socket.set_send_buffer_size(BUFFER_BYTES);
    }
    if probe.recv_buffer_size().is_ok_and(|bytes| bytes >= BUFFER_BYTES) {
        let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
    }
}

/// A byte stream whose transfers return zero when they would have to wait.
pub(crate) trait Stream {
    /// # Safety
    /// Each part must be valid for reads.
    unsafe fn send(&self, parts: &[libc::iovec]) -> io::Result<usize>;

    /// # Safety
    /// Each part must be valid for writes.
    unsafe fn receive(&self, parts: &[libc::iovec]) -> io::Result<usize>;

    fn send_slice(&self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: the part is a slice.
        unsafe { self.send(&[part(bytes.as_ptr().cast_mut(), bytes.len())]) }
    }

    fn receive_slice(&self, bytes: &mut [u8]) -> io::Result<usize> {
        // SAFETY: the part is a mutable slice.
        unsafe { self.receive(&[part(bytes.as_mut_ptr(), bytes.len())]) }
    }
}

pub(crate) fn part(start: *mut u8, bytes: usize) -> libc::iovec {
    libc::iovec { iov_base: start.cast(), iov_len: bytes }
}

pub(crate) struct Tcp(Sheltered);

impl Tcp {
    /// Starts to connect. A failure shows in the first transfer.
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        tune(&SockRef::from(&socket), &address);
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Sheltered::new(socket).map(Self),
        }
    }

    /// What to sleep on.
    pub fn watch(&self, sending: bool) -> (RawFd, i16) {
        (self.0.as_raw_fd(), if sending { libc::POLLIN | libc::POLLOUT } else { libc::POLLIN })
    }

    unsafe fn transfer(&self, call: libc::c_long, parts: &[libc::iovec]) -> io::Result<usize> {
        // SAFETY: zeros are an empty message, and the caller vouches for the parts.
        let moved = unsafe {
            let mut message: libc::msghdr = std::mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = (parts.as_ptr().cast_mut(), parts.len());
            libc::syscall(call, self.0.as_raw_fd(), &raw mut message, libc::MSG_NOSIGNAL)
        };
        match usize::try_from(moved).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection")),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR)) => Ok(0),
            other => other,
        }
    }
}

impl Stream for Tcp {
    unsafe fn send(&self, parts: &[libc::iovec]) -> io::Result<usize> {
        // SAFETY: the caller vouches for the parts.
        unsafe { self.transfer(libc::SYS_sendmsg, parts) }
    }

    unsafe fn receive(&self, parts: &[libc::iovec]) -> io::Result<usize> {
        // SAFETY: the caller vouches for the parts.
        unsafe { self.transfer(libc::SYS_recvmsg, parts) }
    }
}
