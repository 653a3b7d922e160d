//! Mapping pages into the program, and lifting their protection.

use super::Worker;
use super::fetch::are_adjacent;
use super::reads::{FetchRequest, Read};
use crate::kernel::Scope;
use crate::locks::nanoseconds;
use farmem_pages::contents::{Words, holds_addresses};
use farmem_pages::{NodeId, PAGE_BYTES, Page, Run, Slot, State};
use farmem_policy::costs::{Arrival, MoveCosts};
use farmem_policy::eviction::{Admission, Contents, Return};
use farmem_sys::{Errno, Extent, report};
use farmem_uffd::{Short, Wake};
use std::time::{Duration, Instant};
use zerocopy::IntoBytes;

/// How pages get from a buffer into the program.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Move,
    Copy,
    CopyProtected,
}

/// What mapping pages has taught a worker, and what it leaves for its driver to do.
#[derive(Default)]
pub struct Installs {
    costs: MoveCosts,
    /// Whether the last pages to come in belonged to a scan.
    passing: bool,
    /// Kept for its capacity.
    contents: Vec<Contents>,
    /// How long trapped threads have waited, since the pager was last told.
    pub stalled: Duration,
    /// Ranges whose threads have yet to be woken. A woken thread may take the CPU at once, so that is
    /// done after unlocking.
    pub wakes: Vec<Extent>,
    /// Pages that came in unhinted, and look like arrays of addresses.
    pub arrays: Vec<Page>,
}

impl Worker {
    fn moves_in(&self) -> bool {
        self.pager.features.move_pages && self.pager.reuses_frames()
    }

    /// The cheapest way in for `pages` neighbours, if they are staged.
    pub(super) fn way_in(&mut self, pages: usize, request: FetchRequest) -> Way {
        let (can_move, Installs { costs, passing, .. }) = (self.moves_in(), &mut self.installs);
        let arrival = Arrival { pages, hinted: request.hinted, passing: *passing, can_move };
        if !request.write
            && !request.foreseen_write
            && costs.protection_pays(arrival, &self.pager.ledger.written)
        {
            Way::CopyProtected
        } else if can_move && costs.move_pays(pages) {
            Way::Move
        } else {
            Way::Copy
        }
    }

    /// Maps the part of `read` from `first`, whose pages the caller holds `Busy` and were in `slots`.
    pub(super) fn install(&mut self, scope: Scope<'_>, read: &Read, first: Page, slots: &[Slot]) {
        let (pager, request) = (self.pager, read.request);
        let way = if read.way == Way::Move && !self.moves_in() { Way::Copy } else { read.way };
        let skipped_bytes = first.address() - read.run.first.address();
        let staged =
            read.buffer.as_ref().map(|buffer| self.staging.extent(buffer).start + skipped_bytes);
        let is_dirty =
            |page| request.foreseen_write || request.write && request.needed.contains(page);
        let mut run = Run::new(first, 0);
        for together in slots.chunk_by(|a, b| staged.is_some() || are_adjacent(a, b)) {
            run = Run::new(run.end, together.len());
            let in_store = || self.lanes.first().address_of(together[0]).map(|it| it as usize);
            let from = staged.or_else(in_store).expect("a page's slab is held");
            // SAFETY: the buffer is taken and its read is over, or the slots are those of `Busy` pages.
            let data = unsafe { std::slice::from_raw_parts(from as *const Words, run.len()) };
            for ((page, &slot), words) in run.pages().zip(together).zip(data) {
                self.installs.contents.push(match way {
                    _ if is_dirty(page) => Contents::Dirty,
                    Way::CopyProtected => Contents::Protected(slot),
                    _ => Contents::Fingerprinted(
                        slot,
                        pager.ledger.fingerprinter.of(words.as_bytes()),
                    ),
                });
                if !request.hinted && holds_addresses(page, words) {
                    self.installs.arrays.push(page);
                }
            }
            if !self.map(scope, run, from, way) {
                pager.config.observer.lost(&format_args!(
                    "a far page near {:#x} was overwritten behind the pager's back\n  \
                     fix: see the limits in docs/compatibility.md",
                    run.first.address()
                ));
            }
        }
        let run = Run::new(first, slots.len());
        pager.free_slots(
            run.pages().zip(slots).filter(|&(page, _)| is_dirty(page)).map(|(_, &slot)| slot),
        );
        let returned = Return { run, left_at: read.left_at, guessed: request.needed.is_empty() };
        // A marker is read alone, but goes the way of its stream.
        let asked = Admission { passing: read.claim.marker, ..request.admission() };
        let Installs { contents, passing, .. } = &mut self.installs;
        pager.ledger.residents.with(self.shard, &mut self.credit, |shard| {
            let (admission, heat) = shard.weigh(returned, asked);
            run.pages()
                .zip(contents.drain(..))
                .for_each(|(page, it)| shard.admit_with_heat(page, it, admission, heat));
            *passing = admission.passing;
        });
    }

