//! `examples/c/event_loop.c` in Rust: a server on one thread and `mio`, which never waits for a far page.
//!
//! A client sends the number of a row, as 8 bytes in this machine's order, and gets the row's 8 bytes.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use farmem_examples::tabulate;
use farmem_hints::{FetchQueue, hint_try};
use mio::net::{TcpListener, TcpStream};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

const ROWS: usize = 1 << 23;
const LISTENER: Token = Token(0);
const PAGES: Token = Token(1);

struct Client {
    stream: TcpStream,
    request: [u8; 8],
    received: usize,
}

impl Client {
    /// Answers requests until one has to wait for its page. `WouldBlock` means that there are no more.
    fn serve(&mut self, table: &[u64], queue: &mut FetchQueue) -> io::Result<()> {
        loop {
            while self.received < self.request.len() {
                match self.stream.read(&mut self.request[self.received..])? {
                    0 => return Err(ErrorKind::UnexpectedEof.into()),
                    count => self.received += count,
                }
            }
            let row = &table[usize::from_ne_bytes(self.request) % ROWS];
            if !hint_try!(queue, row) {
                return Ok(());
            }
            // A client that reads no replies is dropped.
            self.stream.write_all(&row.to_ne_bytes()).map_err(io::Error::other)?;
            self.received = 0;
        }
    }
}

fn main() -> io::Result<()> {
    let table = tabulate::<true, _>(ROWS, 0, |row| (row * row + 1) as u64);
    let (mut poll, mut queue) = (Poll::new()?, FetchQueue::new()?);
    let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    poll.registry().register(&mut SourceFd(&queue.as_raw_fd()), PAGES, Interest::READABLE)?;
    println!("listening on {}", listener.local_addr()?);
    let (mut clients, mut put_aside) = (HashMap::new(), Vec::new());
    let (mut events, mut tokens) = (Events::with_capacity(64), (PAGES.0 + 1..).map(Token));
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        }
        let mut due = Vec::new();
        for token in events.iter().map(|event| event.token()) {
            if token == PAGES {
                queue.collect();
                due.append(&mut put_aside);
            } else if token == LISTENER {
                while let (Ok((mut stream, _)), Some(token)) = (listener.accept(), tokens.next()) {
                    poll.registry().register(&mut stream, token, Interest::READABLE)?;
                    clients.insert(token, Client { stream, request: [0; 8], received: 0 });
                }
            } else if !put_aside.contains(&token) {
                due.push(token);
            }
        }
        for token in due {
            match clients.get_mut(&token).map(|client| client.serve(&table, &mut queue)) {
                Some(Ok(())) => put_aside.push(token),
                Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
                _ => drop(clients.remove(&token)),
            }
        }
    }
}
