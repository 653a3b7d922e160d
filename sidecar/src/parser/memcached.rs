//! The text protocol of memcached, with its meta commands.

use super::Operation::{self, Delete, Read, Write};
use super::words::Token;
use super::{Found, RequestParser, Unparsable, command, take};

/// memcached's own bound on an item.
const MAX_DATA_BYTES: usize = 1 << 30;

/// Where a command has its keys, and the length of its data block. The name is word 0.
#[derive(Clone, Copy)]
struct Shape {
    operation: Operation,
    first_key: usize,
    last_key: usize,
    length_at: Option<usize>,
}

const fn keys_from(first_key: usize) -> Shape {
    Shape { operation: Read, first_key, last_key: usize::MAX, length_at: None }
}

const fn one_key(operation: Operation, length_at: Option<usize>) -> Shape {
    Shape { operation, first_key: 1, last_key: 1, length_at }
}

const NO_KEY: Shape = keys_from(usize::MAX);
/// Stores only under a condition that does not depend on the value.
const CONDITIONAL: Shape = Shape { length_at: Some(4), ..NO_KEY };

const COMMANDS: &[(&str, Shape)] = &[
    ("get", keys_from(1)),
    ("set", one_key(Write, Some(4))),
    ("gets", keys_from(1)),
    ("gat", keys_from(2)),
    ("gats", keys_from(2)),
    ("delete", one_key(Delete, None)),
    ("add", CONDITIONAL),
    ("replace", CONDITIONAL),
    ("cas", CONDITIONAL),
    ("append", one_key(Read, Some(4))),
    ("prepend", one_key(Read, Some(4))),
    ("incr", one_key(Read, None)),
    ("decr", one_key(Read, None)),
    ("mg", one_key(Read, None)),
    ("ma", one_key(Read, None)),
    ("ms", one_key(Write, Some(2))),
    ("md", one_key(Delete, None)),
    ("me", NO_KEY),
    ("mn", NO_KEY),
    ("touch", NO_KEY),
    ("stats", NO_KEY),
    ("version", NO_KEY),
    ("verbosity", NO_KEY),
    ("flush_all", NO_KEY),
    ("cache_memlimit", NO_KEY),
    ("quit", NO_KEY),
];

/// What is known of the current command line.
#[derive(Default)]
struct Line {
    shape: Option<Shape>,
    words: usize,
    data_bytes: Option<usize>,
}

impl Line {
    fn word(&mut self, word: Option<&[u8]>, found: &mut Found<'_>) -> Result<(), Unparsable> {
        let index = self.words;
        self.words += 1;
        let Some(shape) = self.shape else {
            // An unknown command may bring a data block, which would be taken for commands.
            self.shape = Some(word.and_then(|name| command(COMMANDS, name)).ok_or(Unparsable)?);
            return Ok(());
        };
        if shape.length_at == Some(index) {
            let length = word.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
            self.data_bytes = length.filter(|&length| length <= MAX_DATA_BYTES);
        } else if let Some(key) = word
            && (shape.first_key..=shape.last_key).contains(&index)
        {
            found(key, shape.operation);
        }
        Ok(())
    }

    /// The bytes between this line and the next command.
    fn trailer(self) -> Result<usize, Unparsable> {
        match self.shape.and_then(|shape| shape.length_at) {
            Some(_) => Ok(self.data_bytes.ok_or(Unparsable)? + b"\r\n".len()),
            None => Ok(0),
        }
    }
}

/// Parses memcached's text protocol.
#[derive(Default)]
pub struct Memcached {
    line: Line,
    token: Token,
    data_left: usize,
}

impl RequestParser for Memcached {
    fn parse(&mut self, mut bytes: &[u8], found: &mut Found<'_>) -> Result<(), Unparsable> {
        while !bytes.is_empty() {
            take(&mut bytes, &mut self.data_left);
            let mut verdict = Ok(());
            let ended = self.token.word(&mut bytes, |word| verdict = self.line.word(word, found));
            verdict?;
            if ended {
                self.data_left = std::mem::take(&mut self.line).trailer()?;
            }
        }
        Ok(())
    }
}
