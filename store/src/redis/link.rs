//! One lane's connection to the node that has our keys.

use super::keeper::Keeper;
use super::pipe::{Pipe, malformed, refusal};
use super::{RedisTransport, cluster, scripts};
use crate::PAGE_BYTES;
use crate::link::{Attach, Command, Entry, Fault, Link, Reply, Status, Verb, Vitals};
use crate::resp::reply::Value;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use twox_hash::XxHash3_64;

/// Writes are copied for sending, and only this far ahead.
const MAX_UNSENT_BYTES: usize = 256 << 10;

pub(super) struct RedisLink {
    transport: Arc<RedisTransport>,
    address: SocketAddr,
    pipe: Pipe,
    keeper: Keeper,
    session: Vec<u8>,
    /// Arguments of the scripts.
    lease: String,
    lane: String,
    serial: String,
    attached: bool,
    unsent: VecDeque<Command>,
    sent: VecDeque<Command>,
    vitals: Vitals,
}

impl RedisLink {
    pub fn open(
        transport: Arc<RedisTransport>,
        address: SocketAddr,
        serial: usize,
        attach: &Attach,
    ) -> Result<Self, Fault> {
        let mut pipe = Pipe::open(address, &transport.login)?;
        let (entry, parent) = match attach.entry {
            Entry::Create => ("create", attach.token),
            Entry::Resume => ("resume", attach.token),
            Entry::Fork(parent) => ("fork", parent),
        };
        let (session, parent) =
            (transport.session_key(attach.token), transport.session_key(parent));
        let lease = transport.lease.as_millis().to_string();
        let (lane, serial) = (format!("#{}", attach.lane), serial.to_string());
        let arguments = [&lease, entry, &lane, &serial].map(str::as_bytes);
        pipe.push(&[&[b"EVAL", scripts::ATTACH, b"2", &session, &parent][..], &arguments].concat());
        let (keeper, unsent, sent, vitals) = Default::default();
        Ok(Self {
            transport,
            address,
            pipe,
            keeper,
            session,
            lease,
            lane,
            serial,
            attached: false,
            unsent,
            sent,
            vitals,
        })
    }

    fn send(&mut self, command: Command) {
        let slab = self.transport.slab_key(command.handle);
        let start = command.index as usize * PAGE_BYTES;
        let (session, lease, offset) =
            (&self.session[..], self.lease.as_bytes(), start.to_string());
        match command.verb {
            Verb::Read => {
                let last = (start + command.bytes() - 1).to_string();
                self.pipe.push(&[b"GETRANGE", &slab, offset.as_bytes(), last.as_bytes()]);
            }
            Verb::Write => {
                // SAFETY: the caller of `submit` lends the buffer.
                let pages = unsafe { std::slice::from_raw_parts(command.buffer, command.bytes()) };
                let [lane, serial, offset] =
                    [&self.lane, &self.serial, &offset].map(String::as_bytes);
                self.pipe.push(&[
                    b"EVAL",
                    scripts::WRITE,
                    b"2",
                    session,
                    &slab,
                    lease,
                    lane,
                    serial,
                    offset,
                    pages,
                ]);
            }
            Verb::Allocate => {
                self.pipe.push(&[b"EVAL", scripts::ALLOCATE, b"2", session, &slab, lease])
            }
            Verb::Release => self.pipe.push(&[b"EVAL", scripts::RELEASE, b"2", session, &slab]),
            Verb::Goodbye => self.pipe.push(&[b"EVAL", scripts::GOODBYE, b"1", session]),
            Verb::Renew if !self.keeper.is_keeping() => {
                self.pipe.push(&[b"EVAL", scripts::RENEWING_PING, b"1", session, lease]);
            }
            Verb::Ping | Verb::Renew => self.pipe.push(&[b"EVAL", scripts::PING, b"1", session]),
        }
        if command.verb == Verb::Renew {
            self.keeper.tend(&self.transport, self.address, session);
        }
        self.sent.push_back(command);
    }

    fn may_send(&self) -> bool {
        self.attached && !self.unsent.is_empty() && self.pipe.unsent_bytes() < MAX_UNSENT_BYTES
    }
}

/// What `value` says of `command`. The pages of a read go to its buffer.
fn interpret(command: &Command, value: Value<'_>, vitals: &mut Vitals) -> Result<Status, Fault> {
    let count = |slabs: i64| u32::try_from(slabs.max(0)).unwrap_or(u32::MAX);
    Ok(match (command.verb, value) {
        (Verb::Read, Value::Text(pages)) if pages.len() == command.bytes() => {
            // SAFETY: the caller of `submit` lends the buffer, which has just this length.
            unsafe { command.buffer.copy_from_nonoverlapping(pages.as_ptr(), pages.len()) };
            Status::Done
        }
        (Verb::Read, Value::Text(_) | Value::Nil) | (Verb::Write, Value::Number(-1)) => {
            Status::Missing
        }
        (Verb::Read, _) => return Err(malformed()),
        (_, Value::Number(-1)) => return Err(Fault::SessionLost),
        (Verb::Allocate, Value::Number(free)) => {
            vitals.free_slabs = count(free - 1);
            if free > 0 { Status::Allocated(0) } else { Status::Full }
        }
        (Verb::Ping | Verb::Renew, Value::Number(free)) => {
            vitals.free_slabs = count(free);
            Status::Done
        }
        (_, Value::Number(_)) => Status::Done,
        _ => return Err(malformed()),
    })
}

impl Link for RedisLink {
    unsafe fn submit(&mut self, command: Command) {
        self.unsent.push_back(command);
    }

    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        while self.may_send()
            && let Some(command) = self.unsent.pop_front()
        {
            self.send(command);
        }
        let Self { transport, address, pipe, attached, sent, vitals, .. } = self;
        let was_attached = *attached;
        let heard = pipe.poll(|value| {
            match (sent.pop_front(), value) {
                (Some(Command { id, verb: Verb::Allocate, .. }), Value::Error(text))
                    if text.windows(4).any(|word| word == b"OOM ") =>
                {
                    replies.push(Reply { id, status: Status::Full });
                }
                (_, Value::Error(text)) => {
                    cluster::moved_to(text, *address).inspect(|&owner| transport.point_to(owner));
                    return Err(refusal(text));
                }
                (Some(command), value) => {
                    replies.push(Reply {
                        id: command.id,
                        status: interpret(&command, value, vitals)?,
                    });
                }
                (None, Value::Number(-1)) => return Err(Fault::SessionLost),
                (None, Value::Text(run_id)) if !*attached => {
                    vitals.identity = if run_id == b"0" { 0 } else { XxHash3_64::oneshot(run_id) };
                    *attached = true;
                    transport.point_to(*address);
                }
                (None, _) => return Err(malformed()),
            }
            Ok(())
        });
        heard.map(|heard| heard && was_attached).map_err(|fault| transport.soften(fault))
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        watch.push(self.pipe.watch());
        self.may_send()
    }

    fn vitals(&self) -> Vitals {
        self.vitals
    }
}
