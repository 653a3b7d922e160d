//! RESP2, the protocol of Redis, within fixed bounds.
//!
//! This file reads the frames that both directions are made of. Each reader takes its frame off the
//! front of `rest`, and rejects it at the first byte that cannot belong. After a [`Problem`], `rest`
//! is of no use.

#![forbid(unsafe_code)]

pub(crate) mod reply;
pub mod request;

use std::io::Write;

const MAX_DIGITS: usize = 20;
/// The most that [`length`] or [`line_end`] takes.
pub const MAX_HEADER_BYTES: usize = MAX_DIGITS + 3;

/// Why there is no message yet.
#[derive(Debug, PartialEq, Eq)]
pub enum Problem {
    /// More bytes are needed.
    Incomplete,
    /// No further bytes could make it valid.
    Invalid(&'static str),
}

/// Appends a command to `out`.
pub fn encode(words: &[&[u8]], out: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    let _ = write!(out, "*{}\r\n", words.len());
    for word in words {
        let _ = write!(out, "${}\r\n", word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// The header of an array, whose `kind` is `*`, or of a bulk string, whose `kind` is `$`.
#[inline]
pub fn length(rest: &mut &[u8], kind: u8, most: usize) -> Result<usize, Problem> {
    let (wrong_kind, wrong_length) = match kind {
        b'*' => ("expected '*'", "invalid multibulk length"),
        _ => ("expected '$'", "invalid bulk length"),
    };
    expect(rest, kind, wrong_kind)?;
    let (mut number, mut digits) = (0_usize, 0);
    loop {
        match *rest.split_off_first().ok_or(Problem::Incomplete)? {
            digit @ b'0'..=b'9' if digits < MAX_DIGITS => {
                number = number.saturating_mul(10).saturating_add((digit - b'0').into());
                digits += 1;
            }
            b'\r' if digits > 0 => return expect(rest, b'\n', wrong_length).map(|()| number),
            _ => return Err(Problem::Invalid(wrong_length)),
        }
        if number > most {
            return Err(Problem::Invalid(wrong_length));
        }
    }
}

/// What follows the bytes of a string.
#[inline]
pub fn line_end(rest: &mut &[u8]) -> Result<(), Problem> {
    const COMPLAINT: &str = "expected the end of the bulk string";
    expect(rest, b'\r', COMPLAINT)?;
    expect(rest, b'\n', COMPLAINT)
}

/// A string of so many bytes, with its line end.
#[inline]
fn string<'a>(rest: &mut &'a [u8], bytes: usize) -> Result<&'a [u8], Problem> {
    let string = rest.split_off(..bytes).ok_or(Problem::Incomplete)?;
    line_end(rest).map(|()| string)
}

#[inline]
fn expect(rest: &mut &[u8], byte: u8, complaint: &'static str) -> Result<(), Problem> {
    let next = *rest.split_off_first().ok_or(Problem::Incomplete)?;
    if next == byte { Ok(()) } else { Err(Problem::Invalid(complaint)) }
}
