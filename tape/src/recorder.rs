//! Gathers faults into microsets, and streams them to a trace.
//!
//! The caller keeps only the open microset's pages mapped, so that any other page faults. A
//! microset belongs to one thread.

use crate::format::trace::TraceBytes;
use crate::format::write_error;
use crate::strides::Strides;
use crate::{Access, Names, Page, Program, Result, Thread};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

/// The size of a microset unless another is asked for.
pub const DEFAULT_MICROSET_PAGES: u32 = 1024;
/// The largest microset: 4 GiB.
pub const MAX_MICROSET_PAGES: u32 = 1 << 20;
/// More pages than one instruction can need at once: a gather has 16 elements of two pages each.
const INSTRUCTION_PAGES: usize = 64;
/// A smaller microset is recorded without guesses.
const GUESSING_MICROSET_PAGES: usize = 2 * INSTRUCTION_PAGES;

/// Writes one process's trace. It holds no descriptor, so any thread may call it.
#[derive(Debug)]
pub struct Recorder {
    path: PathBuf,
    unwritten: TraceBytes,
    microset_pages: usize,
    owner: Thread,
    set: Vec<Access>,
    places: FxHashMap<Page, usize>,
    /// Faults on pages that the open microset already had.
    repeats: usize,
    /// The addresses of the latest faults.
    recent: VecDeque<usize>,
    strides: Strides,
}

impl Recorder {
    /// Starts a trace at `path`, replacing what is there.
    pub fn create(path: &Path, program: &Program, microset_pages: u32) -> Result<Self> {
        File::create(path).map_err(|error| write_error(path, &error))?;
        let mut recorder = Self {
            path: path.to_owned(),
            unwritten: TraceBytes::new(program, microset_pages),
            microset_pages: microset_pages as usize,
            owner: Thread(0),
            set: Vec::new(),
            places: FxHashMap::default(),
            repeats: 0,
            recent: VecDeque::new(),
            strides: Strides::default(),
        };
        recorder.write()?;
        Ok(recorder)
    }

    /// The thread whose microset is open.
    pub fn owner(&self) -> Option<Thread> {
        (!self.set.is_empty()).then_some(self.owner)
    }

    /// Whether the open microset has no room for the page at `address`.
    ///
    /// A page that faulted only just now may belong to an instruction that spans more pages than
    /// a microset has. It is let in, or that instruction would never complete.
    pub fn is_full_for(&self, address: usize) -> bool {
        self.set.len() >= self.microset_pages
            && (self.set.len() >= INSTRUCTION_PAGES || !self.recent.contains(&address))
    }

    /// Whether the owner keeps faulting on the same pages, and so may never fill its microset.
    pub fn is_circling(&self) -> bool {
        self.repeats >= INSTRUCTION_PAGES
    }

    /// Adds the page at `address` to the open microset, which is `thread`'s or empty.
    pub fn touch(&mut self, names: &mut Names, thread: Thread, address: usize, fresh: bool) {
        if let Some(name) = names.enter(address) {
            self.unwritten.mapping(name);
        }
        let Some(page) = names.page(address) else { return };
        self.owner = thread;
        if self.recent.len() == INSTRUCTION_PAGES {
            self.recent.pop_front();
        }
        self.recent.push_back(address);
        self.strides.touch(address);
        self.places.entry(page).and_modify(|_| self.repeats += 1).or_insert_with(|| {
            self.set.push(Access { page, written: false, fresh });
            self.set.len() - 1
        });
    }

    /// Addresses that continue a long scan or stride through the byte at `address`, which has just
    /// been touched. The caller may map their pages and `touch` them too, which saves their faults.
    pub fn guess(&mut self, address: usize) -> impl Iterator<Item = usize> + use<> {
        let room = self.microset_pages.saturating_sub(self.set.len());
        let most = if self.microset_pages < GUESSING_MICROSET_PAGES { 0 } else { room };
        self.strides.guess(address).take(most)
    }

    /// Notes that the page at `address` has been written, if it is in the open microset.
    pub fn written(&mut self, names: &Names, address: usize) {
        if let Some(&place) = names.page(address).and_then(|page| self.places.get(&page)) {
            self.set[place].written = true;
        }
    }

    /// Writes the open microset, whose pages the caller now unmaps.
    pub fn close_microset(&mut self) -> Result<()> {
        if !self.set.is_empty() {
            self.unwritten.microset(self.owner, &self.set);
        }
        self.set.clear();
        self.places.clear();
        self.repeats = 0;
        self.write()
    }

    /// Marks a begin call. Readers ignore all that came before the first.
    pub fn begin(&mut self) -> Result<()> {
        self.close_microset()?;
        self.unwritten.begin();
        self.write()
    }

    /// Completes the trace.
    pub fn finish(mut self) -> Result<()> {
        self.close_microset()?;
        self.unwritten.end("");
        self.write()
    }

    fn write(&mut self) -> Result<()> {
        let file = OpenOptions::new().append(true).open(&self.path);
        let written = file.and_then(|mut file| file.write_all(&self.unwritten.0));
        self.unwritten.0.clear();
        written.map_err(|error| write_error(&self.path, &error))
    }
}
