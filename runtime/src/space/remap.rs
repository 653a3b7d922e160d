//! `mremap`, after which the kernel no longer watches what it has moved.

use super::calls::{hole_at, mapped_prefix};
use super::hold::{is_far, runs_where};
use super::regions::Traits;
use super::{Space, bypasses, loans, overcommit, read, write, write_for_growth};
use crate::address_space::GATE;
use crate::host::setup;
use farmem_pages::{PAGE_BYTES, Run};
use farmem_sys::{report, shield};
use farmem_uffd::Extent;
use farmem_uffd::sys::{self, Errno, Result, int};
use std::sync::LazyLock;

const TO_TARGET: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;

/// The arguments of a call that somebody has vouched for.
#[derive(Clone, Copy)]
struct Call {
    address: usize,
    old_bytes: usize,
    new_bytes: usize,
    flags: i32,
    target: usize,
}

impl Call {
    fn make(self) -> Result {
        let Self { address, old_bytes, new_bytes, flags, target } = self;
        // SAFETY: see the type.
        unsafe {
            sys::forward(libc::SYS_mremap, [address, old_bytes, new_bytes, int(flags), target])
        }
    }

    fn source(self) -> Run {
        Run::covering(self.address, self.old_bytes)
    }

    fn destination(self) -> Run {
        Run::covering(self.target, self.new_bytes)
    }

    fn new_pages(self) -> usize {
        Run::covering(0, self.new_bytes).len()
    }

    /// The part of the source that is not cut off.
    fn kept(self) -> Run {
        self.source().take(self.new_pages())
    }

    /// Whether it is a valid move to a given place that keeps the size.
    fn only_moves(self) -> bool {
        self.flags & !libc::MREMAP_DONTUNMAP == TO_TARGET
            && (self.address | self.target).is_multiple_of(PAGE_BYTES)
            && [self.source().len(), self.destination().len()] == [self.new_pages(); 2]
            && self.source().within(self.destination()).is_empty()
    }

    /// The same move, for a piece of the source.
    fn of(self, piece: Run) -> Self {
        let Extent { start, bytes } = piece.extent();
        let target = self.target + (start - self.address);
        Self { address: start, old_bytes: bytes, new_bytes: bytes, target, ..self }
    }
}

/// `mremap`.
///
/// # Safety
/// As for the system call.
pub unsafe fn mremap(
    address: usize,
    old_bytes: usize,
    new_bytes: usize,
    flags: i32,
    target: usize,
) -> Result {
    let call = Call { address, old_bytes, new_bytes, flags, target };
    if bypasses() {
        return call.make();
    }
    shield::run(move || {
        if let Some(result) = remap_watched(call) {
            return result;
        }
        if flags & libc::MREMAP_FIXED == 0 || setup::has_one_thread() {
            return remap(call);
        }
        GATE.shut();
        fetch_if_target_is_open(call);
        let result = remap(call);
        GATE.open();
        result
    })
}

/// Makes the call without the lock, if it concerns only what the program's own userfaultfd watches.
/// That memory is not managed again.
fn remap_watched(call: Call) -> Option<Result> {
    let parts = loans::watched_parts(call.address, call.old_bytes)?;
    write().loans.lent.remove(call.source());
    let replaces_managed = call.flags & libc::MREMAP_FIXED != 0
        && read().regions.within(call.destination()).next().is_some();
    (parts.len() == 1 && !replaces_managed).then(|| {
        call.make().inspect(|&start| {
            let (mut space, new) = (write(), Run::covering(start, call.new_bytes));
            space.unmanage(new);
            space.loans.watch(new);
        })
    })
}

/// Another thread may be using the target. Until that is watched again, it would take a far page for zeros.
fn fetch_if_target_is_open(call: Call) {
    // The write lock waits out the evictions that had begun.
    let space = write();
    let needed = if space.may_be_in_use(call.destination()) { call.kept() } else { Run::EMPTY };
    let far = runs_where(needed, is_far);
    drop(space);
    for run in far {
        // SAFETY: this changes no contents. What cannot be read here cannot be read there either.
        let _ = unsafe { sys::madvise(run.extent(), libc::MADV_POPULATE_READ) };
    }
}

