//! Taking victims away from the program, so that no write is lost.
//!
//! `UFFDIO_MOVE` does it in one step, and refuses a page that a device may be writing to. Without it
//! a page is write-protected, copied, and only then unmapped. A page that has been protected since
//! it was fetched needs only the last step.

use super::costs::LONG_RUN_PAGES;
use super::reclaim::{Batch, Fate};
use super::{Scope, Worker};
use crate::ledger::{Contents, Victim};
use crate::pages::{PAGE_BYTES, Run};
use crate::process::report;
use farmem_settings::stats::Counter;
use farmem_store::MAX_RUN_PAGES;
use farmem_uffd::sys::{self, Errno};
use farmem_uffd::{Extent, Wake};
use std::ops::Range;
use std::os::fd::AsFd;

/// Victims that are neighbours, by their place in the batch.
type Group = Range<usize>;

impl Batch {
    fn groups(&self, same: impl Fn(&Victim, &Victim) -> bool) -> impl Iterator<Item = Group> {
        let chunks = self.victims.chunk_by(move |a, b| a.page + 1 == b.page && same(a, b));
        chunks.scan(0, |next, chunk| Some(std::mem::replace(next, *next + chunk.len())..*next))
    }

    fn extent(&self, group: &Group) -> Extent {
        Run::new(self.victims[group.start].page, group.len()).extent()
    }

    /// Each victim has the staging page at its own place in the batch.
    fn staged(&self, group: &Group) -> Range<usize> {
        self.buffer.start + group.start..self.buffer.start + group.end
    }
}

fn is_clean(victim: &Victim) -> bool {
    matches!(victim.contents, Contents::Protected(_))
}

impl Worker {
    /// Whether victims mostly leave by `UFFDIO_MOVE`.
    pub(super) fn freezes_by_move(&self) -> bool {
        self.pager.features.move_pages
    }

    /// Settles the fate of each victim of `batch`, which is sorted.
    pub(super) fn freeze(&mut self, scope: Scope<'_>, batch: &mut Batch) {
        let features = self.pager.features;
        let vectored = features.writeprotectv && features.process_madvise;
        let (mut to_copy, mut to_unmap) = (Vec::new(), Vec::new());
        let groups = batch.groups(|a, b| is_clean(a) == is_clean(b) && a.movable == b.movable);
        for group in groups.collect::<Vec<_>>() {
            let victim = batch.victims[group.start];
            if is_clean(&victim) {
                batch.fates[group.clone()].fill(Fate::Dropped);
                to_unmap.push(group);
            } else if features.move_pages
                && victim.movable
                && (!vectored || group.len() >= LONG_RUN_PAGES)
            {
                self.move_out(scope, batch, group, &mut to_copy);
            } else {
                to_copy.push(group);
            }
        }
        for group in self.protect(scope, batch, to_copy) {
            self.copy_out(batch, group, &mut to_unmap);
        }
        self.unmap(batch, &to_unmap);
    }

    fn move_out(
        &mut self,
        scope: Scope<'_>,
        batch: &mut Batch,
        mut rest: Group,
        to_copy: &mut Vec<Group>,
    ) {
        let mut calls = usize::from(self.staging.strip(batch.staged(&rest)));
        if batch.victims[rest.clone()].iter().any(|victim| victim.protected) {
            let _ = scope.uffd.unprotect(batch.extent(&rest), Wake::Later);
            batch.victims[rest.clone()].iter_mut().for_each(|victim| victim.protected = false);
        }
        let (mut step, mut unshared) = (rest.len(), false);
        while !rest.is_empty() {
            let part = rest.start..rest.end.min(rest.start + step);
            let to = self.staging.extent(&batch.staged(&part));
            // SAFETY: the victims are `Busy`, so a fault on one waits; the staging pages are bare.
            let result =
                unsafe { self.timed_move(scope, to, batch.extent(&part).start, Wake::Later) };
            let moved = part.start
                ..result.map_or_else(|short| part.start + short.done_pages, |()| part.end);
            calls += 1;
            self.pager.count(Counter::EvictedByMove, moved.len());
            self.staging.set_framed(batch.staged(&moved), true);
            batch.fates[moved.clone()].fill(Fate::Staged);
            rest.start = moved.end;
            match result.map_err(|short| short.errno) {
                Ok(()) => continue,
                Err(Errno(libc::EBUSY)) if !unshared => {
                    unshare(batch.extent(&rest));
                    unshared = true;
                    continue;
                }
                Err(Errno(libc::EEXIST)) if self.staging.clear_stray(batch.staged(&rest)) => {
                    continue;
                }
                // Still refused, so a device holds it.
                Err(Errno(libc::EBUSY | libc::ESRCH | libc::ENOMEM)) => {}
                // One request cannot span two of the kernel's mappings.
                Err(Errno(libc::EINVAL | libc::ENOENT)) if part.end - rest.start > 1 => {
                    step = (part.end - rest.start) / 2;
                    continue;
                }
                Err(Errno(libc::ENOENT)) => batch.fates[rest.start] = Fate::Vanished,
                Err(Errno(libc::EINVAL)) => to_copy.push(rest.start..rest.start + 1),
                Err(errno) => report::kernel_refused("move a page out", errno),
            }
            rest.start += 1;
        }
        self.pager.count(Counter::ReclaimSyscalls, calls);
    }

