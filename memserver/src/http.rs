//! Just enough HTTP for small answers, on one thread that waits for no client.
//!
//! Connections that say nothing cannot keep others out: when there are too many, the oldest goes.

#![forbid(unsafe_code)]

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const BACKLOG: i32 = 4096;
const MAX_WAITING: usize = 256;
/// So that a new connection is listened to several times before a flood can push it out.
const ACCEPTS_PER_ROUND: usize = 16;
const MAX_REQUEST_BYTES: usize = 8192;
const TIME_LIMIT: Duration = Duration::from_secs(2);
const ROUND_MS: u16 = 250;

/// The status line's code and phrase, and the body.
pub type Answer = (&'static str, String);

struct Request {
    stream: TcpStream,
    head: Vec<u8>,
    accepted_at: Instant,
}

/// A listener that never blocks.
pub fn listen(address: impl ToSocketAddrs) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    socket2::SockRef::from(&listener).listen(BACKLOG)?;
    Ok(listener)
}

/// Answers `GET` and `HEAD` by the path, and anything else as the empty path. The listener is from [`listen`].
pub fn serve(listener: &TcpListener, answer: impl Fn(&str) -> Answer) -> ! {
    let mut waiting = VecDeque::<Request>::new();
    loop {
        let sockets = waiting.iter().map(|it| it.stream.as_fd()).chain([listener.as_fd()]);
        let mut watch: Vec<_> = sockets.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        let _ =
            poll(&mut watch, if waiting.is_empty() { PollTimeout::NONE } else { ROUND_MS.into() });
        for _ in 0..ACCEPTS_PER_ROUND {
            match listener.accept().and_then(|(stream, _)| Request::new(stream)) {
                Ok(request) => waiting.push_back(request),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Out of descriptors, most likely.
                Err(_) if waiting.pop_front().is_some() => {}
                Err(_) => std::thread::sleep(Duration::from_millis(1)),
            }
        }
        waiting.retain_mut(|request| match request.read() {
            Err(error) => {
                error.kind() == io::ErrorKind::WouldBlock
                    && request.accepted_at.elapsed() < TIME_LIMIT
            }
            Ok(()) => {
                request.respond(&answer);
                false
            }
        });
        waiting.drain(..waiting.len().saturating_sub(MAX_WAITING));
    }
}

impl Request {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, head: Vec::new(), accepted_at: Instant::now() })
    }

    /// Succeeds once there is no more to wait for.
    fn read(&mut self) -> io::Result<()> {
        let room = (MAX_REQUEST_BYTES - self.head.len()) as u64;
        let read = (&self.stream).take(room).read_to_end(&mut self.head);
        let is_whole = self.head.ends_with(b"\r\n\r\n") || self.head.ends_with(b"\n\n");
        if is_whole { Ok(()) } else { read.map(drop) }
    }

    /// The answer fits in the socket's buffer.
    fn respond(&mut self, answer: impl Fn(&str) -> Answer) {
        let request = String::from_utf8_lossy(&self.head);
        let mut words = request.split([' ', '?']);
        let method = words.next().unwrap_or_default();
        let path = words.next().filter(|_| matches!(method, "GET" | "HEAD"));
        let (status, body) = answer(path.unwrap_or_default());
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n",
            body.len()
        );
        let _ =
            self.stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes());
    }
}