fn remap(call: Call) -> Result {
    let mut space = write_for_growth(call.new_pages());
    let region = space.regions.find(call.source().first);
    if let Some((_, traits)) = region {
        overcommit::check(call.new_pages().saturating_sub(call.source().len()), traits)?;
    }
    if call.only_moves() && *MOVES_SEVERAL {
        return space.move_in_pieces(call);
    }
    // Growing a locked mapping faults the new pages in, which has to wait for the unlock.
    let relock = call.new_pages() > call.source().len()
        && space.regions.within(call.source()).any(|(_, traits)| traits.locked);
    let before = [call.address, call.old_bytes];
    if relock {
        // SAFETY: unlocking changes no contents.
        let _ = unsafe { sys::call(libc::SYS_munlock, before) };
    }
    let is_one_region = region.is_some_and(|(run, _)| call.kept().end <= run.end);
    let result = match space.remap_one(call) {
        Err(Errno(libc::EFAULT)) if is_one_region && space.pager().is_some() => {
            space.remap_region(call)
        }
        result => result,
    };
    drop(space);
    if relock {
        let now = result.map_or(before, |start| [start, call.new_bytes]);
        // SAFETY: locking changes no contents.
        let _ = unsafe { sys::call(libc::SYS_mlock, now) };
    }
    result
}

/// Whether one call moves several mappings and the holes between them (Linux 6.17).
static MOVES_SEVERAL: LazyLock<bool> = LazyLock::new(|| {
    let Ok(start) = sys::map_anonymous(4 * PAGE_BYTES) else { return false };
    let half = 2 * PAGE_BYTES;
    // SAFETY: the pages are ours. After a refusal the target may be gone, so it is left alone.
    unsafe {
        let _ = sys::call(libc::SYS_mprotect, [start, PAGE_BYTES, int(libc::PROT_NONE)]);
        let moved = sys::call(libc::SYS_mremap, [start, half, half, int(TO_TARGET), start + half]);
        let _ = sys::munmap(Extent { start: moved.unwrap_or(start), bytes: half });
        moved.is_ok()
    }
});

/// Keeps `parts` from merging with a managed neighbour at the end of a move. False if that failed.
///
/// The kernel merges first, and then stops watching the whole result, so that the neighbour's far pages
/// would read as zeros. Mappings merge only if their flags agree, and all the others are `MADV_DONTFORK`.
fn set_apart(parts: &[(Run, Traits)]) -> bool {
    // SAFETY: this advice changes no contents.
    parts.iter().all(|(part, _)| unsafe { sys::madvise(part.extent(), libc::MADV_DOFORK) }.is_ok())
}

impl Space {
    /// False if `rest` is only holes and managed pages that cannot be touched.
    fn may_be_in_use(&self, mut rest: Run) -> bool {
        while !rest.is_empty() {
            let managed = self.regions.within(rest).next().filter(|it| it.0.first == rest.first);
            let closed_pages = match managed {
                Some((_, traits)) if traits.takes_guesses() => 0,
                Some((part, _)) => part.len(),
                None => hole_at(rest).len(),
            };
            if closed_pages == 0 {
                return true;
            }
            rest = rest.skip(closed_pages);
        }
        false
    }

    /// Moves the source as the kernel would, were none of it watched. Opposite a hole, the target stays.
    fn move_in_pieces(&mut self, call: Call) -> Result {
        let mut rest = call.source();
        if mapped_prefix(rest.take(1)).is_empty() {
            return call.make();
        }
        while !rest.is_empty() {
            let managed = self.regions.within(rest).next().map(|(part, _)| part);
            let mut piece = managed.filter(|part| part.first == rest.first).unwrap_or_else(|| {
                mapped_prefix(Run { end: managed.map_or(rest.end, |part| part.first), ..rest })
            });
            if piece.is_empty() {
                rest = rest.skip(hole_at(rest).len().max(1));
                continue;
            }
            // One region may be several of the kernel's mappings.
            while let Err(errno) = self.remap_one(call.of(piece)) {
                piece = piece.take(piece.len() / 2);
                if errno.0 != libc::EFAULT || piece.is_empty() {
                    return Err(errno);
                }
            }
            rest = rest.skip(piece.len());
        }
        Ok(call.target)
    }

