//! The client's side of the handshake, one step at a time.

#![forbid(unsafe_code)]

use super::malformed;
use crate::key::{Key, Proof, Transcript};
use crate::link::{Attach, Entry, Fault};
use crate::socket::Stream;
use crate::wire::{self, Hello, Welcome, entry, status};
use crate::{LaneKind, host};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

const WELCOME_BYTES: usize = size_of::<Welcome>() + size_of::<Proof>();
const _: () = assert!(WELCOME_BYTES == size_of::<Hello>());

pub(super) struct Handshake {
    key: Option<Key>,
    transcript: Transcript,
    greeted: bool,
    unsent: Vec<u8>,
    inbox: [u8; WELCOME_BYTES],
    received: usize,
}

impl Handshake {
    pub fn new(key: Option<Key>, attach: &Attach) -> Self {
        let (entry, parent) = match attach.entry {
            Entry::Create => (entry::CREATE, [0; 16]),
            Entry::Resume => (entry::RESUME, [0; 16]),
            Entry::Fork(parent) => (entry::FORK, parent),
        };
        let attach = wire::Attach {
            entry,
            demand: (attach.kind == LaneKind::Demand).into(),
            reserved: [0; 6],
            lane: attach.lane.into(),
            machine: host::machine().into(),
            token: attach.token,
            parent,
        };
        let mut client = Hello::new(key.is_some(), 0, host::random());
        client.reserved[0] = wire::feature::READ_BLOCKS;
        Self {
            key,
            transcript: Transcript { client, server: Hello::new_zeroed(), attach },
            greeted: false,
            unsent: client.as_bytes().to_vec(),
            inbox: [0; WELCOME_BYTES],
            received: 0,
        }
    }

    /// The server's [`wire::feature`] bits, once it has greeted us.
    pub fn features(&self) -> u8 {
        self.transcript.server.reserved[0]
    }

    pub fn is_sending(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Returns the server's identity once it has let us in.
    pub fn advance(&mut self, stream: &impl Stream) -> Result<Option<u64>, Fault> {
        loop {
            if self.is_sending() {
                let sent = stream.send_slice(&self.unsent)?;
                self.unsent.drain(..sent);
            }
            if self.is_sending() {
                return Ok(None);
            }
            self.received += stream.receive_slice(&mut self.inbox[self.received..])?;
            let start = &self.inbox[..self.received.min(wire::MAGIC.len())];
            if !self.greeted && !wire::MAGIC.starts_with(start) {
                return Err(malformed());
            }
            if self.received < self.inbox.len() {
                return Ok(None);
            }
            if self.greeted {
                return self.check_welcome().map(|()| Some(self.transcript.server.identity.get()));
            }
            self.answer_hello()?;
        }
    }

    fn answer_hello(&mut self) -> Result<(), Fault> {
        let server: Hello = zerocopy::transmute!(self.inbox);
        if server.version != wire::VERSION {
            let cause = format!("speaks protocol {}, not {}", server.version, wire::VERSION);
            return Err(Fault::refused(cause, "upgrade the older of farmem and memserver"));
        }
        match (&self.key, server.keyed != 0) {
            (None, true) => {
                return Err(Fault::refused("requires a key", "pass its key with --key-file"));
            }
            (Some(_), false) => {
                let fix = "start it with the same --key-file, or leave --key-file out";
                return Err(Fault::refused("has no key, so it cannot prove who it is", fix));
            }
            _ => {}
        }
        self.transcript.server = server;
        let proof = self.key.as_ref().map(|key| key.prove(&self.transcript, None));
        self.unsent = [self.transcript.attach.as_bytes(), &proof.unwrap_or_default()].concat();
        (self.greeted, self.received) = (true, 0);
        Ok(())
    }

    fn check_welcome(&self) -> Result<(), Fault> {
        let (welcome, proof) = Welcome::read_from_prefix(&self.inbox).map_err(|_| malformed())?;
        let proof = proof.try_into().map_err(|_| malformed())?;
        let accepts = |key: &Key| key.accepts(&self.transcript, Some(&welcome), proof);
        if welcome.status == status::DENIED || !self.key.as_ref().is_none_or(accepts) {
            return Err(Fault::refused("has a different key", "give both the same --key-file"));
        }
        match welcome.status {
            status::OK => Ok(()),
            status::MISSING => Err(Fault::SessionLost),
            status::BUSY => {
                Err(Fault::refused("has too many clients", "raise its --max-connections"))
            }
            _ => Err(malformed()),
        }
    }
}
