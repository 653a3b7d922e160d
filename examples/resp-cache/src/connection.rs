//! One client: its socket, the requests in hand and the replies that have yet to leave.

use crate::Cache;
use farmem_sidecar::parser::{Operation, RequestParser};
use mio::net::TcpStream;
use std::io::{self, ErrorKind, Read, Write};

/// A client with this many reply bytes unread has no more requests run until it reads some.
pub const MAX_UNSENT_BYTES: usize = 256 << 20;
/// Buffers shrink to this once they are empty.
const KEPT_BYTES: usize = 1 << 20;
/// A longer message is likely to name several keys.
const LONE_BYTES: usize = 512;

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
pub enum State {
    Reading,
    /// In the queue.
    Queued,
    /// Has requests to run, and too many replies unsent.
    Throttled,
    Closing,
}

pub struct Connection {
    stream: TcpStream,
    pub state: State,
    /// Whether the socket may have bytes that no further event will announce.
    pub readable: bool,
    pub hung_up: bool,
    input: Vec<u8>,
    /// How much of the input has run.
    used: usize,
    output: Vec<u8>,
    sent: usize,
    /// The requests in the last bytes that were received, with an `MGET` counted as its reads.
    load: u64,
    /// Only for the asynchronous baseline.
    parser: Option<Box<dyn RequestParser>>,
}

impl Connection {
    pub fn new(stream: TcpStream, parser: Option<Box<dyn RequestParser>>) -> Self {
        let (readable, hung_up, input, used, output, sent, load) = Default::default();
        let state = State::Reading;
        Self { stream, state, readable, hung_up, input, used, output, sent, load, parser }
    }

    pub fn held(&self) -> usize {
        self.input.len() - self.used
    }

    pub fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    pub fn send(&mut self) -> io::Result<()> {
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

    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> &'a [u8] {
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

    /// Starts the reads that `bytes` will need, in the asynchronous baseline.
    pub fn start_reads(&mut self, bytes: &[u8], cache: &mut Cache) {
        let mut start = |key: &[u8], operation| {
            if operation == Operation::Read {
                cache.start_read(key);
            }
        };
        self.parser.take_if(|parser| parser.parse(bytes, &mut start).is_err());
    }

    /// Takes note of the `bytes` that have just come, and gives those that the sidecar should see.
    ///
    /// A client that `is_alone` and asks for one key at a time has nothing to batch. The sidecar would
    /// be a detour, so the request runs here and now.
    pub fn run_if_lone<'a>(
        &mut self,
        bytes: &'a [u8],
        is_alone: bool,
        cache: &mut Cache,
        protocol: Protocol,
    ) -> &'a [u8] {
        let (was_serial, replied) = (std::mem::take(&mut self.load) == 1, self.output.len());
        // With older bytes in hand, the sidecar's parser is in the middle of a request.
        if is_alone && was_serial && self.held() == bytes.len() && bytes.len() <= LONE_BYTES {
            match self.step(cache, protocol) {
                Step::Done(count) => return &bytes[count..],
                // `execute` comes to the same end.
                Step::Incomplete | Step::Close => self.output.truncate(replied),
            }
        }
        bytes
    }

    fn step(&mut self, cache: &mut Cache, protocol: Protocol) -> Step {
        let reads = cache.reads();
        let step = protocol(&self.input[self.used..], cache, &mut self.output);
        if let Step::Done(count) = step {
            self.used += count;
            self.load += (cache.reads() - reads).max(1);
        }
        step
    }

    pub fn execute(&mut self, cache: &mut Cache, protocol: Protocol) {
        self.state = loop {
            if self.unsent() >= MAX_UNSENT_BYTES {
                break State::Throttled;
            }
            match self.step(cache, protocol) {
                Step::Done(_) => {}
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