    /// Makes a call whose source is one region, but several of the kernel's mappings.
    ///
    /// Natively they would be one. But a fresh mapping is not watched yet, so it can merge with an
    /// unmanaged neighbour first, and the kernel then keeps it apart from its managed one for good.
    fn remap_region(&mut self, call: Call) -> Result {
        let kept = call.kept();
        let (head, last) = (kept.take(kept.len() - 1), kept.skip(kept.len() - 1));
        let new_bytes = call.new_bytes - head.extent().bytes;
        let tail = |call: Call| Call { new_bytes, ..call.of(last) };
        if call.flags & !libc::MREMAP_MAYMOVE == 0 {
            let in_place = self.remap_one(tail(Call { flags: 0, ..call }));
            if in_place.is_ok() || call.flags == 0 {
                return in_place.map(|_| call.address);
            }
        }
        let (is_fixed, mut room) =
            (call.flags & libc::MREMAP_FIXED != 0, call.destination().extent());
        if !is_fixed {
            let flags = int(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
            // SAFETY: the kernel picks an unused address.
            room.start =
                unsafe { sys::call(libc::SYS_mmap, [0, call.new_bytes, 0, flags, int(-1)]) }?;
            room.bytes = call.new_bytes;
        }
        let call = Call { flags: call.flags | TO_TARGET, target: room.start, ..call };
        // What needs more memory goes first, so that a refusal leaves the source whole.
        self.remap_one(tail(call)).inspect_err(|_| {
            if !is_fixed {
                // SAFETY: the range is ours.
                let _ = unsafe { sys::munmap(room) };
            }
        })?;
        if !head.is_empty() {
            self.move_in_pieces(call.of(head))
                .unwrap_or_else(|errno| report::kernel_refused("finish moving a mapping", errno));
        }
        let cut = call.source().skip(kept.len());
        // SAFETY: the call gives these pages up.
        if !cut.is_empty() && unsafe { sys::munmap(cut.extent()) }.is_ok() {
            self.unmanage(cut);
        }
        Ok(call.target)
    }

    fn remap_one(&mut self, call: Call) -> Result {
        let parts: Vec<_> = self.regions.within(call.kept()).collect();
        // A far page that moves where faults do not trap would read as zeros, so that is tried first.
        let watchable = parts.first().is_none_or(|&(part, _)| self.register(part).is_ok());
        let may_move = call.flags & libc::MREMAP_MAYMOVE != 0 && self.pager().is_some();
        let ready = watchable && (!may_move || set_apart(&parts));
        let result = if ready { call.make() } else { Err(Errno(libc::ENOMEM)) };
        if let Ok(start) = result {
            let (new, keeps_old) =
                (Run::covering(start, call.new_bytes), call.flags & libc::MREMAP_DONTUNMAP != 0);
            self.follow_remap(call.source(), new, &parts, keeps_old);
        } else {
            self.unmanage_holes(call.destination());
            self.unmanage_holes(call.source().skip(call.new_pages()));
        }
        if may_move && watchable {
            for (part, _) in self.regions.within(call.kept()).collect::<Vec<_>>() {
                self.watch_again(part);
            }
        }
        result
    }

    /// Watches a managed `part` after an `mremap`, which also undoes [`set_apart`].
    fn watch_again(&mut self, part: Run) {
        self.register(part)
            .unwrap_or_else(|errno| report::kernel_refused("watch a moved mapping", errno));
    }

    /// Follows a successful `mremap`. `parts` are the managed parts of what it kept of `old`.
    fn follow_remap(&mut self, old: Run, new: Run, parts: &[(Run, Traits)], keeps_old: bool) {
        let kept = old.take(new.len());
        self.unmanage(old.skip(kept.len()));
        if new.first != old.first {
            self.unmanage(new);
            self.tell_pager(|pager| pager.relocate(kept, new.first));
            if !keeps_old {
                self.regions.remove(kept);
            }
            for &(part, traits) in parts {
                let moved = Run::new(new.first + (part.first.0 - old.first.0), part.len());
                self.regions.insert(moved, traits);
                self.watch_again(moved);
            }
        }
        let grown = new.skip(kept.len());
        if let Some(&(_, traits)) =
            parts.last().filter(|(part, _)| part.end == kept.end && !grown.is_empty())
        {
            self.unmanage(grown);
            self.manage(grown, traits);
        }
        crate::tape::mapped(new);
    }
}
