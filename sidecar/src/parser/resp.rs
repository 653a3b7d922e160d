//! The Redis protocol: arrays of bulk strings, and inline commands.

use super::Operation::{self, Delete, Read, Write};
use super::words::Token;
use super::{Found, RequestParser, Unparsable, command, take};

/// Redis refuses longer strings too.
const MAX_LENGTH: usize = 512 << 20;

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
    /// Within the number after `*` or `$`.
    Number(Option<usize>),
    /// Before the line feed that follows a number.
    NumberEnd(usize),
    Dollar,
    /// Within a bulk string, with this many bytes to go.
    Bulk(usize),
    BulkReturn,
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
}

impl Resp {
    /// Takes one byte of the framing.
    fn frame(&mut self, byte: u8) -> Result<State, Unparsable> {
        Ok(match (self.state, byte) {
            (State::Start, b'*') | (State::Dollar, b'$') => State::Number(None),
            (State::Number(number), b'0'..=b'9') => {
                let number = number.unwrap_or(0) * 10 + usize::from(byte - b'0');
                if number > MAX_LENGTH {
                    return Err(Unparsable);
                }
                State::Number(Some(number))
            }
            (State::Number(Some(number)), b'\r') => State::NumberEnd(number),
            (State::NumberEnd(length), b'\n') if self.strings_left > 0 => State::Bulk(length),
            (State::NumberEnd(count), b'\n') => self.expect_strings(count),
            (State::BulkReturn, b'\r') => State::BulkEnd,
            (State::BulkEnd, b'\n') => self.expect_strings(self.strings_left - 1),
            _ => return Err(Unparsable),
        })
    }

    fn expect_strings(&mut self, count: usize) -> State {
        self.strings_left = count;
        if count > 0 {
            return State::Dollar;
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
        State::BulkReturn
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
        while let Some((&byte, rest)) = bytes.split_first() {
            self.state = match self.state {
                State::Start if byte != b'*' => State::Inline,
                State::Inline => self.inline(&mut bytes, found),
                State::Bulk(left) => self.bulk(&mut bytes, left, found),
                _ => {
                    bytes = rest;
                    self.frame(byte)?
                }
            };
        }
        Ok(())
    }
}
