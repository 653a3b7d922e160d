//! A worker's reads in flight.

use super::install::Way;
use super::staging::Buffer;
use farmem_pages::{Claim, Run, Slot, fit};
use farmem_policy::eviction::Admission;
use farmem_store::Completion;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// When a read is needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Urgency {
    /// Somebody waits for it.
    #[default]
    Now,
    /// It is ahead of need.
    Ahead,
    /// It is ahead of need, and stays unmapped until it traps, as a marker that costs no round trip.
    Parked,
}

/// Why pages are brought in.
#[derive(Clone, Copy, Debug, Default)]
pub struct FetchRequest {
    /// The pages that are certain to be touched. The others count as prefetched.
    pub needed: Run,
    /// When they are needed.
    pub urgency: Urgency,
    /// Whether the needed pages are about to be written.
    pub write: bool,
    /// Whether a plan or a hint says that all the pages will be written.
    pub foreseen_write: bool,
    /// A hint's `ev_prio`.
    pub priority: u8,
    /// Whether a hint asks, and so says beforehand when the pages are to be written.
    pub hinted: bool,
    /// Whether to leave far pages alone.
    pub only_zeros: bool,
    /// When a thread trapped on a needed page.
    pub trapped_at: Option<Instant>,
}

impl FetchRequest {
    /// How the pages join the resident set, as far as the asker can tell.
    pub(super) fn admission(&self) -> Admission {
        Admission { priority: self.priority, hinted: self.hinted, ..Admission::default() }
    }

    /// The same request, for the part of it that is `run`.
    pub(super) fn narrowed_to(self, run: Run) -> Self {
        let needed = self.needed.within(run);
        Self { needed, trapped_at: self.trapped_at.filter(|_| !needed.is_empty()), ..self }
    }
}

pub struct Read {
    pub run: Run,
    pub claim: Claim,
    /// `None` if the pages are copied straight from the store's memory, with no request.
    pub buffer: Option<Buffer>,
    pub request: FetchRequest,
    pub way: Way,
    /// The stamp that its first page left with.
    pub left_at: u16,
    /// The room that it holds in the budget.
    pub drawn_pages: usize,
    pub requests_left: usize,
    pub failure: Option<farmem_store::Error>,
}

/// The reads, by the number in their claim.
#[derive(Default)]
pub struct Reads {
    table: Vec<Option<Read>>,
    unused: Vec<u16>,
    /// Markers whose data has arrived, the oldest first.
    pub parked: VecDeque<u16>,
    /// How many of them a trapped thread waits for.
    pub awaited: usize,
    /// A lone read that is being timed, and a moving average of those.
    pub timed: Option<(u16, Instant)>,
    pub latency: Duration,
    /// These two are kept for their capacity.
    pub slots: Vec<Slot>,
    pub completions: Vec<Completion>,
}

impl Reads {
    /// The number that the next `insert` will use.
    pub fn next_number(&self) -> u16 {
        self.unused.last().copied().unwrap_or_else(|| fit(self.table.len()))
    }

    pub fn insert(&mut self, read: Read) {
        debug_assert_eq!(read.claim.read, self.next_number());
        self.awaited += usize::from(read.request.trapped_at.is_some());
        match self.unused.pop() {
            Some(number) => self.table[usize::from(number)] = Some(read),
            None => self.table.push(Some(read)),
        }
    }

    pub fn remove(&mut self, number: u16) -> Read {
        let read = self.table[usize::from(number)].take().expect("a claim names a read");
        self.awaited -= usize::from(read.request.trapped_at.is_some());
        self.unused.push(number);
        read
    }

    pub fn get(&self, number: u16) -> Option<&Read> {
        self.table.get(usize::from(number))?.as_ref()
    }

    pub fn get_mut(&mut self, number: u16) -> Option<&mut Read> {
        self.table.get_mut(usize::from(number))?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Read> {
        self.table.iter().flatten()
    }

    /// Takes back the room that they hold, once all are revoked.
    pub fn take_drawn_pages(&mut self) -> usize {
        self.table.iter_mut().flatten().map(|read| std::mem::take(&mut read.drawn_pages)).sum()
    }
}
