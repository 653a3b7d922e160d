//! Guessing, from the faults so far, which pages to read along with a faulting one.
//!
//! | Module | The pattern |
//! |---|---|
//! | `streams` | Pages a fixed number of pages apart |
//! | `columns` | Addresses a fixed number of bytes apart |
//! | `pointers` | The addresses in an array |

mod columns;
mod memory;
mod pointers;
mod streams;
mod trail;

pub use memory::Memory;
pub use streams::{StreamId, Window};

use crate::tuning::{MAX_PATTERN_CREDIT, MAX_SCATTERED_PAGES, PAGES_A_FAULT};
use columns::Columns;
use farmem_pages::{Page, PageTable, Run};
use pointers::Pointers;
use streams::Streams;

/// What to read for a fault.
pub struct Plan {
    /// The first holds the faulting page.
    pub runs: Vec<Run>,
    /// The same pages as an observer hears of them.
    pub window: Window,
    /// The window after those, and the stream to tell of its marker.
    pub ahead: Option<(Window, StreamId)>,
    /// Whether a stream led to the fault.
    pub streamed: bool,
}

impl Default for Plan {
    fn default() -> Self {
        Self { runs: Vec::new(), window: Window::single(Page(0)), ahead: None, streamed: false }
    }
}

impl Plan {
    /// Becomes the plan to read `window` and nothing else.
    pub fn reset(&mut self, window: Window) {
        self.runs.clear();
        self.runs.extend(window.runs());
        (self.window, self.ahead, self.streamed) = (window, None, false);
    }

    /// Whether it reads only the faulting page.
    pub fn is_single(&self) -> bool {
        self.ahead.is_none() && matches!(self.runs[..], [run] if run.len() == 1)
    }
}

/// Which patterns to look for.
#[derive(Clone, Copy)]
pub struct Patterns {
    /// Whether reads take a round trip, so that a stream should stay a window ahead.
    pub stays_ahead: bool,
    /// Whether an observer has to be told what was read. It can be told only of a fixed stride.
    pub observed: bool,
    /// Whether to look for columns.
    pub columns: bool,
    /// Whether to look for arrays of addresses.
    pub pointers: bool,
}

/// The patterns in the faults of one thread.
pub struct ThreadHistory {
    streams: Streams,
    columns: Option<Columns>,
    /// The scattered pages that patterns have found lately, less a price for each fault.
    pattern_credit: usize,
}

impl ThreadHistory {
    /// A thread that has yet to fault.
    pub fn new(table: &'static PageTable, patterns: Patterns) -> Self {
        Self {
            streams: Streams::new(table, patterns.stays_ahead, patterns.observed),
            columns: (patterns.columns && !patterns.observed).then(Columns::default),
            pattern_credit: 0,
        }
    }

    /// Whether columns or arrays of addresses have explained most of its recent faults.
    pub fn follows_pattern(&self) -> bool {
        self.pattern_credit > 0
    }

    /// If `page` is the marker of a stream, gives the window to read next.
    pub fn on_marker(&mut self, page: Page, most_pages: usize) -> Option<(Window, StreamId)> {
        self.streams.on_marker(page, most_pages)
    }

    /// Records that a fault on `page` is to move `stream` on.
    pub fn set_marker(&mut self, stream: StreamId, page: Page) {
        self.streams.set_marker(stream, page);
    }

    /// Continues a stream, or else a column, or else starts a stream.
    fn evenly_spaced(&mut self, table: &PageTable, miss: Miss, plan: &mut Plan) {
        let Miss { address, untouched, most_pages, .. } = miss;
        let page = Page::of(address);
        let continued = self.streams.continue_at(page);
        let rows = self.columns.as_mut().and_then(|columns| {
            columns.note(address);
            let most_rows = most_pages.min(MAX_SCATTERED_PAGES);
            continued
                .is_none()
                .then(|| columns.ahead_of(table, address, most_rows, &mut plan.runs))?
        });
        if rows.is_none()
            && let Some(stream) = continued.or_else(|| self.streams.start_at(page, untouched))
        {
            let (window, ahead) = self.streams.advance(stream, page, untouched, most_pages);
            plan.reset(window);
            (plan.ahead, plan.streamed) = (ahead, continued.is_some() && window.pages > 1);
        }
        self.streams.remember(page);
    }
}

/// A fault on a page that is not here.
#[derive(Clone, Copy)]
pub struct Miss {
    /// The exact address.
    pub address: usize,
    /// Whether the page has no contents yet.
    pub untouched: bool,
    /// The widest window.
    pub most_pages: usize,
    /// How many pages are resident. No pattern depends on it.
    pub resident_pages: usize,
}

/// The patterns in how a program lays out its data, which all of its threads share.
pub struct ReadAhead {
    pointers: Option<Pointers>,
}

impl ReadAhead {
    /// Nothing is known yet.
    pub fn new(patterns: Patterns) -> Self {
        let pointers = (patterns.pointers && !patterns.observed).then(Pointers::new);
        Self { pointers }
    }

    /// Hears of pages that have come in, and may hold an array of addresses.
    pub fn note_arrays(&mut self, pages: impl Iterator<Item = Page>) {
        if let Some(pointers) = &mut self.pointers {
            pointers.note_arrays(pages);
        }
    }

    /// Makes `plan` the one for a miss by the thread with this `history`.
    pub fn plan(
        &mut self,
        history: &mut ThreadHistory,
        memory: Memory<'_>,
        miss: Miss,
        plan: &mut Plan,
    ) {
        self.find_pattern(history, memory, miss, plan);
        if !miss.untouched && !plan.streamed {
            let credit = history.pattern_credit + plan.runs.len() - 1;
            history.pattern_credit = credit.saturating_sub(PAGES_A_FAULT).min(MAX_PATTERN_CREDIT);
        }
    }

    fn find_pattern(
        &mut self,
        history: &mut ThreadHistory,
        memory: Memory<'_>,
        miss: Miss,
        plan: &mut Plan,
    ) {
        let (address, page) = (miss.address, Page::of(miss.address));
        plan.reset(Window::single(page));
        let most_targets = miss.most_pages.min(MAX_SCATTERED_PAGES);
        let pointers = self.pointers.as_mut().filter(|_| !miss.untouched);
        if pointers.is_some_and(|it| it.follow(memory, address, most_targets, &mut plan.runs)) {
            return;
        }
        history.evenly_spaced(memory.table, miss, plan);
        if plan.is_single() && !miss.untouched {
            self.pointers.iter_mut().for_each(|pointers| pointers.search(memory, address));
        }
        let region = memory.regions.find(page).map_or(Run::EMPTY, |(region, _)| region);
        plan.runs.iter_mut().for_each(|run| *run = run.within(region));
        if miss.untouched {
            self.note_arrays(plan.runs.iter().flat_map(|run| run.pages()));
        }
    }
}
