//! Tokens that may be split across packets.

use crate::MAX_KEY_BYTES;

/// The pieces of one token so far. Of an over-long token it keeps only that fact.
#[derive(Default)]
pub struct Token {
    bytes: Vec<u8>,
    too_long: bool,
}

impl Token {
    pub fn extend(&mut self, piece: &[u8]) {
        self.too_long |= self.bytes.len() + piece.len() > MAX_KEY_BYTES;
        if !self.too_long {
            self.bytes.extend_from_slice(piece);
        }
    }

    /// Ends the token with `last` and shows it to `inspect`, as `None` if it is too long.
    /// A token that came in one piece is not copied.
    pub fn finish<T>(&mut self, last: &[u8], inspect: impl FnOnce(Option<&[u8]>) -> T) -> T {
        if self.bytes.is_empty() && !self.too_long && last.len() <= MAX_KEY_BYTES {
            return inspect(Some(last));
        }
        self.extend(last);
        let whole = std::mem::take(self);
        inspect((!whole.too_long).then_some(&whole.bytes))
    }

    /// Reads on to the end of a word of a text line. If `bytes` has that end, shows the word to
    /// `inspect` unless it is empty, and returns whether the line ended too.
    pub fn word(&mut self, bytes: &mut &[u8], inspect: impl FnOnce(Option<&[u8]>)) -> bool {
        let Some(end) = bytes.iter().position(|byte| matches!(byte, b' ' | b'\r' | b'\n')) else {
            self.extend(std::mem::take(bytes));
            return false;
        };
        self.finish(&bytes[..end], |word| {
            if word.is_none_or(|word| !word.is_empty()) {
                inspect(word);
            }
        });
        let line_ended = bytes[end] == b'\n';
        *bytes = &bytes[end + 1..];
        line_ended
    }
}
