//! The commands of one link, as Redis's.
//!
//! Two things come between a command and its reply. A change counts as done only once the node's
//! replicas have it, so that a failover loses nothing. And what a node refuses because it cannot save
//! goes to the [backlog](super::backlog), and counts as done at once.

mod replies;

use super::backlog::{Origin, Page, Position};
use super::keeper::Keeper;
use super::pipe::{Node, Pipe};
use super::route::Place;
use super::scripts;
use super::transport::RedisTransport;
use crate::PAGE_BYTES;
use crate::link::{Attach, Command, Fault, Reply, Status, Verb, Vitals};
use std::collections::VecDeque;
use std::sync::Arc;

/// How much of the backlog goes with one renewal.
const CATCH_UP_PAGES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    New,
    Attaching,
    /// The node would not record the link, which therefore must not write.
    Reading,
    Writing,
}

/// What a reply will be the answer to.
enum Awaited {
    /// The first time, and then in place of this ping.
    Attach(Option<Command>),
    /// With the backlog's pages to lay over it.
    Read(Command, Vec<(usize, Page)>),
    Command {
        command: Command,
        needs_replicas: bool,
    },
    Replicas(u32),
    LatePage(Position, Page),
    LateRelease(u64),
}

pub(super) struct Conversation {
    transport: Arc<RedisTransport>,
    pub place: Place,
    node: Node,
    /// Whether it has ended because the next node is known.
    pub has_moved_on: bool,
    state: State,
    keeper: Keeper,
    session: Vec<u8>,
    /// How to make the session, if it may be missing.
    origin: Option<Origin>,
    /// Arguments of the scripts.
    lane: String,
    serial: String,
    awaited: VecDeque<Awaited>,
    /// Whether the replicas may lack the session, and whether this batch has changed anything.
    is_new_session: bool,
    needs_replicas: bool,
    /// Replies that wait for the replicas.
    held: Vec<Reply>,
    identity: u64,
    free_slabs: u32,
}

impl Conversation {
    pub fn new(transport: Arc<RedisTransport>, place: Place, node: Node, attach: &Attach) -> Self {
        let origin = transport.origin(attach);
        Self {
            place,
            node,
            has_moved_on: false,
            state: State::New,
            keeper: Keeper::default(),
            session: transport.session_key(attach.token),
            is_new_session: origin.is_some(),
            origin,
            lane: format!("#{}", attach.lane),
            serial: transport.next_serial().to_string(),
            awaited: VecDeque::new(),
            needs_replicas: false,
            held: Vec::new(),
            identity: 0,
            free_slabs: 0,
            transport,
        }
    }

    pub fn is_attached(&self) -> bool {
        matches!(self.state, State::Reading | State::Writing)
    }

    pub fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn vitals(&self) -> Vitals {
        let health = &self.transport.health;
        let free_slabs = if health.is_refusing() { 0 } else { self.free_slabs };
        Vitals { free_slabs, draining: health.is_failing(), identity: self.identity }
    }

    pub fn begin_batch(&mut self, pipe: &mut Pipe) -> Result<(), Fault> {
        let health = &self.transport.health;
        // A node that another has replaced would answer with old pages.
        if self.identity != 0 && self.identity != health.identity() {
            self.has_moved_on = true;
            return Err(Fault::Broken("another node has taken over".into()));
        }
        if self.state == State::New || self.state == State::Reading && !health.is_refusing() {
            self.state = State::Attaching;
            self.attach(None, pipe);
        }
        Ok(())
    }

    pub fn end_batch(&mut self, pipe: &mut Pipe) {
        if std::mem::take(&mut self.needs_replicas) {
            let replicas = self.transport.health.replicas();
            let limit_ms = (self.transport.timing.deadline / 4).as_millis().to_string();
            pipe.push(&[b"WAIT", replicas.to_string().as_bytes(), limit_ms.as_bytes()]);
            self.awaited.push_back(Awaited::Replicas(replicas));
        }
    }

    fn attach(&mut self, ping: Option<Command>, pipe: &mut Pipe) {
        let (ancestors, making) = match &self.origin {
            None => (&[][..], "never"),
            Some(origin) => (&origin.ancestors[..], if origin.inherits { "copy" } else { "empty" }),
        };
        let keys = (1 + ancestors.len()).to_string();
        let mut words = vec![b"EVAL", scripts::ATTACH, keys.as_bytes(), &self.session];
        words.extend(ancestors.iter().map(Vec::as_slice));
        words.extend(
            [&self.transport.lease_ms, making, &self.lane, &self.serial].map(str::as_bytes),
        );
        pipe.push(&words);
        self.awaited.push_back(Awaited::Attach(ping));
    }

