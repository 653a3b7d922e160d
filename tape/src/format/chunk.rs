//! The framing that traces and tapes share, and the messages for files that break it.

use super::fields::Fields;
use super::preamble::{FileKind, PREAMBLE_BYTES};
use crate::{Result, Thread};
use farmem_settings::Error;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use twox_hash::XxHash3_64;

const HEAD_BYTES: usize = 20;
/// No writer makes a larger chunk, so a damaged length cannot exhaust memory.
const MAX_PAYLOAD_BYTES: u32 = 16 << 20;

/// What a chunk holds. Readers skip the kinds that they do not know.
pub mod kind {
    pub const HEADER: u32 = 1;
    pub const MAPPINGS: u32 = 2;
    pub const PAGES: u32 = 3;
    pub const BEGIN: u32 = 4;
    pub const END: u32 = 5;
    pub const TRACK: u32 = 6;
}

/// Where a chunk is, and what its head says.
#[derive(Clone, Copy, Debug)]
pub struct Chunk {
    pub kind: u32,
    pub thread: Thread,
    /// The entries in its payload.
    pub count: u32,
    pub offset: u64,
    bytes: u32,
    checksum: u32,
}

fn checksum(kind: u32, thread: Thread, count: u32, payload: &[u8]) -> u32 {
    let seed = XxHash3_64::oneshot([kind, thread.0, count].map(u32::to_le_bytes).as_flattened());
    (XxHash3_64::oneshot_with_seed(seed, payload) >> 32) as u32
}

/// Appends a chunk to `bytes`.
pub fn frame(bytes: &mut Vec<u8>, kind: u32, thread: Thread, count: usize, payload: &[u8]) {
    let [count, length] = [count, payload.len()].map(|n| u32::try_from(n).unwrap_or(u32::MAX));
    for word in [kind, thread.0, count, length, checksum(kind, thread, count, payload)] {
        bytes.extend_from_slice(&word.to_le_bytes());
    }
    bytes.extend_from_slice(payload);
}

/// The error for a file that cannot be written.
pub fn write_error(path: &Path, error: &io::Error) -> Error {
    let fix = "choose a file in a directory that exists, is writable and has free space";
    Error::new(format!("cannot write {}: {error}", path.display()), fix)
}

/// An open trace or tape.
#[derive(Debug)]
pub struct ChunkFile {
    file: File,
    path: PathBuf,
    kind: FileKind,
    pub bytes: u64,
}

impl ChunkFile {
    pub fn open(path: &Path, kind: FileKind) -> Result<Self> {
        let unreadable = |error| {
            let fix = format!("check the path, or {}", kind.remake());
            Error::new(format!("{} cannot be read: {error}", path.display()), fix)
        };
        // Asking first, because opening a FIFO would block.
        if !path.metadata().map_err(unreadable)?.is_file() {
            let cause =
                format!("{} is not a regular file, so it is not a {}", path.display(), kind.noun());
            return Err(Error::new(cause, kind.remake()));
        }
        let file = File::open(path).map_err(unreadable)?;
        let bytes = file.metadata().map_err(unreadable)?.len();
        let mut start = [0; PREAMBLE_BYTES];
        let length = file.read_at(&mut start, 0).map_err(unreadable)?;
        if let Some((why, fix)) = kind.objection(&start[..length]) {
            return Err(Error::new(format!("{} {why}", path.display()), fix));
        }
        let this = Self { file, path: path.to_owned(), kind, bytes };
        if length < PREAMBLE_BYTES { Err(this.truncated()) } else { Ok(this) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Lists the whole chunks, up to the end chunk if there is one, and the offset after them.
    pub fn chunks(&self) -> Result<(Vec<Chunk>, u64)> {
        let mut chunks = Vec::new();
        let mut offset = PREAMBLE_BYTES as u64;
        while offset + HEAD_BYTES as u64 <= self.bytes {
            let mut head = [0; HEAD_BYTES];
            self.read(&mut head, offset)?;
            let [kind, thread, count, bytes, checksum] =
                std::array::from_fn(|word| u32::from_le_bytes(head.as_chunks().0[word]));
            let chunk = Chunk { kind, thread: Thread(thread), count, offset, bytes, checksum };
            if bytes > MAX_PAYLOAD_BYTES || count > bytes || kind == 0 {
                return Err(self.damaged(chunk));
            }
            let next = offset + HEAD_BYTES as u64 + u64::from(bytes);
            if next > self.bytes {
                break;
            }
            chunks.push(chunk);
            offset = next;
            if kind == kind::END {
                break;
            }
        }
        Ok((chunks, offset))
    }

    /// Lists the chunks of a file that starts with its header and reaches its end.
    pub fn complete_chunks(&self) -> Result<Vec<Chunk>> {
        let (chunks, _) = self.chunks()?;
        match chunks[..] {
            [first, ..] if first.kind != kind::HEADER => Err(self.damaged(first)),
            [.., last] if last.kind == kind::END => Ok(chunks),
            _ => Err(self.truncated()),
        }
    }

    /// Reads a chunk's payload, checks it, and gives it to `parse`.
    pub fn parse<T>(&self, chunk: Chunk, parse: impl FnOnce(Fields) -> Option<T>) -> Result<T> {
        let mut payload = vec![0; chunk.bytes as usize];
        self.read(&mut payload, chunk.offset + HEAD_BYTES as u64)?;
        let intact = checksum(chunk.kind, chunk.thread, chunk.count, &payload) == chunk.checksum;
        intact.then(|| parse(Fields(&payload))).flatten().ok_or_else(|| self.damaged(chunk))
    }

    /// Appends the names in a chunk of mappings to `table`.
    pub fn mappings(&self, chunk: Chunk, table: &mut Vec<crate::MappingName>) -> Result<()> {
        self.parse(chunk, |mut fields| {
            (0..chunk.count).try_for_each(|_| fields.mapping().map(|name| table.push(name)))
        })
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.truncated(),
            _ => self.error(&format!("cannot be read: {error}")),
        })
    }

    fn truncated(&self) -> Error {
        self.error("is truncated")
    }

    pub fn damaged(&self, chunk: Chunk) -> Error {
        self.error(&format!("is damaged at byte {}", chunk.offset))
    }

    fn error(&self, why: &str) -> Error {
        let cause = format!("the {} {} {why}", self.kind.noun(), self.path.display());
        Error::new(cause, format!("copy it again, or {}", self.kind.remake()))
    }
}
