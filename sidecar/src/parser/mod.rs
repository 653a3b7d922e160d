//! Request Parsers: from the bytes that a client sends to the keys that it will touch.
//!
//! A parser only steers prefetching. A wrong guess costs time, and never changes a result.

#![forbid(unsafe_code)]

mod memcached;
mod resp;
mod words;

pub use memcached::Memcached;
pub use resp::Resp;

/// What a request does to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Needs the value. Read-modify-write counts as this.
    Read,
    /// Replaces the value without looking at it.
    Write,
    /// Removes the key.
    Delete,
}

/// The stream does not follow the protocol. Prefetching stops for its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stream does not follow the protocol")]
pub struct Unparsable;

/// Receives each key that a parser finds.
pub type Found<'a> = dyn FnMut(&[u8], Operation) + 'a;

/// The parser of one connection.
pub trait RequestParser {
    /// Takes the next bytes of the stream, which may begin and end anywhere in a request, and
    /// reports the keys that they complete, in order. It is not called again after an error.
    fn parse(&mut self, bytes: &[u8], found: &mut Found<'_>) -> Result<(), Unparsable>;
}

/// Looks `name` up in `table`, ignoring case.
fn command<T: Copy>(table: &[(&str, T)], name: &[u8]) -> Option<T> {
    table.iter().find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|row| row.1)
}

/// Drops up to `left` bytes from the front of `bytes`, and returns them.
fn take<'a>(bytes: &mut &'a [u8], left: &mut usize) -> &'a [u8] {
    let (taken, rest) = bytes.split_at(bytes.len().min(*left));
    *left -= taken.len();
    *bytes = rest;
    taken
}