    /// # Safety
    /// The buffer must stay valid until the reply, or until the conversation is dropped.
    pub unsafe fn send(&mut self, command: Command, pipe: &mut Pipe, replies: &mut Vec<Reply>) {
        let (transport, position) = (&*self.transport, (command.handle, command.index));
        let lease = transport.lease_ms.as_bytes();
        let may_write = self.state == State::Writing;
        match command.verb {
            Verb::Read => {
                let start = command.index as usize * PAGE_BYTES;
                let [first, last] = [start, start + command.bytes() - 1].map(|it| it.to_string());
                let slab = transport.slab_key(command.handle);
                pipe.push(&[b"GETRANGE", &slab, first.as_bytes(), last.as_bytes()]);
                let newer = transport.backlog.find(position, command.pages);
                return self.awaited.push_back(Awaited::Read(command, newer));
            }
            Verb::Ping | Verb::Renew if !may_write => return self.attach(Some(command), pipe),
            Verb::Ping => pipe.push(&[b"EVAL", scripts::PING, b"1", &self.session, lease]),
            Verb::Renew => self.renew(pipe),
            _ if !may_write || transport.must_put_off(&command) => {
                // SAFETY: the caller lends the buffer.
                let status = unsafe { self.put_off(&command) };
                return replies.push(Reply { id: command.id, status });
            }
            // SAFETY: the caller lends the buffer.
            Verb::Write => self.write(position, unsafe { pages_of(&command) }, pipe),
            Verb::Allocate => self.run_on_slab(scripts::ALLOCATE, command.handle, pipe),
            Verb::Release => {
                transport.backlog.forget_slab(command.handle);
                self.run_on_slab(scripts::RELEASE, command.handle, pipe);
            }
            Verb::Goodbye => pipe.push(&[b"EVAL", scripts::GOODBYE, b"1", &self.session]),
        }
        let is_change = matches!(command.verb, Verb::Write | Verb::Allocate | Verb::Release);
        let needs_replicas =
            self.transport.waits_for_replicas() && (is_change || self.is_new_session);
        self.needs_replicas |= needs_replicas;
        self.awaited.push_back(Awaited::Command { command, needs_replicas });
    }

    fn run_on_slab(&self, script: &[u8], handle: u64, pipe: &mut Pipe) {
        let (slab, lease) = (self.transport.slab_key(handle), self.transport.lease_ms.as_bytes());
        pipe.push(&[b"EVAL", script, b"2", &self.session, &slab, lease]);
    }

    fn write(&self, (handle, slot): Position, pages: &[u8], pipe: &mut Pipe) {
        let (slab, offset) = (self.transport.slab_key(handle), slot as usize * PAGE_BYTES);
        let (session, offset) = (&self.session[..], offset.to_string());
        let [lease, lane, serial, offset] =
            [&self.transport.lease_ms, &self.lane, &self.serial, &offset].map(String::as_bytes);
        pipe.push(&[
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

    fn renew(&mut self, pipe: &mut Pipe) {
        let transport = &*self.transport;
        if !transport.health.is_refusing() {
            for (position, page) in transport.backlog.unsent(CATCH_UP_PAGES) {
                self.write(position, &page, pipe);
                self.awaited.push_back(Awaited::LatePage(position, page));
            }
            for handle in transport.due_releases() {
                self.run_on_slab(scripts::RELEASE, handle, pipe);
                self.awaited.push_back(Awaited::LateRelease(handle));
            }
        }
        // After refusals the leases are short, and cannot wait for the keeper's turn.
        let is_kept = self.keeper.is_keeping() && !transport.health.is_refusing();
        let script = if is_kept { scripts::PING } else { scripts::RENEWING_PING };
        pipe.push(&[b"EVAL", script, b"1", &self.session, transport.lease_ms.as_bytes()]);
        if !transport.health.is_refusing() {
            self.keeper.tend(transport, &self.node, &self.session);
        }
    }

    /// # Safety
    /// The buffer of a write must be valid.
    #[cold]
    unsafe fn put_off(&self, command: &Command) -> Status {
        let (transport, handle) = (&self.transport, command.handle);
        match command.verb {
            Verb::Write => {
                // SAFETY: the caller lends the buffer.
                transport.keep_pages((handle, command.index), unsafe { pages_of(command) })
            }
            Verb::Release => {
                transport.backlog.forget_slab(handle);
                transport.backlog.put_off_release(handle);
            }
            Verb::Allocate => {
                transport.warn_of_refusal();
                return Status::Full;
            }
            _ => {}
        }
        Status::Done
    }
}

/// # Safety
/// The buffer must be valid for as long as the result is used.
unsafe fn pages_of(write: &Command) -> &[u8] {
    // SAFETY: passed on to the caller.
    unsafe { std::slice::from_raw_parts(write.buffer, write.bytes()) }
}
