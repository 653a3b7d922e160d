//! The pager, as a run sees it.

use farmem_pager::{FetchRequest, Scope, Urgency, Worker};
use farmem_pages::{PAGE_BYTES, Page, PageTable, Run, State, fit};
use farmem_runahead::LINE_BYTES;
use std::time::Duration;

/// One run fetches at most this share of the budget, or its pages could push each other out.
const BUDGET_SHARE: usize = 32;

/// How a page looks to a run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sight {
    Unmanaged,
    /// Managed, but locked or not readable.
    Forbidden,
    Untouched,
    Resident,
    /// On its way in or out.
    Moving,
    Far,
}

impl Sight {
    /// Of a managed page that may be read.
    pub fn of(table: &PageTable, page: Page) -> Self {
        match table.state(page) {
            State::Untouched | State::Foreign => Self::Untouched,
            State::Resident { .. } => Self::Resident,
            State::Fetching { .. } | State::Busy => Self::Moving,
            State::Far { .. } => Self::Far,
        }
    }
}

pub fn page_of(address: u64) -> Page {
    Page::of(fit(address))
}

pub fn number_of(address: u64) -> u64 {
    address / PAGE_BYTES as u64
}

pub trait Pages {
    fn sight(&self, address: u64) -> Sight;

    /// Copies a line of a page that is [`Sight::Moving`], if its contents are to be had.
    fn read_moving(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> bool;

    fn begin_run(&mut self) {}

    /// Queues a read of the page at `address`. Says whether it did.
    fn fetch(&mut self, address: u64, as_marker: bool) -> bool;

    /// Maps a marker that has not trapped.
    fn release(&mut self, address: u64);

    /// Sends the queued reads, and maps what has arrived.
    fn send(&mut self);

    /// How long one read takes.
    fn latency(&self) -> Duration;

    /// The most pages that one run should fetch.
    fn most_pages(&self) -> u16;
}

/// A worker of the pager.
pub struct Fetcher<'a, 'b> {
    pub worker: &'a mut Worker,
    pub scope: Scope<'b>,
    /// The last page that was fetched and is no marker.
    pub last: Option<Page>,
}

impl Pages for Fetcher<'_, '_> {
    fn sight(&self, address: u64) -> Sight {
        let page = page_of(address);
        match self.scope.regions.find(page) {
            None => Sight::Unmanaged,
            Some((_, it)) if it.protection & libc::PROT_READ == 0 || it.guard || it.locked => {
                Sight::Forbidden
            }
            Some(_) => Sight::of(self.worker.table(), page),
        }
    }

    fn read_moving(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> bool {
        let page = self.worker.parked_contents(page_of(address));
        let offset = fit::<usize, _>(address) % PAGE_BYTES;
        page.inspect(|page| line.copy_from_slice(&page[offset..][..LINE_BYTES])).is_some()
    }

    /// Arrivals are noticed late during a run, and a latency so measured would flatter it.
    fn begin_run(&mut self) {
        self.worker.cancel_timing();
    }

    fn fetch(&mut self, address: u64, as_marker: bool) -> bool {
        let (page, table) = (page_of(address), self.worker.table());
        if self.sight(address) != Sight::Far {
            return false;
        }
        let urgency = if as_marker { Urgency::Parked } else { Urgency::Ahead };
        self.worker.bring(
            self.scope,
            Run::new(page, 1),
            FetchRequest { urgency, ..FetchRequest::default() },
        );
        self.worker.cancel_timing();
        let begun = !table.is_far(page);
        self.last = (begun && !as_marker).then_some(page).or(self.last);
        begun
    }

    fn release(&mut self, address: u64) {
        self.worker.unpark(self.scope, page_of(address));
    }

    fn send(&mut self) {
        self.worker.poll(self.scope);
    }

    fn latency(&self) -> Duration {
        self.worker.latency()
    }

    fn most_pages(&self) -> u16 {
        (self.worker.pager().limit_pages() / BUDGET_SHARE).try_into().unwrap_or(u16::MAX)
    }
}
