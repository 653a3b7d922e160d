//! The client's way through the connection manager, one event at a time.

#![forbid(unsafe_code)]

use super::call::Ticket;
use super::pipe::Pipe;
use super::verbs::{Event, Id, Manager, unserved};
use crate::{Error, ErrorKind, LaneKind, Result};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, RawFd};

/// A connection to the server's device, made or in the making. Dropping it disconnects.
pub(super) struct Dial {
    /// There from when the route is known.
    pipe: Option<Pipe>,
    is_connected: bool,
    manager: Manager,
    id: Id,
    server: SocketAddr,
    ticket: Ticket,
    kind: LaneKind,
}

impl Dial {
    pub fn start(server: SocketAddr, ticket: Ticket, kind: LaneKind) -> Result<Self> {
        let manager = Manager::open()?;
        let id = manager.resolve_address(server)?;
        Ok(Self { pipe: None, is_connected: false, manager, id, server, ticket, kind })
    }

    /// The pipe, once it is connected.
    pub fn pipe(&mut self) -> Option<&mut Pipe> {
        self.pipe.as_mut().filter(|_| self.is_connected)
    }

    pub fn into_pipe(self) -> Option<Pipe> {
        self.pipe
    }

    /// Takes the steps that are due, and returns whether there were any.
    pub fn advance(&mut self) -> Result<bool> {
        let mut advanced = false;
        while !self.is_connected
            && let Some((_, event)) = self.manager.next_event()?
        {
            self.step(event)?;
            advanced = true;
        }
        Ok(advanced)
    }

    fn step(&mut self, event: Event) -> Result<()> {
        match (event, &self.pipe) {
            (Event::AddressResolved, _) => self.manager.resolve_route(self.id),
            (Event::RouteResolved, _) => {
                let pipe = Pipe::new(self.manager.route(self.id)?, self.kind)?;
                let (queue, reads) = self.pipe.insert(pipe).endpoint();
                self.manager.connect(self.id, queue, &self.ticket, reads)
            }
            (Event::Accepted, Some(pipe)) => {
                self.manager.confirm(self.id, pipe.endpoint().0)?;
                self.is_connected = true;
                Ok(())
            }
            (Event::Ended(reason), None) => Err(unserved(self.server, &reason)),
            (Event::Ended(reason), Some(_)) => Err(Error::new(
                ErrorKind::Unreachable,
                format!("the RDMA connection failed: {reason}"),
                "see the server's log, and test the fabric with rping",
            )),
            _ => Err(Error::new(
                ErrorKind::Config,
                "the RDMA device is neither InfiniBand nor RoCE",
                "use tcp://",
            )),
        }
    }

    /// What becomes readable when a step is due.
    pub fn watch(&self) -> (RawFd, i16) {
        (self.manager.as_fd().as_raw_fd(), libc::POLLIN)
    }
}
