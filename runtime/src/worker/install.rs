//! Mapping pages into the program, and lifting their protection.

use super::costs::LONG_RUN_PAGES;
use super::fetch::are_adjacent;
use super::staging::Buffer;
use super::{CONTROL, Scope, Urgency, Want, Worker, fingerprint};
use crate::ledger::{Contents, Standing};
use crate::pages::contents::{Words, holds_addresses};
use crate::pages::word::State;
use crate::pages::{PAGE_BYTES, Page, Run, table};
use crate::process::report;
use farmem_store::{MAX_RUN_PAGES, Slot};
use farmem_uffd::Short;
use farmem_uffd::sys::{self, Errno};
use std::sync::LazyLock;
use zerocopy::IntoBytes;

/// The address of a batch of pages that are never written. They all share one frame.
static ZEROS: LazyLock<usize> = LazyLock::new(|| {
    let bytes = MAX_RUN_PAGES as usize * PAGE_BYTES;
    sys::map_anonymous(bytes).unwrap_or_else(|errno| report::out_of_memory(errno))
});

/// How pages get from a buffer into the program.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Move,
    Copy,
    CopyProtected,
}

impl Worker {
    fn moves_in(&self) -> bool {
        self.pager.features.move_pages && self.pager.reuses_frames()
    }

    fn way_in(&mut self, pages: usize, staged: bool, protectable: bool) -> Way {
        if staged && self.moves_in() && self.costs.move_pays(pages) {
            Way::Move
        } else if protectable && (staged || !self.moves_in()) && self.costs.protection_pays(pages) {
            Way::CopyProtected
        } else {
            Way::Copy
        }
    }

    /// Whether pages that a hint reads come in write-protected. Their writes are hinted too, so they
    /// seldom trap, and the pages leave by the vector with no fingerprint. Runs and scans recycle frames.
    fn protects_hinted(&self, pages: usize, want: Want, standing: Standing) -> bool {
        let recycles = self.moves_in() && self.costs.recycling_pays(pages, standing.passing);
        want.hinted && !want.write && !recycles && self.costs.protection_pays(pages)
    }

    /// Whether `slots` are best copied straight from the store's memory, and not through `buffer`.
    pub(super) fn copies_in_place(
        &self,
        slots: &[Slot],
        buffer: &Buffer,
        want: Want,
        standing: Standing,
    ) -> bool {
        let could_move = self.moves_in() && self.staging.is_framed(buffer);
        // A marker is read now and mapped later, which takes a buffer.
        want.urgency != Urgency::Parked
            && (!could_move || self.protects_hinted(slots.len(), want, standing))
            && self.queues[0].lane.address_of(slots[0]).is_some()
    }

    /// Maps `Busy` pages from `first`, whose data is in `slots`, and also at `staged` if that is given.
    pub(super) fn install(
        &mut self,
        scope: Scope<'_>,
        first: Page,
        slots: &[Slot],
        staged: Option<usize>,
        want: Want,
        standing: Standing,
    ) {
        if slots.is_empty() {
            return;
        }
        let protectable = !want.write && !want.foreseen_write;
        let way = if self.protects_hinted(slots.len(), want, standing) {
            Way::CopyProtected
        } else {
            self.way_in(slots.len(), staged.is_some(), protectable)
        };
        let mut contents = std::mem::take(&mut self.scratch.contents);
        let mut run = Run::new(first, 0);
        for together in slots.chunk_by(|a, b| staged.is_some() || are_adjacent(a, b)) {
            run = Run::new(run.end, together.len());
            let in_store = || self.queues[0].lane.address_of(together[0]).map(|it| it as usize);
            let from = staged.or_else(in_store).expect("a page's slab is held");
            // SAFETY: the buffer is taken and its read is over, or the slots are those of `Busy` pages.
            let data = unsafe { std::slice::from_raw_parts(from as *const Words, run.len()) };
            for ((page, &slot), words) in run.pages().zip(together).zip(data) {
                contents.push(match way {
                    _ if want.foreseen_write || want.write && want.needed.contains(page) => {
                        Contents::Dirty
                    }
                    Way::CopyProtected => Contents::Protected(slot),
                    _ => Contents::Fingerprinted(slot, fingerprint::of(words.as_bytes())),
                });
                if self.index == CONTROL && holds_addresses(page, words) {
                    self.arrays.push(page);
                }
            }
            self.map_fetched(scope, run, from, way);
        }
        self.pager.ledger(|ledger| {
            let pages = Run::new(first, slots.len()).pages();
            for ((page, &slot), contents) in pages.zip(slots).zip(contents.drain(..)) {
                if contents == Contents::Dirty {
                    ledger.slots.free(slot);
                }
                ledger.admit(page, contents, standing);
            }
        });
        self.scratch.contents = contents;
    }

