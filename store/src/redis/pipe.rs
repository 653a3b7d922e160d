//! One connection to one Redis node, with any number of commands in flight.

#![forbid(unsafe_code)]

use super::errors::{self, malformed};
use super::tls::Tls;
use crate::host;
use crate::link::Fault;
use crate::resp::reply::{self, Value};
use crate::resp::{self, Problem};
use crate::socket::{Stream, Tcp};
use crate::url::redis::Login;
use rustls::ClientConfig;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

const FIRST_INBOX_BYTES: usize = 16 << 10;

/// A node, by the name that its certificate should have and the address to connect to.
#[derive(Clone)]
pub(super) struct Node {
    pub name: String,
    pub address: SocketAddr,
}

pub(super) struct Pipe {
    socket: Tcp,
    tls: Option<Box<Tls>>,
    outbox: Vec<u8>,
    sent: usize,
    inbox: Vec<u8>,
    received: usize,
    /// Replies that belong to logging in.
    greetings: usize,
}

impl Pipe {
    pub fn open(
        node: &Node,
        login: &Login,
        tls: Option<&Arc<ClientConfig>>,
    ) -> Result<Self, Fault> {
        let tls = tls.map(|config| Tls::new(config, &node.name).map(Box::new)).transpose()?;
        let (socket, inbox) = (Tcp::connect(node.address)?, vec![0; FIRST_INBOX_BYTES]);
        let mut pipe =
            Self { socket, tls, outbox: Vec::new(), sent: 0, inbox, received: 0, greetings: 0 };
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
        let has_more = self.unsent_bytes() > 0;
        self.socket.watch(self.tls.as_ref().map_or(has_more, |tls| tls.is_sending(has_more)))
    }

    /// Sends and receives once, and hands over each whole reply. Returns whether anything arrived.
    pub fn poll(
        &mut self,
        mut take: impl FnMut(Value<'_>) -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        // A server that hangs up may have said why.
        let broken = match self.send() {
            Err(Fault::Absent) => return Err(Fault::Absent),
            sent => sent.err(),
        };
        let arrived = self.receive().map_err(|fault| match fault {
            Fault::Broken(_) => broken.clone().unwrap_or(fault),
            _ => fault,
        })?;
        let mut read = 0;
        loop {
            match reply::decode(&self.inbox[read..self.received]) {
                Err(Problem::Incomplete) => break,
                Err(Problem::Invalid(_)) => return Err(malformed()),
                Ok((value, bytes)) => {
                    read += bytes;
                    match value {
                        _ if self.greetings == 0 => take(value)?,
                        // A Sentinel often has no password, and must get to say what it is.
                        Value::Error(text) if !errors::mentions(text, "without any password") => {
                            return Err(errors::fault(text));
                        }
                        _ => self.greetings -= 1,
                    }
                }
            }
        }
        if read > 0 {
            self.inbox.copy_within(read..self.received, 0);
            self.received -= read;
        }
        broken.map_or(Ok(arrived), Err)
    }

    /// Sends the only command in flight, and waits up to `limit` for what `read` makes of its reply.
    pub fn call<T>(
        &mut self,
        words: &[&[u8]],
        limit: Duration,
        mut read: impl FnMut(Value<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.push(words);
        let (mut answer, start) = (None, Instant::now());
        loop {
            let left = limit.checked_sub(start.elapsed());
            host::wait(&[self.watch()], left.ok_or_else(silent)?);
            self.poll(|value| read(value).map(|it| answer = Some(it)))?;
            if let Some(answer) = answer {
                return Ok(answer);
            }
        }
    }

    fn send(&mut self) -> Result<(), Fault> {
        let unsent = &self.outbox[self.sent..];
        self.sent += match &mut self.tls {
            Some(tls) => tls.send(&self.socket, unsent)?,
            None if unsent.is_empty() => 0,
            None => self.socket.send_slice(unsent)?,
        };
        if self.sent >= self.unsent_bytes() {
            self.outbox.drain(..std::mem::take(&mut self.sent));
        }
        Ok(())
    }

    fn receive(&mut self) -> Result<bool, Fault> {
        if let Some(tls) = &mut self.tls {
            return tls.receive(&self.socket, &mut self.inbox, &mut self.received);
        }
        if self.received == self.inbox.len() {
            self.inbox.resize(self.received * 2, 0);
        }
        let arrived = self.socket.receive_slice(&mut self.inbox[self.received..])?;
        self.received += arrived;
        Ok(arrived > 0)
    }
}

pub(super) fn silent() -> Fault {
    Fault::Broken("it does not answer".into())
}
