//! Guessing, from the faults so far, which pages to read along with a faulting one.
//!
//! | Module | The pattern |
//! |---|---|
//! | `streams` | Pages a fixed number of pages apart |
//! | `columns` | Addresses a fixed number of bytes apart |
//! | `pointers` | The addresses in an array |
//! | `neighbours` | Pages next to a fault that has no other pattern |

mod columns;
mod memory;
mod neighbours;
mod pointers;
mod streams;
mod trail;

pub use streams::{StreamId, Window};

use crate::pager::Pager;
use crate::pages::{Page, Run};
use crate::space::regions::Regions;
use columns::Columns;
use neighbours::Neighbours;
use pointers::Pointers;
use streams::Streams;

/// The most scattered pages that one fault reads.
const MAX_SCATTERED_PAGES: usize = 64;

/// What to read for a fault.
pub struct Plan {
    /// The first holds the faulting page.
    pub runs: Vec<Run>,
    /// The same pages as an observer hears of them.
    pub window: Window,
    /// The window after those, and the stream to tell of its marker.
    pub ahead: Option<(Window, StreamId)>,
}

impl Plan {
    pub fn single(page: Page) -> Self {
        Self::of_window(Window::single(page), None)
    }

    fn of_window(window: Window, ahead: Option<(Window, StreamId)>) -> Self {
        Self { runs: window.runs().collect(), window, ahead }
    }

    fn scattered(page: Page, others: impl IntoIterator<Item = Run>) -> Self {
        let mut plan = Self::single(page);
        plan.runs.extend(others);
        plan
    }

    fn around(page: Page, run: Run) -> Self {
        let stride = if run.first < page && run.end == page + 1 { -1 } else { 1 };
        let window = Window { first: page, pages: run.len(), stride };
        Self { runs: vec![run], window, ahead: None }
    }
}

pub struct Prefetcher {
    pager: &'static Pager,
    pub streams: Streams,
    neighbours: Neighbours,
    /// An observer can be told only of pages at a fixed stride, so it goes without these two.
    columns: Option<Columns>,
    pointers: Option<Pointers>,
}

impl Prefetcher {
    /// Call on the control thread.
    pub fn new(pager: &'static Pager, observed: bool) -> Self {
        let scatters = pager.settings.readahead && !observed;
        let follows_pointers = scatters && !pager.settings.disabled.pointers;
        Self {
            pager,
            streams: Streams::new(pager.is_remote(), observed),
            neighbours: Neighbours::default(),
            columns: scatters.then(Columns::default),
            pointers: follows_pointers.then(Pointers::new).flatten(),
        }
    }

    /// Hears of pages that have come in, and may hold an array of addresses.
    pub fn note_arrays(&mut self, pages: impl Iterator<Item = Page>) {
        if let Some(pointers) = &mut self.pointers {
            pointers.note_arrays(pages);
        }
    }

    /// Plans for a fault on a far or `untouched` page, in windows of `most_pages`.
    pub fn plan(
        &mut self,
        regions: &Regions,
        address: usize,
        untouched: bool,
        most_pages: usize,
    ) -> Plan {
        let page = Page::of(address);
        let pointers = self.pointers.as_mut().filter(|_| !untouched);
        let targets = pointers
            .and_then(|it| it.follow(regions, address, most_pages.min(MAX_SCATTERED_PAGES)));
        if let Some(targets) = targets {
            return Plan::scattered(page, targets);
        }
        let spaced = self.evenly_spaced(address, untouched, most_pages);
        let mut plan =
            match spaced.filter(|plan| plan.runs != [Run::new(page, 1)] || plan.ahead.is_some()) {
                Some(plan) => plan,
                None if untouched => Plan::single(page),
                None => {
                    self.pointers.iter_mut().for_each(|pointers| pointers.search(regions, address));
                    Plan::around(page, self.neighbours.around(page, self.pager.limit_pages()))
                }
            };
        let region = regions.find(page).map_or(Run::EMPTY, |(region, _)| region);
        plan.runs.iter_mut().for_each(|run| *run = run.within(region));
        if untouched {
            self.note_arrays(plan.runs.iter().flat_map(|run| run.pages()));
        }
        plan
    }

    /// Continues a stream, or else a column, or else starts a stream.
    fn evenly_spaced(
        &mut self,
        address: usize,
        untouched: bool,
        most_pages: usize,
    ) -> Option<Plan> {
        let page = Page::of(address);
        let continued = self.streams.continue_at(page);
        let rows = self.columns.as_mut().and_then(|columns| {
            columns.note(address);
            continued
                .is_none()
                .then(|| columns.ahead_of(address, most_pages.min(MAX_SCATTERED_PAGES)))?
        });
        let plan = rows.map(|rows| Plan::scattered(page, rows)).or_else(|| {
            let stream = continued.or_else(|| self.streams.start_at(page, untouched))?;
            let (window, ahead) = self.streams.advance(stream, page, untouched, most_pages);
            Some(Plan::of_window(window, ahead))
        });
        self.streams.remember(page);
        plan
    }
}
