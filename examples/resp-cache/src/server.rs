//! The event loop.
//!
//! Received bytes go to the sidecar first, and then wait in a queue until their misses have been
//! prefetched. Each turn reads from every connection before it runs anything, so one wake-up of
//! the sidecar and one round trip serve them all. Without a sidecar nothing has to wait.

use crate::Cache;
use farmem_sidecar::Mark;
use hashbrown::HashMap;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

const LISTENER: Token = Token(0);
const READ_BYTES: usize = 64 << 10;
/// A client with this many reply bytes unread has no more requests run until it reads some.
const MAX_UNSENT_BYTES: usize = 256 << 20;
/// Its requests are still received, up to this many bytes, since it may send all before it reads.
const MAX_HELD_BYTES: usize = 1 << 30;
/// Buffers shrink to this once they are empty.
const KEPT_BYTES: usize = 1 << 20;
/// After this, requests run whether they were prefetched or not.
const PREFETCH_TIMEOUT: Duration = Duration::from_secs(1);
/// How soon to try again when there was no descriptor for a new client.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Runs the first request in the input, and appends its reply to the output.
pub type Protocol = fn(input: &[u8], &mut Cache, output: &mut Vec<u8>) -> Step;

/// What came of running a request.
pub enum Step {
    /// It took this many bytes.
    Done(usize),
    /// Its end has not arrived.
    Incomplete,
    /// The connection ends after the replies so far.
    Close,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Reading,
    /// In the queue.
    Queued,
    /// Has requests to run, and too many replies unsent.
    Throttled,
    Closing,
}

struct Connection {
    stream: TcpStream,
    state: State,
    /// Whether the socket may have bytes that no further event will announce.
    readable: bool,
    hung_up: bool,
    input: Vec<u8>,
    /// How much of the input has run.
    used: usize,
    output: Vec<u8>,
    sent: usize,
}

impl Connection {
    fn new(stream: TcpStream) -> Self {
        let (state, input, output) = (State::Reading, Vec::new(), Vec::new());
        Self { stream, state, readable: false, hung_up: false, input, used: 0, output, sent: 0 }
    }

    fn held(&self) -> usize {
        self.input.len() - self.used
    }

    fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    fn send(&mut self) -> io::Result<()> {
        while self.unsent() > 0 {
            match self.stream.write(&self.output[self.sent..]) {
                Ok(count) => self.sent += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        if self.sent >= self.unsent() {
            self.output.drain(..std::mem::take(&mut self.sent));
            if self.output.is_empty() {
                self.output.shrink_to(KEPT_BYTES);
            }
        }
        Ok(())
    }

    fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> &'a [u8] {
        let count = match self.stream.read(buffer) {
            Ok(count @ 1..) => count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            // The end is met again once the requests in hand have run.
            _ if self.state == State::Throttled => return &[],
            _ => {
                self.state = State::Closing;
                0
            }
        };
        self.readable = count == buffer.len() || (count > 0 && self.hung_up);
        self.input.extend_from_slice(&buffer[..count]);
        &buffer[..count]
    }

    fn execute(&mut self, cache: &mut Cache, protocol: Protocol) {
        self.state = loop {
            if self.unsent() >= MAX_UNSENT_BYTES {
                break State::Throttled;
            }
            match protocol(&self.input[self.used..], cache, &mut self.output) {
                Step::Done(count) => self.used += count,
                Step::Incomplete => break State::Reading,
                Step::Close => break State::Closing,
            }
        };
        if self.used >= self.held() {
            self.input.drain(..std::mem::take(&mut self.used));
        }
        if self.input.is_empty() {
            self.input.shrink_to(KEPT_BYTES);
        }
    }
}

struct Server {
    poll: Poll,
    listener: TcpListener,
    /// Whether clients may be waiting that no further event will announce.
    accepting: bool,
    connections: HashMap<Token, Connection>,
    last_token: usize,
    /// Connections to look at in the next turn.
    due: Vec<Token>,
    queue: VecDeque<(Token, Mark)>,
    buffer: Vec<u8>,
    cache: Cache,
    protocol: Protocol,
}

/// Serves clients for good.
pub fn run(
    listener: std::net::TcpListener,
    cache: Cache,
    protocol: Protocol,
) -> io::Result<Infallible> {
    listener.set_nonblocking(true)?;
    let (poll, mut listener) = (Poll::new()?, TcpListener::from_std(listener));
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut server = Server {
        poll,
        listener,
        accepting: false,
        connections: HashMap::new(),
        last_token: LISTENER.0,
        due: Vec::new(),
        queue: VecDeque::new(),
        buffer: vec![0; READ_BYTES],
        cache,
        protocol,
    };
    let mut events = Events::with_capacity(1024);
    let mut had_sidecar = server.has_sidecar();
    loop {
        server.await_events(&mut events)?;
        server.accept();
        for token in std::mem::take(&mut server.due) {
            server.attend(token);
        }
        server.run_prefetched();
        if had_sidecar && !server.has_sidecar() {
            had_sidecar = false;
            let _ = writeln!(io::stderr(), "resp-cache: the sidecar has ended; serving without it");
        }
    }
}

impl Server {
    fn has_sidecar(&self) -> bool {
        self.cache.far().statistics().sidecar_pid.is_some()
    }

