//! Reads a trace file. Whatever the bytes are, the result is an error or the records that are whole.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use farmem_fltrace_record::format::{
    self, CHUNK_BYTES, Chunk, Frame, HEADER_BYTES, MAGIC, Prefix, Record, VERSION,
};
use farmem_settings::Error;
use rustc_hash::FxHashMap;
use zerocopy::FromBytes;

use super::{
    Address, Fault, Header, HintMiss, Kind, Line, MAKE_ROOM, Module, Process, Stack, Trace,
};
use crate::interner::Interner;

const RECORD_AGAIN: &str = "make a trace with `fltrace record --local SIZE -o FILE -- COMMAND`";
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
        let (header, command) = parse_header(&block)?;
        let mut reader = Reader { started_ns: header.started_ns, ..Reader::default() };
        while next(CHUNK_BYTES, &mut block)? > 0 {
            file_bytes += block.len() as u64;
            if reader.chunk(&block).is_none() && block.len() == CHUNK_BYTES {
                reader.damaged_chunks += 1;
            }
        }
        Ok(reader.finish(header, command, file_bytes))
    }
}

fn unreadable(error: io::Error) -> Error {
    Error::new(format!("cannot read it: {error}"), format!("check the path, or {RECORD_AGAIN}"))
}

/// The error for a file that begins with `start`, and is no trace of ours.
fn foreign(start: &[u8]) -> Error {
    let (what, fix) = match start {
        [] => ("it is empty", RECORD_AGAIN),
        [0x7f, b'E', b'L', b'F', ..] => ("it is a program", RECORD_AGAIN),
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => ("it is compressed", "unpack it first"),
        _ if start.starts_with(b"FMTRACE") => ("it is from `farmem tape record`", RECORD_AGAIN),
        _ if start.starts_with(b"FMTAPE") => ("it is from `farmem tape plan`", RECORD_AGAIN),
        _ => ("it does not start with FLTRACE", RECORD_AGAIN),
    };
    Error::new(format!("not an fltrace trace: {what}"), fix)
}

fn parse_header(page: &[u8]) -> Result<(Header, Vec<String>), Error> {
    if page.is_empty() || !MAGIC.starts_with(&page[..page.len().min(MAGIC.len())]) {
        return Err(foreign(page));
    }
    let (header, rest) = Header::read_from_prefix(page)
        .map_err(|_| Error::new("the trace is truncated inside its header", RECORD_AGAIN))?;
    if header.version != VERSION {
        let cause = format!(
            "the trace has format version {}, and this fltrace reads version {VERSION}",
            header.version
        );
        return Err(Error::new(cause, "use the fltrace that recorded it, or a newer one"));
    }
    let words =
        rest[..rest.len().min(header.command_bytes as usize)].split_inclusive(|&byte| byte == 0);
    let text =
        |word: &[u8]| String::from_utf8_lossy(word.strip_suffix(&[0]).unwrap_or(word)).into_owned();
    Ok((header, words.map(text).collect()))
}

/// A process, and what its own numbers stand for.
#[derive(Default)]
struct Numbered {
    process: Process,
    modules: FxHashMap<u32, usize>,
    stacks: FxHashMap<u32, usize>,
    hint_sites: FxHashMap<u64, usize>,
}

#[derive(Default)]
struct Reader {
    started_ns: u64,
    processes: BTreeMap<u32, Numbered>,
    modules: Interner<Module>,
    stacks: Interner<Stack>,
    hint_sites: Interner<Line>,
    damaged_chunks: u64,
}

impl Reader {
    /// `None` if it had to stop before the chunk's last record.
    fn chunk(&mut self, bytes: &[u8]) -> Option<()> {
        let (chunk, rest) = Chunk::read_from_prefix(bytes).ok()?;
        let used_bytes = chunk.used_bytes as usize;
        let mut records = &rest[..rest.len().min(used_bytes)];
        while !records.is_empty() {
            let (prefix, after) = Prefix::read_from_prefix(records).ok()?;
            let (body, after) = after.split_at_checked(prefix.bytes.into())?;
            self.record(chunk, prefix.tag, body)?;
            records = after;
        }
        (used_bytes <= rest.len()).then_some(())
    }

