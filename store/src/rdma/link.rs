//! Sends each command its way: transfers to the queue pair, the rest to the TCP link.
//!
//! Commands wait until the queue pair is connected, so any reply shows that RDMA works.
//!
//! A slab's `place` is its key and the domain that the key works in. A forked child has another
//! domain, and asks for its own key when it first touches an inherited slab.

use super::call::{self, Call};
use super::dial::Dial;
use super::pipe::{Failure, Pipe, Transfer};
use super::verbs::MEMLOCK_FIX;
use crate::link::{Attach, Command, Entry, Fault, Link, Reply, Status, Transport, Verb, Vitals};
use crate::tcp::{TcpLink, TcpTransport};
use crate::wire::status;
use crate::{Error, LaneKind};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

/// Queue pairs lost in a row, with no reply in between, before the link gives up.
const MAX_DENIALS: u32 = 3;

pub(crate) struct RdmaTransport(pub TcpTransport);

impl Transport for RdmaTransport {
    fn open(self: Arc<Self>, attach: &Attach) -> Result<Box<dyn Link>, Fault> {
        Ok(Box::new(RdmaLink {
            path: Path::Closed,
            control: TcpLink::open(&self.0, attach)?,
            errands: VecDeque::new(),
            answers: Vec::new(),
            queued: VecDeque::new(),
            server: self.0.address,
            kind: attach.kind,
            domain: 0,
            asked_keys: BTreeMap::new(),
            doubted: 0,
            denials: 0,
            is_for_child: matches!(attach.entry, Entry::Fork(_)),
            opener: Some(std::process::id()),
        }))
    }
}

enum Path {
    Closed,
    /// The server is being asked for a ticket.
    Invited,
    Dialled(Box<Dial>),
}

/// What a reply on the TCP link is for. Replies keep their order.
enum Errand {
    Relay(Command),
    Ignore,
    Invite(Box<Call>),
    /// Finishes an allocation, or lets a transfer start.
    Key(Box<Call>, Command),
}

struct RdmaLink {
    path: Path,
    /// Dropped before the errands, whose calls it writes to.
    control: TcpLink,
    errands: VecDeque<Errand>,
    answers: Vec<Reply>,
    queued: VecDeque<Command>,
    server: SocketAddr,
    kind: LaneKind,
    domain: u32,
    /// The keys of inherited slabs, by handle.
    asked_keys: BTreeMap<u64, u32>,
    /// How many of the first queued commands were on a queue pair that was denied access.
    doubted: usize,
    denials: u32,
    /// Whether the link is still in the process that opened it for a child.
    is_for_child: bool,
    /// The process that `path` belongs to. Once pages have moved, the link never changes hands.
    opener: Option<u32>,
}

impl RdmaLink {
    /// A queue pair cannot cross `fork`: the child leaves its parent's alone, and makes its own.
    fn notice_fork(&mut self) {
        let Some(opener) = &mut self.opener else { return };
        if std::mem::replace(opener, std::process::id()) != *opener {
            self.is_for_child = false;
            if matches!(self.path, Path::Dialled(_)) {
                std::mem::forget(std::mem::replace(&mut self.path, Path::Closed));
            }
        }
    }

    fn send(&mut self, errand: Errand, command: Command) {
        self.errands.push_back(errand);
        // SAFETY: only transfers have buffers, and they never come here.
        unsafe { self.control.submit(command) };
    }

    fn ask(&mut self, errand: Errand) {
        self.errands.push_back(errand);
        if let Some(Errand::Invite(call) | Errand::Key(call, _)) = self.errands.back_mut() {
            // SAFETY: the box stays among the errands until the reply.
            unsafe { self.control.call(0, (&raw mut **call).cast()) };
        }
    }

    fn ask_key(&mut self, command: Command) {
        self.ask(Errand::Key(Box::new(Call::new(call::KEY, command.handle)), command));
    }

    fn pipe(&mut self) -> Option<&mut Pipe> {
        if let Path::Dialled(dial) = &mut self.path { dial.pipe() } else { None }
    }

    fn dispatch(&mut self) {
        while let Some(command) = self.queued.pop_front() {
            let is_doubted = self.doubted > 0;
            self.doubted -= usize::from(is_doubted);
            match (command.verb, self.known_key(&command)) {
                (Verb::Read | Verb::Write, Some(key)) if !is_doubted => self.transfer(command, key),
                (Verb::Read | Verb::Write, _) => self.ask_key(command),
                (verb, _) => {
                    if verb == Verb::Release {
                        self.asked_keys.remove(&command.handle);
                    }
                    self.send(Errand::Relay(command), command);
                }
            }
        }
    }

    fn known_key(&self, command: &Command) -> Option<u32> {
        let [key, domain]: [u32; 2] = zerocopy::transmute!(command.place);
        if domain == self.domain {
            Some(key)
        } else {
            self.asked_keys.get(&command.handle).copied()
        }
    }

    fn transfer(&mut self, command: Command, key: u32) {
        self.opener = None;
        match self.pipe() {
            // SAFETY: the caller of `submit` lends the buffer.
            Some(pipe) => unsafe { pipe.push(Transfer { command, key }) },
            None => self.queued.push_back(command),
        }
    }