    /// Maps zeros over a prefix of `run`. Gives the pages dealt with, or `None` without room.
    pub(super) fn fill(
        &mut self,
        scope: Scope<'_>,
        run: Run,
        request: FetchRequest,
    ) -> Option<usize> {
        let pages = Some(self.make_room(scope, run.len())).filter(|&pages| pages > 0)?;
        let moves = self.moves_in() && self.installs.costs.move_pays(pages);
        let buffer = moves.then(|| self.staging.take_only(pages, true)).flatten();
        let (table, run) =
            (self.table(), run.take(buffer.as_ref().map_or(pages, ExactSizeIterator::len)));
        let run =
            run.take(run.pages().take_while(|&page| table.word(page).seize_untouched()).count());
        let (from, way) = match &buffer {
            Some(buffer) => {
                let start = self.staging.extent(buffer).start;
                // SAFETY: the buffer is taken, and no request uses it.
                unsafe { std::ptr::write_bytes(start as *mut u8, 0, run.extent().bytes) };
                (start, Way::Move)
            }
            None => (self.pager.zeros, Way::Copy),
        };
        // A page that is there already was touched before its mapping was registered.
        let _ = self.map(scope, run, from, way);
        self.pager.ledger.residents.with(self.shard, &mut self.credit, |shard| {
            run.pages().for_each(|page| shard.admit(page, Contents::Dirty, request.admission()));
        });
        buffer.into_iter().for_each(|buffer| self.staging.give_back(buffer));
        if let Some(trapped_at) = request.narrowed_to(run).trapped_at {
            self.resolved(scope, run, trapped_at);
        }
        Some(run.len().max(1))
    }

    /// Has the threads in `run` woken, one of which trapped at `trapped_at`.
    pub(crate) fn resolved(&mut self, scope: Scope<'_>, run: Run, trapped_at: Instant) {
        let latency = scope.kernel.now().saturating_duration_since(trapped_at);
        self.pager.config.status.record_latency_ns(nanoseconds(latency));
        self.installs.stalled += latency;
        self.pager.config.observer.resolved(run);
        self.installs.wakes.push(run.extent());
    }

    /// Puts the pages at `from`, which are staged if they move, at `run`, which the caller holds
    /// `Busy`. False if one was present.
    #[must_use]
    fn map(&mut self, scope: Scope<'_>, mut run: Run, mut from: usize, mut way: Way) -> bool {
        let (mut step, mut all_missing) = (run.len(), true);
        while !run.is_empty() {
            let part = run.take(step);
            // SAFETY: `from` holds these pages' contents; staged ones are not needed afterwards.
            let result = unsafe {
                match way {
                    Way::Move => self.timed_move(scope, part.extent(), from),
                    _ => scope.kernel.copy(
                        part.extent(),
                        from,
                        way == Way::CopyProtected,
                        Wake::Later,
                    ),
                }
            };
            let mut done = result.map_or_else(|short| short.done_pages, |()| part.len());
            if way == Way::Move {
                let index = self.staging.index_of(from);
                self.staging.set_framed(index..index + done, false);
            }
            match result.map_err(|Short { errno, .. }| errno) {
                Ok(()) => {}
                Err(_) if way == Way::Move => way = Way::Copy,
                Err(Errno(libc::EEXIST)) => (done, all_missing) = (done + 1, false),
                // One request cannot span two of the kernel's mappings.
                Err(Errno(libc::ENOENT)) if part.len() > 1 => step = part.len() / 2,
                // The mapping is gone, or the process is exiting.
                Err(Errno(libc::ENOENT | libc::ESRCH)) => done += 1,
                Err(errno) => report::kernel_refused("map a page", errno),
            }
            run = run.skip(done);
            from += done * PAGE_BYTES;
        }
        all_missing
    }

    /// `UFFDIO_MOVE`, learning its cost.
    ///
    /// # Safety
    /// As for [`farmem_uffd::Uffd::move_pages`].
    pub(super) unsafe fn timed_move(
        &mut self,
        scope: Scope<'_>,
        to: Extent,
        from: usize,
    ) -> Result<(), Short> {
        let (costs, kernel) = (&mut self.installs.costs, scope.kernel);
        let began = costs.times_move(to.bytes / PAGE_BYTES).then(|| kernel.now());
        // SAFETY: passed on to the caller.
        let result = unsafe { kernel.move_pages(to, from, Wake::Later) };
        began.into_iter().for_each(|began| costs.note_move(kernel.now() - began));
        result
    }

    fn mark_dirty(&mut self, node: NodeId) {
        let slot = self.pager.ledger.residents.with(node.shard, &mut self.credit, |it| {
            it.unshare(node);
            it.mark_dirty(node)
        });
        self.pager.free_slots(slot);
    }

    /// Lets writes to a resident page through. False if the page is not resident and free just now.
    pub(crate) fn unprotect(&mut self, scope: Scope<'_>, page: Page) -> bool {
        let word = self.table().word(page);
        let Some((node, protected)) = word.seize_resident() else { return false };
        if protected {
            self.mark_dirty(node);
            self.pager.ledger.written.note_trap();
        }
        // This fails only if the mapping is gone.
        let _ = scope.kernel.unprotect(Run::new(page, 1).extent(), Wake::Later);
        word.release(State::Resident { node, protected: false }, true);
        true
    }

    /// Answers a fault on a page that should be mapped. Usually it was mapped after the fault; if it
    /// is missing, the program discarded it by a raw system call. False as for `unprotect`.
    pub(crate) fn confirm(&mut self, scope: Scope<'_>, page: Page) -> bool {
        let word = self.table().word(page);
        let Some((node, protected)) = word.seize_resident() else { return false };
        // SAFETY: the page is `Busy`, so it is missing only if it was discarded.
        let discarded =
            unsafe { scope.kernel.zero(Run::new(page, 1).extent(), Wake::Later) }.is_ok();
        if discarded {
            self.mark_dirty(node);
        }
        word.release(State::Resident { node, protected: protected && !discarded }, true);
        true
    }
}
