//! A check that the server's device honours a key only for its holder, and only until the release.

use super::RdmaTransport;
use crate::key::Key;
use crate::link::{Attach, Command, Entry, Link, Status, Transport, Verb};
use crate::tcp::TcpTransport;
use crate::{LaneKind, PAGE_BYTES, host};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

const TIME_LIMIT: Duration = Duration::from_secs(60);

struct Client {
    link: Box<dyn Link>,
    /// Dropped after the link, which may be using it.
    page: Box<[u8; PAGE_BYTES]>,
}

impl Client {
    fn new(transport: &Arc<RdmaTransport>) -> Self {
        let attach =
            Attach { token: host::random(), entry: Entry::Create, lane: 1, kind: LaneKind::Demand };
        Self {
            link: transport.clone().open(&attach).expect("a link"),
            page: Box::new([0; PAGE_BYTES]),
        }
    }

    fn run(&mut self, verb: Verb, handle: u64, place: u64) -> Status {
        let pages = matches!(verb, Verb::Read | Verb::Write).into();
        let command = Command {
            place,
            pages,
            buffer: self.page.as_mut_ptr(),
            ..Command::plain(verb, handle)
        };
        // SAFETY: the page outlives the link, and we leave it alone until the reply.
        unsafe { self.link.submit(command) };
        let (mut replies, start) = (Vec::new(), Instant::now());
        loop {
            self.link.poll(&mut replies).expect("a working link");
            if let Some(reply) = replies.pop() {
                return reply.status;
            }
            assert!(start.elapsed() < TIME_LIMIT, "no reply to {command:?}");
            let mut watch = Vec::new();
            if !self.link.arm(&mut watch) {
                host::wait(&watch, TIME_LIMIT);
            }
        }
    }

    fn allocate(&mut self, handle: u64) -> u64 {
        match self.run(Verb::Allocate, handle, 0) {
            Status::Allocated(place) => place,
            refusal => panic!("cannot allocate: {refusal:?}"),
        }
    }
}

/// Runs the check against a server of the caller's with room for two slabs. Panics if it fails.
pub fn check(address: SocketAddr, key_file: &Path) {
    let key = Some(Key::read(key_file).expect("a key"));
    let transport = Arc::new(RdmaTransport(TcpTransport { address, key }));
    let (mut holder, mut other) = (Client::new(&transport), Client::new(&transport));
    let (held, own) = (holder.allocate(1), other.allocate(2));
    holder.page.fill(7);
    assert_eq!(holder.run(Verb::Write, 1, held), Status::Done);

    // With its own domain's number, the other client's link believes that the key is its own.
    let borrowed = own >> 32 << 32 | held & u64::from(u32::MAX);
    assert_eq!(other.run(Verb::Read, 1, borrowed), Status::Missing);
    assert_eq!(*other.page, [0; PAGE_BYTES]);
    assert_eq!(other.run(Verb::Write, 1, borrowed), Status::Missing);
    assert_eq!(other.run(Verb::Write, 2, own), Status::Done);

    holder.page.fill(0);
    assert_eq!(holder.run(Verb::Read, 1, held), Status::Done);
    assert_eq!(*holder.page, [7; PAGE_BYTES]);
    assert_eq!(holder.run(Verb::Release, 1, held), Status::Done);
    assert_eq!(holder.run(Verb::Read, 1, held), Status::Missing);
}
