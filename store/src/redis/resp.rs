//! RESP2, the protocol of Redis, within fixed bounds.

#![forbid(unsafe_code)]

use std::io::Write;

/// No reply that we ask for is longer.
pub(crate) const MAX_REPLY_BYTES: usize = 4 << 20;
const MAX_LINE_BYTES: usize = 4096;
const MAX_DEPTH: usize = 6;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Value<'a> {
    Nil,
    Number(i64),
    Text(&'a [u8]),
    Error(&'a [u8]),
    List(Vec<Value<'a>>),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unread {
    Incomplete,
    Malformed,
}

pub(crate) fn encode(words: &[&[u8]], out: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    let _ = write!(out, "*{}\r\n", words.len());
    for word in words {
        let _ = write!(out, "${}\r\n", word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// The first value of `bytes`, and its length.
pub(crate) fn decode(bytes: &[u8]) -> Result<(Value<'_>, usize), Unread> {
    let mut rest = bytes;
    match value(&mut rest, MAX_DEPTH) {
        Err(Unread::Incomplete) if bytes.len() > MAX_REPLY_BYTES => Err(Unread::Malformed),
        read => read.map(|value| (value, bytes.len() - rest.len())),
    }
}

fn value<'a>(rest: &mut &'a [u8], depth: usize) -> Result<Value<'a>, Unread> {
    let kind = *rest.split_off_first().ok_or(Unread::Incomplete)?;
    if !b"+-:$*".contains(&kind) {
        return Err(Unread::Malformed);
    }
    let end = rest.windows(2).take(MAX_LINE_BYTES).position(|pair| pair == b"\r\n");
    let why_not = if rest.len() > MAX_LINE_BYTES { Unread::Malformed } else { Unread::Incomplete };
    let line = take(rest, end.ok_or(why_not)?)?;
    let number = str::from_utf8(line).ok().and_then(|text| text.parse::<i64>().ok());
    let length = number.and_then(|it| usize::try_from(it).ok()).filter(|&it| it <= MAX_REPLY_BYTES);
    match (kind, number, length) {
        (b'+', ..) => Ok(Value::Text(line)),
        (b'-', ..) => Ok(Value::Error(line)),
        (b':', Some(number), _) => Ok(Value::Number(number)),
        (_, Some(-1), _) => Ok(Value::Nil),
        (b'$', _, Some(length)) => take(rest, length).map(Value::Text),
        (b'*', _, Some(length)) if depth > 0 => {
            (0..length).map(|_| value(rest, depth - 1)).collect::<Result<_, _>>().map(Value::List)
        }
        _ => Err(Unread::Malformed),
    }
}

/// So many bytes, and the line ending after them.
fn take<'a>(rest: &mut &'a [u8], bytes: usize) -> Result<&'a [u8], Unread> {
    let taken = rest.split_off(..bytes + 2).ok_or(Unread::Incomplete)?;
    taken.strip_suffix(b"\r\n").ok_or(Unread::Malformed)
}