    fn await_events(&mut self, events: &mut Events) -> io::Result<()> {
        let idle = self.due.is_empty() && self.queue.is_empty();
        let timeout =
            if idle { self.accepting.then_some(ACCEPT_RETRY) } else { Some(Duration::ZERO) };
        match self.poll.poll(events, timeout) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in &*events {
            self.accepting |= event.token() == LISTENER;
            if let Some(connection) = self.connections.get_mut(&event.token()) {
                connection.hung_up |= event.is_read_closed() || event.is_error();
                connection.readable |= event.is_readable() || connection.hung_up;
                self.due.push(event.token());
            }
        }
        Ok(())
    }

    fn accept(&mut self) {
        while self.accepting {
            let mut stream = match self.listener.accept() {
                Ok((stream, _)) => stream,
                Err(error) => return self.accepting = error.kind() != ErrorKind::WouldBlock,
            };
            self.last_token += 1;
            let (token, both) = (Token(self.last_token), Interest::READABLE | Interest::WRITABLE);
            let registered = self.poll.registry().register(&mut stream, token, both);
            if registered.and_then(|()| stream.set_nodelay(true)).is_ok() {
                self.connections.insert(token, Connection::new(stream));
            }
        }
    }

    /// Sends replies, and mirrors and queues the connection's next bytes.
    fn attend(&mut self, token: Token) {
        let Some(connection) = self.connections.get_mut(&token) else { return };
        let (far, number) = (self.cache.far(), token.0 as u64);
        let broken = connection.send().is_err();
        let mark = match connection.state {
            State::Reading if connection.readable => {
                let bytes = connection.receive(&mut self.buffer);
                (!bytes.is_empty()).then(|| far.mirror(number, bytes))
            }
            State::Throttled if connection.unsent() < MAX_UNSENT_BYTES => Some(Mark::default()),
            State::Throttled if connection.readable && connection.held() < MAX_HELD_BYTES => {
                let bytes = connection.receive(&mut self.buffer);
                if !bytes.is_empty() {
                    far.mirror(number, bytes);
                    self.due.push(token);
                }
                None
            }
            _ => None,
        };
        if broken || (connection.state == State::Closing && connection.unsent() == 0) {
            self.connections.remove(&token);
            far.close_connection(number);
        } else if let Some(mark) = mark {
            connection.state = State::Queued;
            self.queue.push_back((token, mark));
        }
    }

    /// Waits for the first connection in the queue, and runs all that are ready by then.
    fn run_prefetched(&mut self) {
        let Some(&(_, first)) = self.queue.front() else { return };
        let overdue = !self.cache.far().wait_prefetched(first, PREFETCH_TIMEOUT);
        while let Some(&(token, mark)) = self.queue.front()
            && (overdue || mark <= first || self.cache.far().is_prefetched(mark))
        {
            self.queue.pop_front();
            if let Some(connection) = self.connections.get_mut(&token) {
                connection.execute(&mut self.cache, self.protocol);
                let failed = connection.send().is_err();
                if failed || connection.readable || connection.state != State::Reading {
                    self.due.push(token);
                }
            }
        }
        // A failed store is reported to each client whose request needs it.
        let _ = self.cache.make_room(0);
        if self.queue.is_empty() {
            let _ = self.cache.far().flush();
        }
    }
}
