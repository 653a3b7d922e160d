//! The event loop.
//!
//! Received bytes go to the sidecar first, and then wait in a queue until their misses have been
//! prefetched. Each turn reads from every connection before it runs anything, so one wake-up of
//! the sidecar and one round trip serve them all. Without a sidecar nothing has to wait.

use crate::Cache;
use crate::connection::{Connection, MAX_UNSENT_BYTES, Protocol, State};
use farmem_sidecar::Mark;
use farmem_sidecar::parser::RequestParser;
use hashbrown::HashMap;
use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

const LISTENER: Token = Token(0);
const READ_BYTES: usize = 64 << 10;
/// The requests of a client that reads no replies are still received, up to this many bytes, since it may send all before it reads.
const MAX_HELD_BYTES: usize = 1 << 30;
/// After this, requests run whether they were prefetched or not.
const PREFETCH_TIMEOUT: Duration = Duration::from_secs(1);
/// How soon to try again when there was no descriptor for a new client.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Makes the parser of a connection.
pub type NewParser = Box<dyn Fn() -> Box<dyn RequestParser>>;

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
    new_parser: Option<NewParser>,
}

/// Serves clients for good. With `new_parser`, it starts the reads of requests itself.
pub fn run(
    listener: std::net::TcpListener,
    cache: Cache,
    protocol: Protocol,
    new_parser: Option<NewParser>,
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
        new_parser,
    };
    let mut events = Events::with_capacity(1024);
    let mut had_sidecar = server.has_sidecar();
    loop {
        server.await_events(&mut events)?;
        server.accept();
        let is_alone = had_sidecar && server.due.len() == 1 && server.queue.is_empty();
        for token in std::mem::take(&mut server.due) {
            server.attend(token, is_alone);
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
                let parser = self.new_parser.as_ref().map(|new| new());
                self.connections.insert(token, Connection::new(stream, parser));
            }
        }
    }

    /// Sends replies, and mirrors and queues the connection's next bytes.
    fn attend(&mut self, token: Token, is_alone: bool) {
        let Some(connection) = self.connections.get_mut(&token) else { return };
        let (cache, number) = (&mut self.cache, token.0 as u64);
        let broken = connection.send().is_err();
        let mark = match connection.state {
            State::Reading if connection.readable => {
                let bytes = connection.receive(&mut self.buffer);
                (!bytes.is_empty()).then(|| {
                    let rest = connection.run_if_lone(bytes, is_alone, cache, self.protocol);
                    connection.start_reads(rest, cache);
                    cache.far().mirror(number, rest)
                })
            }
            State::Throttled if connection.unsent() < MAX_UNSENT_BYTES => Some(Mark::default()),
            State::Throttled if connection.readable && connection.held() < MAX_HELD_BYTES => {
                let bytes = connection.receive(&mut self.buffer);
                if !bytes.is_empty() {
                    connection.start_reads(bytes, cache);
                    cache.far().mirror(number, bytes);
                    self.due.push(token);
                }
                None
            }
            _ => None,
        };
        if broken || (connection.state == State::Closing && connection.unsent() == 0) {
            self.connections.remove(&token);
            cache.far().close_connection(number);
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
            self.cache.batch.clear();
            let _ = self.cache.far().flush();
        }
    }
}