    fn poll_control(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        let mut answers = std::mem::take(&mut self.answers);
        let heard = self.control.poll(&mut answers)?;
        for Reply { status, .. } in answers.drain(..) {
            match self.errands.pop_front().expect("each reply was asked for") {
                Errand::Relay(command) if matches!(status, Status::Allocated(_)) => {
                    self.ask_key(command)
                }
                Errand::Relay(command) => replies.push(Reply { id: command.id, status }),
                Errand::Ignore => {}
                Errand::Invite(answer) if status == Status::Done => self.dial(&answer)?,
                Errand::Key(answer, command) if status == Status::Done => {
                    let status = self.use_key(&answer, command)?;
                    replies.extend(status.map(|status| Reply { id: command.id, status }));
                }
                Errand::Invite(_) | Errand::Key(..) => {
                    return Err(Fault::refused(
                        "does not serve RDMA",
                        "start it with --rdma, or use tcp://",
                    ));
                }
            }
        }
        self.answers = answers;
        Ok(heard)
    }

    fn dial(&mut self, invitation: &Call) -> Result<(), Fault> {
        if invitation.status != status::OK {
            return Err(Fault::refused("refuses an RDMA connection", "see its log"));
        }
        let mut server = self.server;
        server.set_port(invitation.port.get());
        self.domain = invitation.domain.get();
        let dial = Dial::start(server, invitation.ticket, self.kind).map_err(unusable)?;
        self.path = Path::Dialled(Box::new(dial));
        Ok(())
    }

    /// Returns the command's status, if this settles it.
    fn use_key(&mut self, answer: &Call, command: Command) -> Result<Option<Status>, Fault> {
        let key = answer.key.get();
        match (command.verb, answer.status) {
            (_, status::MISSING) => Ok(Some(Status::Missing)),
            (Verb::Allocate, status::OK) => {
                Ok(Some(Status::Allocated(zerocopy::transmute!([key, self.domain]))))
            }
            (Verb::Allocate, _) => {
                self.send(Errand::Ignore, Command::plain(Verb::Release, command.handle));
                Ok(Some(Status::Full))
            }
            (_, status::OK) => {
                if self.known_key(&command) != Some(key) {
                    self.asked_keys.insert(command.handle, key);
                }
                self.transfer(command, key);
                Ok(None)
            }
            _ => Err(Fault::refused(
                "cannot register a slab with its RDMA device",
                format!("see its log; if RLIMIT_MEMLOCK is the cause, {MEMLOCK_FIX}"),
            )),
        }
    }

    /// A transfer to a slab that another lane has just released is allowed, but costs the queue pair.
    /// We make another, and ask the server about every slab that may have been the one.
    #[cold]
    fn start_over(&mut self) -> Result<(), Fault> {
        self.denials += 1;
        if self.denials > MAX_DENIALS {
            return Err(Fault::Broken("its RDMA device denies access to our slabs".into()));
        }
        if let Path::Dialled(dial) = std::mem::replace(&mut self.path, Path::Closed)
            && let Some(pipe) = dial.into_pipe()
        {
            for command in pipe.into_unfinished().rev() {
                self.queued.push_front(command);
                self.doubted += 1;
            }
        }
        Ok(())
    }
}

impl Link for RdmaLink {
    unsafe fn submit(&mut self, command: Command) {
        self.queued.push_back(command);
    }

    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        self.notice_fork();
        let (mut heard, replies_before) = (false, replies.len());
        match &mut self.path {
            Path::Closed if !self.is_for_child => {
                self.ask(Errand::Invite(Box::new(Call::new(call::INVITE, 0))));
                self.path = Path::Invited;
            }
            Path::Dialled(dial) => heard = dial.advance().map_err(unusable)?,
            _ => {}
        }
        if self.is_for_child || self.pipe().is_some() {
            self.dispatch();
        }
        if !self.errands.is_empty() {
            heard |= self.poll_control(replies)?;
        }
        match self.pipe().filter(|pipe| !pipe.is_idle()).map(|pipe| pipe.poll(replies)) {
            Some(Ok(progress)) => heard |= progress,
            Some(Err(Failure::Denied)) => self.start_over()?,
            Some(Err(Failure::Other(why))) => return Err(Fault::Broken(why)),
            None => {}
        }
        if replies.len() > replies_before {
            self.denials = 0;
        }
        Ok(heard)
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        self.notice_fork();
        let control = !self.errands.is_empty() && self.control.arm(watch);
        let has_queued = !self.queued.is_empty();
        control
            || match &mut self.path {
                Path::Closed => has_queued || !self.is_for_child,
                Path::Invited => false,
                Path::Dialled(dial) => match dial.pipe() {
                    Some(pipe) => has_queued || pipe.arm(watch),
                    None => {
                        watch.push(dial.watch());
                        false
                    }
                },
            }
    }

    fn vitals(&self) -> Vitals {
        self.control.vitals()
    }
}

fn unusable(error: Error) -> Fault {
    Fault::Refused(Error { cause: format!("cannot be used: {}", error.cause), ..error })
}
