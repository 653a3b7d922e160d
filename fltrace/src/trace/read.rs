//! Reads a trace file. Whatever the bytes are, the result is an error or the records that are whole.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use farmem_fltrace_record::format::{CHUNK_BYTES, Chunk, HEADER_BYTES, Prefix};
use farmem_settings::Error;
use zerocopy::FromBytes;

use super::header::{self, RECORD_AGAIN};
use super::records::Records;
use super::{MAKE_ROOM, Trace};

const COPY_AGAIN: &str = "for the rest, copy it again as a binary file, or record again";

impl Trace {
    pub fn open(path: &Path) -> Result<Self, Error> {
        // Opening a named pipe waits for a writer. The pipe of `<(...)` has no name to resolve to.
        let found = path.canonicalize().and_then(std::fs::metadata);
        let trace = if found.is_ok_and(|found| found.file_type().is_fifo()) {
            Err(Error::new("it is a FIFO, not a regular file", RECORD_AGAIN))
        } else {
            File::open(path).map_err(unreadable).and_then(Self::read)
        };
        trace.map_err(|error| error.in_setting(&path.display().to_string()))
    }

    pub(super) fn read(mut input: impl Read) -> Result<Self, Error> {
        let mut block = Vec::new();
        let mut next = |bytes: usize, block: &mut Vec<u8>| {
            block.clear();
            input.by_ref().take(bytes as u64).read_to_end(block).map_err(unreadable)
        };
        let mut file_bytes = next(HEADER_BYTES, &mut block)? as u64;
        let (header, command) = header::parse(&block)?;
        let (mut records, mut damage) = (Records::new(header), Damage::default());
        let read_chunk = if header.version == 1 { unchecked_chunk } else { checked_chunk };
        let mut blank_at = None;
        while next(CHUNK_BYTES, &mut block)? > 0 {
            // The last chunks may be blank because their writers ended, or have only just begun.
            if header.version > 1 && block.iter().all(|&byte| byte == 0) {
                blank_at.get_or_insert(file_bytes);
            } else {
                if let Some(offset) = blank_at.take().filter(|_| header.duration_ns != 0) {
                    damage.note(offset);
                }
                if read_chunk(&block, &mut records).is_none() && block.len() == CHUNK_BYTES {
                    damage.note(file_bytes);
                }
            }
            file_bytes += block.len() as u64;
        }
        let mut trace = Self { command, ..records.finish() };
        trace.explain(file_bytes, &damage);
        Ok(trace)
    }

    /// Says what is missing.
    fn explain(&mut self, file_bytes: u64, &Damage { chunks, first_offset }: &Damage) {
        let header = self.header;
        let whole_bytes =
            header.chunks.saturating_mul(CHUNK_BYTES as u64).saturating_add(HEADER_BYTES as u64);
        self.truncated = file_bytes < whole_bytes;
        let warnings = [
            (
                self.truncated,
                format!("the trace is truncated, at {file_bytes} of {whole_bytes} bytes"),
                COPY_AGAIN,
            ),
            (
                chunks > 0,
                format!(
                    "the trace is damaged: records are missing from {chunks} of its chunks, the first at byte {first_offset}"
                ),
                COPY_AGAIN,
            ),
            (
                header.duration_ns == 0,
                "the trace is incomplete: the recording was killed, or is still running".into(),
                "let it end, or end it with Ctrl-C or SIGTERM",
            ),
            (header.lost > 0, format!("{} records could not be written", header.lost), MAKE_ROOM),
        ];
        self.warnings.extend(warnings.into_iter().filter_map(|(applies, cause, fix)| {
            applies.then(|| Error::new(cause, fix).to_string())
        }));
    }
}

#[derive(Default)]
struct Damage {
    chunks: u64,
    first_offset: u64,
}

impl Damage {
    fn note(&mut self, offset: u64) {
        if self.chunks == 0 {
            self.first_offset = offset;
        }
        self.chunks += 1;
    }
}

fn unreadable(error: io::Error) -> Error {
    Error::new(format!("cannot read it: {error}"), format!("check the path, or {RECORD_AGAIN}"))
}

/// Reads a chunk of version 1. `None` if it had to stop before the last record.
fn unchecked_chunk(bytes: &[u8], records: &mut Records) -> Option<()> {
    let (chunk, rest) = Chunk::read_from_prefix(bytes).ok()?;
    let used_bytes = chunk.used_bytes as usize;
    let mut unread = &rest[..rest.len().min(used_bytes)];
    while !unread.is_empty() {
        let (prefix, after) = Prefix::read_from_prefix(unread).ok()?;
        let (body, after) = after.split_at_checked(prefix.bytes.into())?;
        records.add(chunk, prefix.tag, body)?;
        unread = after;
    }
    (used_bytes <= rest.len()).then_some(())
}

/// Takes every record that passes its checksum, however many the chunk's head counts. `None` if one
/// that it counts does not.
fn checked_chunk(bytes: &[u8], records: &mut Records) -> Option<()> {
    let (chunk, rest) = Chunk::read_from_prefix(bytes).ok()?;
    let (used_bytes, mut at, mut is_whole) = (chunk.used_bytes as usize, 0, true);
    while at < rest.len() {
        if let Some((tag, body)) = checked_record(chunk, &rest[at..]) {
            is_whole &= records.add(chunk, tag, body).is_some();
            at += size_of::<Prefix>() + body.len() + size_of::<u32>();
        } else if at < used_bytes {
            // The length may be the damaged part, so the next record can start anywhere.
            (at, is_whole) = (at + 1, false);
        } else {
            break;
        }
    }
    is_whole.then_some(())
}

fn checked_record(chunk: Chunk, bytes: &[u8]) -> Option<(u16, &[u8])> {
    let (prefix, _) = Prefix::read_from_prefix(bytes).ok().filter(|(it, _)| it.tag != 0)?;
    let (record, after) =
        bytes.split_at_checked(size_of::<Prefix>() + usize::from(prefix.bytes))?;
    (u32::from_le_bytes(*after.first_chunk()?) == chunk.checksum(record))
        .then(|| (prefix.tag, &record[size_of::<Prefix>()..]))
}
