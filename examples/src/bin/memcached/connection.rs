//! A client's socket, buffered. Replies leave when the requests in hand have run, so a pipeline's share
//! one write.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use farmem_green::Yielding;

const BUFFER_BYTES: usize = 16 << 10;
/// Replies leave earlier once there are this many bytes of them.
const BATCH_BYTES: usize = 64 << 10;
/// A `get` may name thousands of keys.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// Sends the replies before each read.
struct Socket {
    stream: Yielding<TcpStream>,
    replies: Vec<u8>,
}

impl Socket {
    fn send(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.replies)?;
        self.replies.clear();
        self.replies.shrink_to(2 * BATCH_BYTES);
        Ok(())
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.send()?;
        self.stream.read(buffer)
    }
}

pub struct Connection(BufReader<Socket>);

impl Connection {
    pub fn new(stream: Yielding<TcpStream>) -> Self {
        Self(BufReader::with_capacity(BUFFER_BYTES, Socket { stream, replies: Vec::new() }))
    }

    pub fn replies(&mut self) -> &mut Vec<u8> {
        &mut self.0.get_mut().replies
    }

    pub fn send(&mut self) -> io::Result<()> {
        self.0.get_mut().send()
    }

    pub fn send_if_many(&mut self) -> io::Result<()> {
        if self.replies().len() < BATCH_BYTES { Ok(()) } else { self.send() }
    }

    /// Replaces `line` with the next one. The end of the stream is an error.
    pub fn read_line(&mut self, line: &mut Vec<u8>) -> io::Result<()> {
        line.clear();
        (&mut self.0).take(MAX_LINE_BYTES).read_until(b'\n', line)?;
        if line.pop_if(|last| *last == b'\n').is_some() {
            line.pop_if(|last| *last == b'\r');
            return Ok(());
        }
        if line.len() as u64 == MAX_LINE_BYTES {
            self.replies().extend_from_slice(b"CLIENT_ERROR line too long\r\n");
            self.send()?;
        }
        Err(ErrorKind::UnexpectedEof.into())
    }

    /// The lines that have been received whole, and not read yet.
    pub fn lines_in_hand(&self) -> impl Iterator<Item = &[u8]> {
        let lines = self.0.buffer().split_inclusive(|&byte| byte == b'\n');
        lines.map_while(|line| line.strip_suffix(b"\r\n"))
    }

    pub fn read_exact(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read_exact(bytes)
    }

    pub fn skip(&mut self, bytes: u64) -> io::Result<()> {
        io::copy(&mut (&mut self.0).take(bytes), &mut io::sink()).map(drop)
    }
}
