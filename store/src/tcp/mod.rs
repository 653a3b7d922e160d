//! The link to a memory server over TCP.

mod handshake;
mod pipeline;

use crate::host;
use crate::key::Key;
use crate::link::{Attach, Command, Entry, Fault, Link, Reply, Transport, Verb, Vitals};
use crate::socket::{Stream, Tcp};
use crate::wire::{self, verb};
use handshake::Handshake;
use pipeline::Pipeline;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

pub(crate) struct TcpTransport {
    pub address: SocketAddr,
    pub key: Option<Key>,
}

impl Transport for TcpTransport {
    fn open(self: Arc<Self>, attach: &Attach) -> Result<Box<dyn Link>, Fault> {
        Ok(Box::new(TcpLink::open(&self, attach)?))
    }

    fn shares_cpus(&self) -> bool {
        self.address.ip().is_loopback()
    }
}

pub(crate) struct TcpLink {
    socket: Tcp,
    conversation: Conversation,
}

/// A link, less its socket.
pub(crate) struct Conversation {
    handshake: Option<Box<Handshake>>,
    pipeline: Pipeline,
    /// The process that opened the link for its child, and does not own the session.
    parent: Option<u32>,
}

impl TcpLink {
    pub fn open(transport: &TcpTransport, attach: &Attach) -> Result<Self, Fault> {
        let conversation = Conversation::new(transport.key.clone(), attach);
        Ok(Self { socket: Tcp::connect(transport.address)?, conversation })
    }

    /// Queues a message for the server's extension. The answer overwrites it, and its reply is
    /// `Missing` if the server has no extension.
    ///
    /// # Safety
    /// `message` must stay valid until the reply, or until the link is dropped.
    #[cfg(feature = "rdma")]
    pub unsafe fn call(&mut self, id: u32, message: *mut [u8; wire::CALL_BYTES]) {
        let command = Command { id, buffer: message.cast(), ..Command::plain(Verb::Ping, 0) };
        // SAFETY: the caller lends the message.
        unsafe { self.conversation.pipeline.push(verb::CALL, &command) };
    }
}

impl Conversation {
    pub fn new(key: Option<Key>, attach: &Attach) -> Self {
        Self {
            handshake: Some(Box::new(Handshake::new(key, attach))),
            pipeline: Pipeline::default(),
            parent: matches!(attach.entry, Entry::Fork(_)).then(std::process::id),
        }
    }

    /// # Safety
    /// As for [`Link::submit`].
    pub unsafe fn submit(&mut self, mut command: Command) {
        let verb = match command.verb {
            Verb::Read => verb::READ,
            Verb::Write => verb::WRITE,
            Verb::Allocate => verb::ALLOCATE,
            Verb::Release => verb::RELEASE,
            Verb::Goodbye => verb::GOODBYE,
            Verb::Ping | Verb::Renew => {
                let owner = host::process_id().filter(|&pid| Some(pid) != self.parent);
                command.handle = owner.unwrap_or(0).into();
                verb::PING
            }
        };
        // SAFETY: the caller lends the buffer.
        unsafe { self.pipeline.push(verb, &command) };
    }

    pub fn poll(&mut self, stream: &impl Stream, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        if let Some(handshake) = &mut self.handshake {
            let Some(identity) = handshake.advance(stream)? else { return Ok(false) };
            self.pipeline.vitals.identity = identity;
            self.pipeline.features = handshake.features();
            self.handshake = None;
        }
        self.pipeline.send(stream)?;
        self.pipeline.receive(stream, replies)
    }
}

impl Link for TcpLink {
    unsafe fn submit(&mut self, command: Command) {
        // SAFETY: the caller lends the buffer.
        unsafe { self.conversation.submit(command) };
    }

    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        self.conversation.poll(&self.socket, replies)
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        let Conversation { handshake, pipeline, .. } = &self.conversation;
        let sending = handshake.as_ref().map_or(pipeline.is_sending(), |it| it.is_sending());
        watch.push(self.socket.watch(sending));
        false
    }

    fn vitals(&self) -> Vitals {
        self.conversation.pipeline.vitals
    }
}

fn malformed() -> Fault {
    let cause = format!("does not speak version {} of the memserver protocol", wire::VERSION);
    Fault::refused(cause, "name the address that memserver has in --listen")
}
