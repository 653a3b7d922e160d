//! What the application tells the Transfer Engine. Both ends are always the same build.

use farmem_store::PAGE_BYTES;
use std::ops::Range;

const HEADER_BYTES: usize = 24;

/// Bytes in the one flat address space that holds all regions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub address: u64,
    pub length: usize,
}

impl Span {
    pub fn end(self) -> u64 {
        self.address + self.length as u64
    }

    /// The pages that it touches.
    pub fn pages(self) -> Range<u64> {
        let first = self.address / PAGE_BYTES as u64;
        first..if self.length == 0 { first } else { self.end().div_ceil(PAGE_BYTES as u64) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command<'a> {
    /// Answer with these bytes.
    Read(Span),
    /// Store these bytes at this address.
    Write(u64, &'a [u8]),
    /// This region is going away.
    Discard(Span),
    /// This key has left the cache, and its value is there.
    Bind(&'a [u8], Span),
    /// Far memory has no current value for this key.
    Forget(&'a [u8]),
    /// The key with this hash has entered the cache by the miss path.
    Loaded(u64),
    /// The key with this hash has left the cache without being written.
    Dropped(u64),
    /// This connection has received these bytes.
    Mirror(u64, &'a [u8]),
    /// This connection has ended.
    Close(u64),
}

impl<'a> Command<'a> {
    /// Whether the application may wait for it. The others are no reason to wake the sidecar.
    pub fn is_awaited(self) -> bool {
        matches!(self, Self::Read(_) | Self::Write(..) | Self::Discard(_) | Self::Mirror(..))
    }

    /// The header and the body of its record.
    pub fn encode(self) -> ([u8; HEADER_BYTES], &'a [u8]) {
        let (kind, number, length, body): (u64, _, _, &[u8]) = match self {
            Self::Read(span) => (0, span.address, span.length, &[]),
            Self::Write(address, data) => (1, address, 0, data),
            Self::Discard(span) => (2, span.address, span.length, &[]),
            Self::Bind(key, span) => (3, span.address, span.length, key),
            Self::Forget(key) => (4, 0, 0, key),
            Self::Loaded(hash) => (5, hash, 0, &[]),
            Self::Dropped(hash) => (6, hash, 0, &[]),
            Self::Mirror(connection, bytes) => (7, connection, 0, bytes),
            Self::Close(connection) => (8, connection, 0, &[]),
        };
        let mut header = [0; HEADER_BYTES];
        let words = [kind, number, length as u64].map(u64::to_le_bytes);
        header.copy_from_slice(words.as_flattened());
        (header, body)
    }

    /// The inverse of [`Command::encode`].
    #[expect(clippy::cast_possible_truncation, reason = "the length was a usize")]
    pub fn decode(record: &'a [u8]) -> Self {
        let (header, body) = record.split_at(HEADER_BYTES);
        let [kind, number, length] = [0, 1, 2].map(|i| u64::from_le_bytes(header.as_chunks().0[i]));
        let span = Span { address: number, length: length as usize };
        match kind {
            0 => Self::Read(span),
            1 => Self::Write(number, body),
            2 => Self::Discard(span),
            3 => Self::Bind(body, span),
            4 => Self::Forget(body),
            5 => Self::Loaded(number),
            6 => Self::Dropped(number),
            7 => Self::Mirror(number, body),
            8 => Self::Close(number),
            _ => unreachable!("the request ring is damaged"),
        }
    }
}
