//! A tape: for each thread a track of steps, which say what to fetch and what may then leave.

use super::chunk::{Chunk, ChunkFile, frame, kind};
use super::codec;
use super::fields::{put, put_mapping, put_program, put_text};
use super::preamble::FileKind;
use crate::{MappingName, Page, Program, Result, Thread, Trace};
use farmem_settings::Error;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

/// Steps, or mappings, in a chunk.
const BLOCK_ENTRIES: usize = 4096;

/// What a step does with its page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The thread reads it next, and does not write it before its release.
    Read,
    /// The thread uses it next, and writes it before its release.
    Write,
    /// Once the thread has reached the next fetch, the page may leave.
    Release,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub page: Page,
    pub action: Action,
}

impl Step {
    pub fn is_fetch(self) -> bool {
        self.action != Action::Release
    }
}

/// How a track is prefetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    /// Fetches from one key page to the next.
    pub batch_pages: u32,
    /// How far beyond the next key page to fetch.
    pub lookahead_pages: u32,
}

impl Pace {
    /// The most pages of either kind.
    pub const MAX_PAGES: u32 = 1 << 16;
    /// What tapes are planned with unless told otherwise.
    pub const DEFAULT: Self = Self { batch_pages: 256, lookahead_pages: 512 };

    /// The key pages ahead of a thread.
    pub(crate) fn keys(self) -> usize {
        1 + self.lookahead_pages.div_ceil(self.batch_pages) as usize
    }

    /// The pages fetched ahead of a thread.
    pub(crate) fn window_pages(self) -> usize {
        self.keys() * self.batch_pages as usize
    }

    pub(crate) fn is_valid(self) -> bool {
        (1..=Self::MAX_PAGES).contains(&self.batch_pages) && self.lookahead_pages <= Self::MAX_PAGES
    }
}

pub(crate) struct TapeWriter<W> {
    out: W,
    thread: Thread,
    steps: Vec<Step>,
}

impl<W: Write> TapeWriter<W> {
    pub fn new(mut out: W, trace: &Trace, budget_bytes: u64) -> io::Result<Self> {
        out.write_all(&FileKind::Tape.preamble())?;
        let mut writer = Self { out, thread: Thread(0), steps: Vec::new() };
        let mut header = Vec::new();
        put_program(&mut header, &trace.program);
        put_text(&mut header, &trace.command);
        put(&mut header, budget_bytes);
        put(&mut header, trace.delimited.into());
        writer.chunk(kind::HEADER, 0, &header)?;
        for names in trace.mappings.chunks(BLOCK_ENTRIES) {
            let mut payload = Vec::new();
            names.iter().for_each(|&name| put_mapping(&mut payload, name));
            writer.chunk(kind::MAPPINGS, names.len(), &payload)?;
        }
        Ok(writer)
    }

    pub fn start_track(&mut self, thread: Thread, pace: Pace) -> io::Result<()> {
        self.flush_steps()?;
        self.thread = thread;
        let mut payload = Vec::new();
        put(&mut payload, pace.batch_pages.into());
        put(&mut payload, pace.lookahead_pages.into());
        self.chunk(kind::TRACK, 0, &payload)
    }

    pub fn push(&mut self, step: Step) -> io::Result<()> {
        self.steps.push(step);
        if self.steps.len() == BLOCK_ENTRIES { self.flush_steps() } else { Ok(()) }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.flush_steps()?;
        self.chunk(kind::END, 0, &[])?;
        self.out.flush()
    }

    fn flush_steps(&mut self) -> io::Result<()> {
        let count = self.steps.len();
        let payload =
            codec::encode(self.steps.drain(..).map(|step| (step.page, step.action as u8)));
        if count == 0 { Ok(()) } else { self.chunk(kind::PAGES, count, &payload) }
    }

    fn chunk(&mut self, kind: u32, count: usize, payload: &[u8]) -> io::Result<()> {
        let mut bytes = Vec::new();
        frame(&mut bytes, kind, self.thread, count, payload);
        self.out.write_all(&bytes)
    }
}

/// Where a track's steps are.
#[derive(Debug)]
pub(crate) struct TrackIndex {
    pub pace: Pace,
    pub steps: usize,
    /// Each chunk, after the number of its first step.
    blocks: Vec<(usize, Chunk)>,
}

/// A complete tape. Its steps stay on disk.
#[derive(Debug)]
pub struct Tape {
    file: ChunkFile,
    program: Program,
    /// The file name of the command that was recorded, which may be a wrapper. Empty if unknown.
    pub command: String,
    /// The budget that it was planned for.
    pub budget_bytes: u64,
    pub(crate) delimited: bool,
    pub(crate) mappings: Vec<MappingName>,
    pub(crate) tracks: BTreeMap<Thread, TrackIndex>,
}

impl Tape {
    /// Opens a tape, and checks that none of it is missing. Steps are checked as they are read.
    pub fn open(path: &Path) -> Result<Self> {
        let file = ChunkFile::open(path, FileKind::Tape)?;
        let chunks = file.complete_chunks()?;
        let (program, command, budget_bytes, delimited) = file.parse(chunks[0], |mut fields| {
            Some((fields.program()?, fields.text()?, fields.number()?, fields.number()? != 0))
        })?;
        let (mut mappings, mut tracks) = (Vec::new(), BTreeMap::new());
        for chunk in chunks {
            match chunk.kind {
                kind::MAPPINGS => file.mappings(chunk, &mut mappings)?,
                kind::TRACK => {
                    let pace = file.parse(chunk, |mut fields| {
                        let (batch_pages, lookahead_pages) = (fields.small()?, fields.small()?);
                        Some(Pace { batch_pages, lookahead_pages }).filter(|pace| pace.is_valid())
                    })?;
                    tracks.insert(chunk.thread, TrackIndex { pace, steps: 0, blocks: Vec::new() });
                }
                kind::PAGES => {
                    let track = tracks.get_mut(&chunk.thread).ok_or_else(|| file.damaged(chunk))?;
                    track.blocks.push((track.steps, chunk));
                    track.steps += chunk.count as usize;
                }
                _ => file.parse(chunk, |_| Some(()))?,
            }
        }
        Ok(Self { file, program, command, budget_bytes, delimited, mappings, tracks })
    }

    /// Fails unless the tape was recorded from `program`.
    pub fn check_program(&self, program: &Program) -> Result<()> {
        if program.fingerprint == self.program.fingerprint {
            return Ok(());
        }
        let (recorded, running) = (&self.program.name, &program.name);
        let origin = if recorded == running {
            format!("another build of {recorded}")
        } else {
            format!("another program: {recorded}, not {running}")
        };
        Err(Error::new(
            format!("the tape {} was recorded from {origin}", self.file.path().display()),
            "record this program with `farmem tape record`, and plan a tape from that trace",
        ))
    }

    /// Reads the chunk of `thread`'s track that holds step `position`, and says which steps it has.
    pub(crate) fn block(
        &self,
        thread: Thread,
        position: usize,
    ) -> Result<(Range<usize>, Vec<Step>)> {
        let blocks = &self.tracks[&thread].blocks;
        let (first, chunk) = blocks[blocks.partition_point(|&(first, _)| first <= position) - 1];
        let mut steps = Vec::with_capacity(chunk.count as usize);
        self.file.parse(chunk, |fields| {
            codec::decode(fields.0, chunk.count, |page, tag| {
                let action = [Action::Read, Action::Write, Action::Release][tag.min(2) as usize];
                steps.push(Step { page, action });
            })
        })?;
        Ok((first..first + steps.len(), steps))
    }
}
