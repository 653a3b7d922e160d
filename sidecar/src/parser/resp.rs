//! The Redis protocol: arrays of bulk strings, and inline commands.

use super::Operation::{self, Delete, Read, Write};
use super::words::Token;
use super::{Found, RequestParser, Unparsable, command, take};
use farmem_store::resp::request::MAX_BULK_BYTES;
use farmem_store::resp::{self, MAX_HEADER_BYTES, Problem};

/// Which arguments of a command are keys.
#[derive(Clone, Copy)]
enum Keys {
    First(Operation),
    All(Operation),
    /// Keys and values take turns.
    Pairs(Operation),
}

const COMMANDS: &[(&str, Keys)] = &[
    ("GET", Keys::First(Read)),
    ("SET", Keys::First(Write)),
    ("MGET", Keys::All(Read)),
    ("DEL", Keys::All(Delete)),
    ("UNLINK", Keys::All(Delete)),
    ("MSET", Keys::Pairs(Write)),
    ("SETEX", Keys::First(Write)),
    ("PSETEX", Keys::First(Write)),
    ("GETEX", Keys::First(Read)),
    ("GETSET", Keys::First(Read)),
    ("GETDEL", Keys::First(Read)),
    ("GETRANGE", Keys::First(Read)),
    ("SETRANGE", Keys::First(Read)),
    ("APPEND", Keys::First(Read)),
    ("INCR", Keys::First(Read)),
    ("INCRBY", Keys::First(Read)),
    ("INCRBYFLOAT", Keys::First(Read)),
    ("DECR", Keys::First(Read)),
    ("DECRBY", Keys::First(Read)),
];

/// How far a command has come.
#[derive(Default)]
struct Progress {
    keys: Option<Keys>,
    arguments: usize,
}

impl Progress {
    fn operation(&self) -> Option<Operation> {
        match self.keys? {
            Keys::First(operation) => (self.arguments == 1).then_some(operation),
            Keys::All(operation) => Some(operation),
            Keys::Pairs(operation) => (self.arguments % 2 == 1).then_some(operation),
        }
    }

    fn needs_argument(&self) -> bool {
        self.arguments == 0 || self.operation().is_some()
    }

    fn argument(&mut self, argument: Option<&[u8]>, found: &mut Found<'_>) {
        if self.arguments == 0 {
            self.keys = argument.and_then(|name| command(COMMANDS, name));
        } else if let (Some(key), Some(operation)) = (argument, self.operation()) {
            found(key, operation);
        }
        self.arguments += 1;
    }
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Start,
    Inline,
    /// Before the header of an array.
    Array,
    /// Before the header of a bulk string.
    Header,
    /// Within a bulk string, with this many bytes to go.
    Bulk(usize),
    /// Before the line end that follows it.
    BulkEnd,
}

/// Parses the string commands of RESP2 and RESP3. Other commands are passed over.
#[derive(Default)]
pub struct Resp {
    state: State,
    /// Bulk strings that the array still owes, the current one included.
    strings_left: usize,
    progress: Progress,
    token: Token,
    /// The start of a header or a line end that was split across packets.
    partial: Vec<u8>,
}

impl Resp {
    /// Takes what `read` reads off `bytes`, or else all of them, which are then kept.
    #[inline]
    fn frame<T>(
        &mut self,
        bytes: &mut &[u8],
        read: impl Fn(&mut &[u8]) -> Result<T, Problem>,
    ) -> Result<Option<T>, Unparsable> {
        let kept = self.partial.len();
        let mut whole = *bytes;
        if kept > 0 {
            self.partial.extend(bytes.iter().take(MAX_HEADER_BYTES));
            whole = &self.partial;
        }
        let mut rest = whole;
        match read(&mut rest) {
            Ok(frame) => {
                *bytes = &bytes[whole.len() - rest.len() - kept..];
                self.partial.clear();
                Ok(Some(frame))
            }
            Err(Problem::Incomplete) => {
                self.partial.truncate(kept);
                self.partial.extend_from_slice(std::mem::take(bytes));
                Ok(None)
            }
            Err(Problem::Invalid(_)) => Err(Unparsable),
        }
    }

    fn expect_strings(&mut self, count: usize) -> State {
        self.strings_left = count;
        if count > 0 {
            return State::Header;
        }
        self.progress = Progress::default();
        State::Start
    }

    fn bulk(&mut self, bytes: &mut &[u8], mut left: usize, found: &mut Found<'_>) -> State {
        let piece = take(bytes, &mut left);
        let piece = if self.progress.needs_argument() { piece } else { &[] };
        if left > 0 {
            self.token.extend(piece);
            return State::Bulk(left);
        }
        self.token.finish(piece, |argument| self.progress.argument(argument, found));
        State::BulkEnd
    }

    fn inline(&mut self, bytes: &mut &[u8], found: &mut Found<'_>) -> State {
        let line_ended = self.token.word(bytes, |word| {
            // Quotes change where words end, so no later word of the line is surely a key.
            if word.is_some_and(|word| word.iter().any(|byte| b"\"'".contains(byte))) {
                self.progress = Progress { keys: None, arguments: 1 };
            }
            self.progress.argument(word, found);
        });
        if line_ended { self.expect_strings(0) } else { State::Inline }
    }
}

impl RequestParser for Resp {
    fn parse(&mut self, mut bytes: &[u8], found: &mut Found<'_>) -> Result<(), Unparsable> {
        let header = |kind| move |rest: &mut &[u8]| resp::length(rest, kind, MAX_BULK_BYTES);
        while let Some(&byte) = bytes.first() {
            let next = match self.state {
                State::Start if byte != b'*' => Some(State::Inline),
                State::Start | State::Array => {
                    let count = self.frame(&mut bytes, header(b'*'))?;
                    Some(count.map_or(State::Array, |count| self.expect_strings(count)))
                }
                State::Inline => Some(self.inline(&mut bytes, found)),
                State::Header => self.frame(&mut bytes, header(b'$'))?.map(State::Bulk),
                State::Bulk(left) => Some(self.bulk(&mut bytes, left, found)),
                State::BulkEnd => self
                    .frame(&mut bytes, resp::line_end)?
                    .map(|()| self.expect_strings(self.strings_left - 1)),
            };
            self.state = next.unwrap_or(self.state);
        }
        Ok(())
    }
}