    fn map_fetched(&mut self, scope: Scope<'_>, run: Run, from: usize, way: Way) {
        if !self.map(scope, run, from, way) {
            report::fatal(format_args!(
                "a far page near {:#x} was overwritten behind the pager's back\n  \
                 fix: see the limits in docs/compatibility.md",
                run.first.address()
            ));
        }
    }

    /// Maps zeros over a prefix of `run`. Gives the pages dealt with, or `None` without room.
    pub(super) fn fill(&mut self, scope: Scope<'_>, run: Run, want: Want) -> Option<usize> {
        let whole = self.buffer_with_room(scope, run.len())?;
        let seized =
            run.take(whole.len()).pages().take_while(|&page| table::word(page).seize_untouched());
        let run = run.take(seized.count());
        let buffer = whole.start..whole.start + run.len();
        if !run.is_empty() {
            let (from, way) = if !self.staging.is_framed(&buffer) {
                (*ZEROS, Way::Copy)
            } else {
                self.staging.furnish(buffer.clone());
                let extent = self.staging.extent(&buffer);
                // SAFETY: the buffer is taken, and no request uses it.
                unsafe { std::ptr::write_bytes(extent.start as *mut u8, 0, extent.bytes) };
                (extent.start, self.way_in(run.len(), true, false))
            };
            // A page that is there already was touched before its mapping was registered.
            let _ = self.map(scope, run, from, way);
            let standing = want.standing();
            self.pager.ledger(|ledger| {
                run.pages().for_each(|page| ledger.admit(page, Contents::Dirty, standing))
            });
            if let Some(trapped_at) =
                want.trapped_at.filter(|_| !want.needed.within(run).is_empty())
            {
                self.resolved(run, trapped_at);
            }
        }
        self.staging.give_back(whole);
        Some(run.len().max(1))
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
                    Way::Move => self.timed_move(scope, part.extent(), from, self.wake_mode()),
                    _ => scope.uffd.copy(
                        part.extent(),
                        from,
                        way == Way::CopyProtected,
                        self.wake_mode(),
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
        to: farmem_uffd::Extent,
        from: usize,
        wake: farmem_uffd::Wake,
    ) -> Result<(), Short> {
        let timed = to.bytes < LONG_RUN_PAGES * PAGE_BYTES && self.costs.times_next_move();
        let began = timed.then(std::time::Instant::now);
        // SAFETY: passed on to the caller.
        let result = unsafe { scope.uffd.move_pages(to, from, wake) };
        if let Some(began) = began {
            self.costs.note_short_move(began.elapsed());
        }
        result
    }

    /// Lets writes to a resident page through. False if the page is not resident and free just now.
    pub fn unprotect(&mut self, scope: Scope<'_>, page: Page) -> bool {
        let (word, run) = (table::word(page), Run::new(page, 1));
        let Some((node, protected)) = word.seize_resident() else { return false };
        if protected {
            self.pager.ledger(|ledger| ledger.soil(node));
            self.costs.note_use(true);
        }
        // This fails only if the mapping is gone.
        let _ = scope.uffd.unprotect(run.extent(), self.wake_mode());
        word.settle(State::Resident { node, protected: false }, true);
        self.wake(run);
        true
    }

    /// Answers a fault on a page that should be mapped. Usually it was mapped after the fault; if it
    /// is missing, the program discarded it by a raw system call. False as for `unprotect`.
    pub fn confirm(&mut self, scope: Scope<'_>, page: Page) -> bool {
        let (word, run) = (table::word(page), Run::new(page, 1));
        let Some((node, protected)) = word.seize_resident() else { return false };
        // SAFETY: the page is `Busy`, so it is missing only if it was discarded.
        let discarded = unsafe { scope.uffd.zero(run.extent(), self.wake_mode()) }.is_ok();
        if discarded {
            self.pager.ledger(|ledger| ledger.soil(node));
        }
        word.settle(State::Resident { node, protected: protected && !discarded }, true);
        self.wake(run);
        true
    }
}
