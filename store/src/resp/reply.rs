//! What a server says.

use super::{Problem, length, string};

/// No reply that we ask for is longer.
const MAX_REPLY_BYTES: usize = 4 << 20;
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

impl Value<'_> {
    /// None, unless it is a list.
    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }
}

/// The first value of `bytes`, and its length.
pub(crate) fn decode(bytes: &[u8]) -> Result<(Value<'_>, usize), Problem> {
    let mut rest = bytes;
    match value(&mut rest, MAX_DEPTH) {
        Err(Problem::Incomplete) if bytes.len() > MAX_REPLY_BYTES => {
            Err(Problem::Invalid("too long a reply"))
        }
        read => read.map(|value| (value, bytes.len() - rest.len())),
    }
}

fn value<'a>(rest: &mut &'a [u8], depth: usize) -> Result<Value<'a>, Problem> {
    match **rest {
        [] => Err(Problem::Incomplete),
        [b'+', ..] => line(rest).map(Value::Text),
        [b'-', ..] => line(rest).map(Value::Error),
        [b':', ..] => {
            let number = str::from_utf8(line(rest)?).ok().and_then(|text| text.parse().ok());
            number.map(Value::Number).ok_or(Problem::Invalid("invalid number"))
        }
        [b'$' | b'*', b'-', ..] => match line(rest)? {
            b"-1" => Ok(Value::Nil),
            _ => Err(Problem::Invalid("negative length")),
        },
        [b'*', ..] if depth > 0 => {
            let items = (0..length(rest, b'*', MAX_REPLY_BYTES)?).map(|_| value(rest, depth - 1));
            items.collect::<Result<_, _>>().map(Value::List)
        }
        _ => length(rest, b'$', MAX_REPLY_BYTES).and_then(|it| string(rest, it)).map(Value::Text),
    }
}

/// What is between the byte that gives the kind and the line's end.
fn line<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Problem> {
    *rest = &rest[1..];
    match rest.windows(2).take(MAX_LINE_BYTES).position(|pair| pair == b"\r\n") {
        Some(end) => string(rest, end),
        None if rest.len() > MAX_LINE_BYTES => Err(Problem::Invalid("too long a line")),
        None => Err(Problem::Incomplete),
    }
}
