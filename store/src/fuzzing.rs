//! Feeds arbitrary bytes to everything in the client that reads from a peer or a user.

use crate::conformance::Pages;
use crate::link::{Attach, Command, Entry, Verb};
use crate::resp::{Problem, reply};
use crate::socket::Stream;
use crate::tcp::Conversation;
use crate::tiers::record;
use crate::url::Url;
use crate::{LaneKind, Op, Slot};
use std::cell::Cell;
use std::io;

/// A server that takes and says bytes in pieces of one size, and then hangs up.
pub(crate) struct Recording<'a> {
    pub unsaid: Cell<&'a [u8]>,
    pub piece_bytes: usize,
}

impl Stream for Recording<'_> {
    unsafe fn send(&self, parts: &[libc::iovec]) -> io::Result<usize> {
        Ok(parts.iter().map(|part| part.iov_len).sum::<usize>().min(self.piece_bytes * 64))
    }

    unsafe fn receive(&self, parts: &[libc::iovec]) -> io::Result<usize> {
        let unsaid = self.unsaid.get();
        let (mut piece, rest) = unsaid.split_at(self.piece_bytes.min(unsaid.len()));
        let mut said = 0;
        for part in parts {
            // SAFETY: the caller vouches for the part.
            let room =
                unsafe { std::slice::from_raw_parts_mut(part.iov_base.cast(), part.iov_len) };
            said += io::Read::read(&mut piece, room)?;
        }
        self.unsaid.set(&unsaid[unsaid.len() - rest.len() - piece.len()..]);
        if said == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(said) }
    }
}

/// Takes `input` for a URL, for a Redis reply and for all that a memory server says, in pieces.
/// Returns how many of a fixed series of commands it answered. Panics if a parser misbehaves.
pub fn client(input: &[u8], piece_bytes: usize) -> usize {
    let _ = Url::parse(&String::from_utf8_lossy(input));
    if let Ok((_, bytes)) = reply::decode(input) {
        assert_eq!(reply::decode(&input[..bytes - 1]), Err(Problem::Incomplete));
    }
    let attach = Attach { token: [0; 16], entry: Entry::Create, lane: 0, kind: LaneKind::Bulk };
    let pages = Pages::new(1);
    let mut conversation = Conversation::new(None, &attach);
    let verbs = [Verb::Ping, Verb::Allocate, Verb::Write, Verb::Release, Verb::Read, Verb::Goodbye];
    for (id, verb) in (0..).zip(verbs) {
        let buffer = pages.request(0, Op::Read, Slot(0)).buffer;
        let pages = matches!(verb, Verb::Read | Verb::Write).into();
        // SAFETY: the page outlives the conversation.
        unsafe { conversation.submit(Command { id, pages, buffer, ..Command::plain(verb, 1) }) };
    }
    let (server, mut replies) = (Recording { unsaid: input.into(), piece_bytes }, Vec::new());
    while replies.len() < verbs.len() && conversation.poll(&server, &mut replies).is_ok() {}
    assert!((0..).zip(&replies).all(|(id, reply)| reply.id == id), "replies keep their order");
    replies.len()
}

/// Takes `input` for a compressed page. Panics if the unpacking misbehaves.
pub fn records(input: &[u8]) {
    record::unpack_every_way(input);
}
