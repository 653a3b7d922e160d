//! One connection to one Redis node, with any number of commands in flight.

#![forbid(unsafe_code)]

use crate::link::Fault;
use crate::resp::reply::{self, Value};
use crate::resp::{self, Problem};
use crate::socket::{Stream, Tcp};
use crate::url::Login;
use std::net::SocketAddr;
use std::os::fd::RawFd;

const FIRST_INBOX_BYTES: usize = 16 << 10;

pub(super) struct Pipe {
    socket: Tcp,
    outbox: Vec<u8>,
    sent: usize,
    inbox: Vec<u8>,
    received: usize,
    /// Replies that belong to logging in.
    greetings: usize,
}

impl Pipe {
    pub fn open(address: SocketAddr, login: &Login) -> Result<Self, Fault> {
        let (socket, inbox) = (Tcp::connect(address)?, vec![0; FIRST_INBOX_BYTES]);
        let mut pipe =
            Self { socket, outbox: Vec::new(), sent: 0, inbox, received: 0, greetings: 0 };
        if let Some(password) = &login.password {
            let words = [Some(&b"AUTH"[..]), login.user.as_deref(), Some(password)];
            pipe.push(&words.into_iter().flatten().collect::<Vec<_>>());
            pipe.greetings += 1;
        }
        if login.database != 0 {
            pipe.push(&[b"SELECT", login.database.to_string().as_bytes()]);
            pipe.greetings += 1;
        }
        Ok(pipe)
    }

    pub fn push(&mut self, words: &[&[u8]]) {
        resp::encode(words, &mut self.outbox);
    }

    pub fn unsent_bytes(&self) -> usize {
        self.outbox.len() - self.sent
    }

    pub fn watch(&self) -> (RawFd, i16) {
        self.socket.watch(self.unsent_bytes() > 0)
    }

    /// Sends and receives once, and hands over each whole reply. Returns whether anything arrived.
    pub fn poll(
        &mut self,
        mut take: impl FnMut(Value<'_>) -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        if self.unsent_bytes() > 0 {
            self.sent += self.socket.send_slice(&self.outbox[self.sent..])?;
            if self.sent >= self.unsent_bytes() {
                self.outbox.drain(..std::mem::take(&mut self.sent));
            }
        }
        if self.received == self.inbox.len() {
            self.inbox.resize(self.received * 2, 0);
        }
        let arrived = self.socket.receive_slice(&mut self.inbox[self.received..])?;
        self.received += arrived;
        let mut read = 0;
        loop {
            match reply::decode(&self.inbox[read..self.received]) {
                Err(Problem::Incomplete) => break,
                Err(Problem::Invalid(_)) => return Err(malformed()),
                Ok((value, bytes)) => {
                    read += bytes;
                    match value {
                        _ if self.greetings == 0 => take(value)?,
                        Value::Error(text) => return Err(refusal(text)),
                        _ => self.greetings -= 1,
                    }
                }
            }
        }
        if read > 0 {
            self.inbox.copy_within(read..self.received, 0);
            self.received -= read;
        }
        Ok(arrived > 0)
    }
}

pub(super) fn malformed() -> Fault {
    Fault::refused("does not answer as Redis does", "name a Redis or Valkey server")
}

/// What an error reply means for a link.
pub(super) fn refusal(reply: &[u8]) -> Fault {
    let text = String::from_utf8_lossy(reply);
    let fix = match text.split(' ').next().unwrap_or_default() {
        "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN" | "LOADING" | "BUSY" | "MASTERDOWN"
        | "NOREPLICAS" => return Fault::Broken(text.into()),
        "NOAUTH" | "WRONGPASS" => {
            "write redis://:PASSWORD@HOST:PORT, with USER before the colon if any"
        }
        "READONLY" => "name the primary",
        _ => "use Redis 6 or later, and let the user run scripts on keys that match farmem:*",
    };
    Fault::refused(format!("says: {text}"), fix)
}
