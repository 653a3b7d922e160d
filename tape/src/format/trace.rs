//! A trace: the microsets of every thread of one process, in the order they were recorded.

use super::chunk::{Chunk, ChunkFile, frame, kind, write_error};
use super::codec;
use super::fields::{put, put_mapping, put_program, put_text};
use super::preamble::FileKind;
use crate::{MappingName, Page, Program, Result, Thread};
use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;

/// A thread's use of a page during one microset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The page.
    pub page: Page,
    /// Whether it was written.
    pub written: bool,
    /// Whether it had no contents before.
    pub fresh: bool,
}

/// Encoded chunks of a trace that are yet to be written.
#[derive(Debug)]
pub(crate) struct TraceBytes(pub Vec<u8>);

impl TraceBytes {
    pub fn new(program: &Program, microset_pages: u32) -> Self {
        let mut header = Vec::new();
        put_program(&mut header, program);
        put(&mut header, microset_pages.into());
        let mut bytes = FileKind::Trace.preamble();
        frame(&mut bytes, kind::HEADER, Thread(0), 0, &header);
        Self(bytes)
    }

    pub fn mapping(&mut self, name: MappingName) {
        let mut payload = Vec::new();
        put_mapping(&mut payload, name);
        frame(&mut self.0, kind::MAPPINGS, Thread(0), 1, &payload);
    }

    pub fn microset(&mut self, thread: Thread, set: &[Access]) {
        let tag = |access: &Access| u8::from(access.written) | u8::from(access.fresh) << 1;
        let payload = codec::encode(set.iter().map(|access| (access.page, tag(access))));
        frame(&mut self.0, kind::PAGES, thread, set.len(), &payload);
    }

    pub fn begin(&mut self) {
        frame(&mut self.0, kind::BEGIN, Thread(0), 0, &[]);
    }

    pub fn end(&mut self, command: &str) {
        let mut payload = Vec::new();
        put_text(&mut payload, command);
        frame(&mut self.0, kind::END, Thread(0), 0, &payload);
    }
}

/// A complete trace. Its microsets stay on disk.
#[derive(Debug)]
pub struct Trace {
    file: ChunkFile,
    /// The executable that was traced.
    pub program: Program,
    /// The file name of the command that led to it, which may be a wrapper. Empty if unknown.
    pub command: String,
    /// The size of a full microset.
    pub microset_pages: u32,
    /// Whether the program marked the traced part with a begin call.
    pub delimited: bool,
    pub(crate) mappings: Vec<MappingName>,
    pub(crate) microsets: Vec<Chunk>,
}

impl Trace {
    /// Opens a trace, and checks that none of it is missing.
    pub fn open(path: &Path) -> Result<Self> {
        let file = ChunkFile::open(path, FileKind::Trace)?;
        let chunks = file.complete_chunks()?;
        let (program, microset_pages) =
            file.parse(chunks[0], |mut fields| Some((fields.program()?, fields.small()?)))?;
        let (mut mappings, mut microsets) = (Vec::new(), Vec::new());
        let (mut command, mut delimited) = (String::new(), false);
        for chunk in chunks {
            match chunk.kind {
                kind::MAPPINGS => file.mappings(chunk, &mut mappings)?,
                kind::PAGES => microsets.push(chunk),
                kind::END => command = file.parse(chunk, |mut fields| fields.text())?,
                _ => file.parse(chunk, |_| Some(()))?,
            }
            if chunk.kind == kind::BEGIN && !delimited {
                delimited = true;
                microsets.clear();
            }
        }
        Ok(Self { file, program, command, microset_pages, delimited, mappings, microsets })
    }

    /// Ends a trace after its last whole chunk, however its process ended, and names its command.
    pub fn seal(path: &Path, command: &str) -> Result<Self> {
        let (chunks, after) = ChunkFile::open(path, FileKind::Trace)?.chunks()?;
        let length =
            chunks.last().filter(|last| last.kind == kind::END).map_or(after, |end| end.offset);
        let mut end = TraceBytes(Vec::new());
        end.end(command);
        OpenOptions::new()
            .append(true)
            .open(path)
            .and_then(|mut file| file.set_len(length).and_then(|()| file.write_all(&end.0)))
            .map_err(|error| write_error(path, &error))?;
        Self::open(path)
    }

    /// The entries of the trace that is being written at `path`; zero if it cannot be read yet.
    pub fn accesses_so_far(path: &Path) -> u64 {
        let chunks = ChunkFile::open(path, FileKind::Trace).and_then(|file| file.chunks());
        let chunks = chunks.map(|(chunks, _)| chunks).unwrap_or_default();
        chunks.iter().filter(|it| it.kind == kind::PAGES).map(|it| u64::from(it.count)).sum()
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The size of the file.
    pub fn bytes(&self) -> u64 {
        self.file.bytes
    }

    /// The entries of all its microsets.
    pub fn accesses(&self) -> u64 {
        self.microsets.iter().map(|chunk| u64::from(chunk.count)).sum()
    }

    /// The threads that touched any page, in order of creation.
    pub fn threads(&self) -> Vec<Thread> {
        let mut threads: Vec<_> = self.microsets.iter().map(|chunk| chunk.thread).collect();
        threads.sort_unstable();
        threads.dedup();
        threads
    }

    /// Reads each microset in turn, with its thread.
    pub fn microsets(&self) -> impl Iterator<Item = Result<(Thread, Vec<Access>)>> {
        (0..self.microsets.len()).map(|index| Ok((self.microsets[index].thread, self.read(index)?)))
    }

    pub(crate) fn read(&self, index: usize) -> Result<Vec<Access>> {
        let chunk = self.microsets[index];
        let mut set = Vec::with_capacity(chunk.count as usize);
        self.file.parse(chunk, |fields| {
            codec::decode(fields.0, chunk.count, |page, tag| {
                set.push(Access { page, written: tag & 1 != 0, fresh: tag & 2 != 0 });
            })
        })?;
        Ok(set)
    }
}