    fn record(&mut self, chunk: Chunk, tag: u16, body: &[u8]) -> Option<()> {
        let owner = self.processes.entry(chunk.process).or_default();
        owner.process.pid = chunk.pid;
        match tag {
            0 => return None,
            format::Module::TAG => {
                let (record, tail) = format::Module::read_from_prefix(body).ok()?;
                let (build_id, path) = tail.split_at_checked(record.build_id_bytes as usize)?;
                let (path, build_id) = (OsStr::from_bytes(path).into(), build_id.to_vec());
                let module = Module {
                    path,
                    build_id,
                    file_bytes: record.file_bytes,
                    modified_ns: record.modified_ns,
                };
                owner.modules.insert(record.number, self.modules.number(module));
            }
            format::Stack::TAG => {
                let (record, tail) = format::Stack::read_from_prefix(body).ok()?;
                let frames = tail
                    .chunks(size_of::<Frame>())
                    .filter_map(|bytes| Frame::read_from_bytes(bytes).ok());
                let address = |frame: Frame| Address {
                    module: owner.modules.get(&frame.module()).copied(),
                    offset: frame.address(),
                };
                let stack = Stack { frames: frames.map(address).collect(), cut: record.cut != 0 };
                owner.stacks.insert(record.number, self.stacks.number(stack));
            }
            format::Fault::TAG => {
                let (record, tail) = format::Fault::read_from_prefix(body).ok()?;
                owner.process.faults.push(Fault {
                    time_ns: record.time_ns.saturating_sub(self.started_ns),
                    address: record.address,
                    thread: record.thread,
                    stack: owner.stacks.get(&record.stack).copied(),
                    kind: *Kind::ALL.get(usize::from(record.kind))?,
                    write: record.write != 0,
                    in_system_call: record.system_call >= 0,
                    ahead: if record.stride == 0 { 0 } else { record.ahead },
                    stride: record.stride,
                    foreseen: tail
                        .first()
                        .is_some_and(|flags| flags & format::Fault::FORESEEN != 0),
                });
            }
            format::HintSite::TAG => {
                let (record, file) = format::HintSite::read_from_prefix(body).ok()?;
                let line = Line {
                    file: String::from_utf8_lossy(file).into_owned(),
                    number: record.line.try_into().ok()?,
                };
                owner.hint_sites.insert(record.key, self.hint_sites.number(line));
            }
            format::HintMiss::TAG => {
                let (format::HintMiss { time_ns, address, site, pages, rdahead }, _) =
                    FromBytes::read_from_prefix(body).ok()?;
                let (time_ns, site) =
                    (time_ns.saturating_sub(self.started_ns), owner.hint_sites.get(&site).copied());
                owner.process.hint_misses.push(HintMiss { time_ns, address, pages, rdahead, site });
            }
            _ => {}
        }
        Some(())
    }

    fn finish(self, header: Header, command: Vec<String>, file_bytes: u64) -> Trace {
        let whole_bytes =
            header.chunks.saturating_mul(CHUNK_BYTES as u64).saturating_add(HEADER_BYTES as u64);
        let truncated = file_bytes < whole_bytes;
        let Self { damaged_chunks, .. } = self;
        let warnings = [
            (
                truncated,
                format!("the trace is truncated, at {file_bytes} of {whole_bytes} bytes"),
                COPY_AGAIN,
            ),
            (
                damaged_chunks > 0,
                format!("the trace is damaged: skipped part of {damaged_chunks} chunks"),
                COPY_AGAIN,
            ),
            (
                header.duration_ns == 0,
                "the trace is incomplete: the recording was killed, or is still running".into(),
                "let it end, or end it with Ctrl-C or SIGTERM",
            ),
            (header.lost > 0, format!("{} records could not be written", header.lost), MAKE_ROOM),
        ];
        let warnings = warnings.into_iter().filter_map(|(applies, cause, fix)| {
            applies.then(|| Error::new(cause, fix).to_string())
        });
        let mut processes: Vec<_> =
            self.processes.into_values().map(|numbered| numbered.process).collect();
        for process in &mut processes {
            process.hint_misses.sort_by_key(|miss| miss.time_ns);
        }
        Trace {
            header,
            command,
            modules: self.modules.into_values(),
            stacks: self.stacks.into_values(),
            hint_sites: self.hint_sites.into_values(),
            processes,
            warnings: warnings.collect(),
            truncated,
        }
    }
}