    /// Write-protects `groups`, and gives those that may now be copied.
    fn protect(
        &mut self,
        scope: Scope<'_>,
        batch: &mut Batch,
        mut groups: Vec<Group>,
    ) -> Vec<Group> {
        let set_protected = |batch: &mut Batch, group: &Group| {
            batch.victims[group.clone()].iter_mut().for_each(|victim| victim.protected = true);
        };
        let mut frozen = Vec::new();
        if self.pager.features.writeprotectv && !groups.is_empty() {
            let extents: Vec<_> = groups.iter().map(|group| batch.extent(group)).collect();
            self.pager.count(Counter::ReclaimSyscalls, 1);
            if let Ok(outcome) = scope.uffd.protect_vector(&extents) {
                frozen.extend(groups.drain(..outcome.done_extents));
                frozen.iter().for_each(|group| set_protected(batch, group));
                // Only a move can tell which of them is pinned. What cannot be moved stays.
                for group in frozen.extract_if(.., |_| outcome.pinned_pages > 0) {
                    if self.pager.features.move_pages {
                        self.move_out(scope, batch, group, &mut Vec::new());
                    }
                }
                self.pager
                    .count(Counter::EvictedByWriteprotectv, frozen.iter().map(Group::len).sum());
            }
        }
        while let Some(group) = groups.pop() {
            self.pager.count(Counter::ReclaimSyscalls, 1);
            set_protected(batch, &group);
            if scope.uffd.protect(batch.extent(&group)).is_ok() {
                self.pager.count(Counter::EvictedByWriteprotect, group.len());
                frozen.push(group);
            } else if group.len() > 1 {
                let middle = group.start.midpoint(group.end);
                groups.extend([group.start..middle, middle..group.end]);
            }
        }
        frozen
    }

    fn copy_out(&mut self, batch: &mut Batch, group: Group, to_unmap: &mut Vec<Group>) {
        // Reading a missing page would make the pager wait for itself.
        let mut present = [0_u8; MAX_RUN_PAGES as usize];
        let _ = sys::find_present(batch.extent(&group), &mut present);
        let mut start = group.start;
        for same in present[..group.len()].chunk_by(|a, b| a == b) {
            let part = start..start + same.len();
            start = part.end;
            if same[0] == 1 {
                self.staging.furnish(batch.staged(&part));
                let (from, to) = (batch.extent(&part), self.staging.extent(&batch.staged(&part)));
                // SAFETY: the victims are mapped, readable and protected; the buffer is taken.
                unsafe {
                    std::ptr::copy_nonoverlapping(
                        from.start as *const u8,
                        to.start as *mut u8,
                        to.bytes,
                    )
                };
                batch.fates[part.clone()].fill(Fate::Staged);
                to_unmap.push(part);
            }
        }
    }

    fn unmap(&mut self, batch: &mut Batch, mut groups: &[Group]) {
        while !groups.is_empty() {
            let extents: Vec<_> = groups.iter().map(|group| batch.extent(group)).collect();
            // SAFETY: the victims are `Busy` and protected, and their contents are staged or stored.
            let outcome =
                unsafe { farmem_uffd::unmap(self.pidfd.as_ref().map(AsFd::as_fd), &extents) };
            let pages = |groups: &[Group]| groups.iter().map(Group::len).sum();
            let (vectored, plain) =
                groups[..outcome.done_extents].split_at(outcome.vectored_extents);
            self.pager.count(Counter::ReclaimSyscalls, outcome.calls);
            self.pager.count(Counter::UnmappedByProcessMadvise, pages(vectored));
            self.pager.count(Counter::UnmappedByMadvise, pages(plain));
            let Some((refused, rest)) = groups[outcome.done_extents..].split_first() else {
                return;
            };
            // The kernel may have dropped a part of it, so each page is asked about.
            for index in refused.clone() {
                // SAFETY: as above.
                if unsafe { sys::madvise(batch.extent(&(index..index + 1)), libc::MADV_DONTNEED) }
                    .is_err()
                {
                    batch.fates[index] = Fate::Stays;
                }
            }
            groups = rest;
        }
    }
}

/// Gives this process its own copy of the unprotected pages that it still shares after a `fork`.
fn unshare(extent: Extent) {
    let mut present = [0_u8; MAX_RUN_PAGES as usize];
    let _ = sys::find_present(extent, &mut present);
    let bytes = present.iter().take_while(|&&present| present == 1).count() * PAGE_BYTES;
    // SAFETY: populating changes no contents, and stops before a missing page, on which the pager
    // would wait for itself.
    let _ = unsafe { sys::madvise(Extent { bytes, ..extent }, libc::MADV_POPULATE_WRITE) };
}
