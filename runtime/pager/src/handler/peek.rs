//! Reading a far page for the observer, without changing which pages are local.
//!
//! This waits for the store under the address space's lock, which only a recorded run pays for.

use crate::kernel::Scope;
use crate::observer::Peek;
use crate::pager::Pager;
use crate::worker::Worker;
use farmem_pages::{PAGE_BYTES, Page, State};
use farmem_store::{Lane, LaneKind, Op, Request, Slot};
use std::time::{Duration, Instant};

/// How long to wait for a page that another thread is moving. That thread may have stalled.
const PATIENCE: Duration = Duration::from_millis(20);

#[repr(align(4096))]
struct Buffer([u8; PAGE_BYTES]);

/// A lane apart from the worker's, opened at the first peek.
pub struct Reader {
    lane: Box<dyn Lane>,
    /// Leaked, since a lane that has failed may still hold it.
    buffer: &'static mut Buffer,
}

impl Reader {
    fn open(pager: &Pager) -> Option<Self> {
        let lane = pager.store.open_lane(LaneKind::Demand).ok()?;
        Some(Self { lane, buffer: Box::leak(Box::new(Buffer([0; PAGE_BYTES]))) })
    }

    fn read(&mut self, slot: Slot) -> farmem_store::Result<&[u8; PAGE_BYTES]> {
        let buffer = self.buffer.0.as_mut_ptr();
        // SAFETY: the buffer is never freed, and is looked at only after the completion.
        unsafe {
            self.lane.submit(Request { tag: 0, op: Op::Read, first: slot, pages: 1, buffer })
        };
        let (mut done, mut watch) = (Vec::new(), Vec::new());
        loop {
            self.lane.poll(&mut done)?;
            if let Some(completion) = done.pop() {
                return completion.result.map(|()| &self.buffer.0);
            }
            watch.clear();
            let timeout = self.lane.arm(&mut watch);
            farmem_sys::events::wait(&watch, timeout);
        }
    }
}

pub struct Peeker<'a> {
    pub scope: Scope<'a>,
    pub worker: &'a mut Worker,
    pub reader: &'a mut Option<Reader>,
}

impl Peeker<'_> {
    /// The slot that holds `page`, once its write is acknowledged.
    fn readable_slot(&mut self, page: Page) -> Option<Slot> {
        let began = Instant::now();
        while began.elapsed() < PATIENCE {
            match self.worker.table().state(page) {
                State::Far { slot, .. } | State::Fetching { slot, .. } => {
                    if self.worker.pager().ledger.slots.is_readable(slot) {
                        return Some(slot);
                    }
                }
                State::Busy => {}
                State::Resident { .. } | State::Untouched | State::Foreign => return None,
            }
            self.worker.poll(self.scope);
            std::thread::yield_now();
        }
        None
    }
}

impl Peek for Peeker<'_> {
    fn manages(&self, page: Page) -> bool {
        self.scope.regions.find(page).is_some()
    }

    fn copy(&mut self, page: Page, contents: &mut [u8; PAGE_BYTES]) -> bool {
        let Some(slot) = self.manages(page).then(|| self.readable_slot(page)).flatten() else {
            return false;
        };
        let Some(mut reader) = self.reader.take().or_else(|| Reader::open(self.worker.pager()))
        else {
            return false;
        };
        let Ok(read) = reader.read(slot) else { return false };
        *contents = *read;
        *self.reader = Some(reader);
        // A hint may have brought the page in meanwhile, and its slot passed to another.
        matches!(self.worker.table().state(page), State::Far { slot: now, .. } | State::Fetching { slot: now, .. } if now == slot)
    }
}
