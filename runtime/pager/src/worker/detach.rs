//! Taking victims away from the program, so that no write is lost.
//!
//! `UFFDIO_MOVE` does it in one step, and refuses a page that a device may be writing to. Without it
//! a page is write-protected, copied, and only then unmapped. A page that has been protected since
//! it was fetched needs only the last step.

use super::Worker;
use super::reclaim::{Batch, Fate};
use crate::kernel::{Kernel, Scope};
use farmem_pages::{PAGE_BYTES, Run};
use farmem_policy::costs::is_long_run;
use farmem_policy::eviction::{Contents, Victim};
use farmem_settings::stats::Counter;
use farmem_store::MAX_RUN_PAGES;
use farmem_sys::{Errno, Extent, report};
use farmem_uffd::Wake;
use std::ops::Range;

/// Victims that are neighbours, by their place in the batch.
type Group = Range<usize>;

/// The victims that are part way out. The vectors are kept for their capacity.
#[derive(Default)]
pub struct Steps {
    to_protect: Vec<Group>,
    to_copy: Vec<Group>,
    to_unmap: Vec<Group>,
    extents: Vec<Extent>,
}

impl Batch {
    /// The victims from `start` that are neighbours, and leave in the same way.
    fn group_at(&self, start: usize) -> Option<Group> {
        let alike = |a: &Victim, b: &Victim| {
            a.page + 1 == b.page && is_clean(a) == is_clean(b) && a.movable == b.movable
        };
        self.victims[start..].chunk_by(alike).next().map(|group| start..start + group.len())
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
    /// Decides the fate of each victim of `batch`, which is sorted.
    pub(super) fn detach(&mut self, scope: Scope<'_>, batch: &mut Batch, steps: &mut Steps) {
        let features = self.pager.features;
        let vectored = features.writeprotectv && features.process_madvise;
        let mut next = 0;
        while let Some(group) = batch.group_at(next) {
            let victim = batch.victims[group.start];
            next = group.end;
            if is_clean(&victim) {
                batch.fates[group.clone()].fill(Fate::Dropped);
                steps.to_unmap.push(group);
            } else if features.move_pages
                && victim.movable
                && (!vectored || is_long_run(group.len()))
            {
                self.move_out(scope, batch, group, &mut steps.to_protect);
            } else {
                steps.to_protect.push(group);
            }
        }
        self.protect(scope, batch, steps);
        for group in steps.to_copy.drain(..) {
            self.copy_out(scope.kernel, batch, group, &mut steps.to_unmap);
        }
        self.unmap(scope.kernel, batch, &steps.to_unmap, &mut steps.extents);
        steps.to_unmap.clear();
    }

    fn move_out(
        &mut self,
        scope: Scope<'_>,
        batch: &mut Batch,
        mut rest: Group,
        unmovable: &mut Vec<Group>,
    ) {
        let mut calls = usize::from(self.staging.strip(scope.kernel, batch.staged(&rest)));
        if batch.victims[rest.clone()].iter().any(|victim| victim.protected) {
            let _ = scope.kernel.unprotect(batch.extent(&rest), Wake::Later);
            batch.victims[rest.clone()].iter_mut().for_each(|victim| victim.protected = false);
        }
        let (mut step, mut unshared) = (rest.len(), false);
        while !rest.is_empty() {
            let part = rest.start..rest.end.min(rest.start + step);
            let to = self.staging.extent(&batch.staged(&part));
            // SAFETY: the victims are `Busy`, so a fault on one waits; the staging pages are bare.
            let result = unsafe { self.timed_move(scope, to, batch.extent(&part).start) };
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
                    unshare(scope.kernel, batch.extent(&rest));
                    unshared = true;
                    continue;
                }
                Err(Errno(libc::EEXIST))
                    if self.staging.clear_stray(scope.kernel, batch.staged(&rest)) =>
                {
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
                Err(Errno(libc::EINVAL)) => unmovable.push(rest.start..rest.start + 1),
                Err(errno) => report::kernel_refused("move a page out", errno),
            }
            rest.start += 1;
        }
        self.pager.count(Counter::ReclaimSyscalls, calls);
    }

    /// Write-protects victims, so that they may be copied.
    fn protect(&mut self, scope: Scope<'_>, batch: &mut Batch, steps: &mut Steps) {
        let Steps { to_protect: groups, to_copy, extents, .. } = steps;
        let set_protected = |batch: &mut Batch, group: &Group| {
            batch.victims[group.clone()].iter_mut().for_each(|victim| victim.protected = true);
        };
        if self.pager.features.writeprotectv && !groups.is_empty() {
            extents.clear();
            extents.extend(groups.iter().map(|group| batch.extent(group)));
            self.pager.count(Counter::ReclaimSyscalls, 1);
            if let Ok(outcome) = scope.kernel.protect_vector(extents) {
                to_copy.extend(groups.drain(..outcome.done_extents));
                to_copy.iter().for_each(|group| set_protected(batch, group));
                // Only a move can tell which of them is pinned. What cannot be moved stays.
                for group in to_copy.extract_if(.., |_| outcome.pinned_pages > 0) {
                    if self.pager.features.move_pages {
                        self.move_out(scope, batch, group, &mut Vec::new());
                    }
                }
                self.pager
                    .count(Counter::EvictedByWriteprotectv, to_copy.iter().map(Group::len).sum());
            }
        }
        while let Some(group) = groups.pop() {
            self.pager.count(Counter::ReclaimSyscalls, 1);
            set_protected(batch, &group);
            if scope.kernel.protect(batch.extent(&group)).is_ok() {
                self.pager.count(Counter::EvictedByWriteprotect, group.len());
                to_copy.push(group);
            } else if group.len() > 1 {
                let middle = group.start.midpoint(group.end);
                groups.extend([group.start..middle, middle..group.end]);
            }
        }
    }

    fn copy_out(
        &mut self,
        kernel: &dyn Kernel,
        batch: &mut Batch,
        group: Group,
        to_unmap: &mut Vec<Group>,
    ) {
        // Reading a missing page would make the pager wait for itself.
        let mut present = [0_u8; MAX_RUN_PAGES as usize];
        let _ = kernel.find_present(batch.extent(&group), &mut present);
        let mut start = group.start;
        for same in present[..group.len()].chunk_by(|a, b| a == b) {
            let part = start..start + same.len();
            start = part.end;
            if same[0] == 1 {
                self.staging.furnish(kernel, batch.staged(&part));
                let (from, to) = (batch.extent(&part), self.staging.extent(&batch.staged(&part)));
                // SAFETY: the victims are mapped, readable and protected; the buffer is taken.
                unsafe { kernel.copy_out(from, to.start) };
                batch.fates[part.clone()].fill(Fate::Staged);
                to_unmap.push(part);
            }
        }
    }

    fn unmap(
        &mut self,
        kernel: &dyn Kernel,
        batch: &mut Batch,
        mut groups: &[Group],
        extents: &mut Vec<Extent>,
    ) {
        while !groups.is_empty() {
            extents.clear();
            extents.extend(groups.iter().map(|group| batch.extent(group)));
            // SAFETY: the victims are `Busy` and protected, and their contents are staged or stored.
            let outcome = unsafe { kernel.unmap(extents) };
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
                let (page, mut present) = (batch.extent(&(index..index + 1)), [1]);
                // SAFETY: as above.
                if unsafe { kernel.unmap(&[page]) }.done_extents == 0
                    // It may have been dropped at the first try, and locked since.
                    && (kernel.find_present(page, &mut present).is_err() || present == [1])
                {
                    batch.fates[index] = Fate::Stays;
                }
            }
            groups = rest;
        }
    }
}

/// Gives this process its own copy of the unprotected pages that it still shares after a `fork`.
pub(super) fn unshare(kernel: &dyn Kernel, extent: Extent) {
    let mut present = [0_u8; MAX_RUN_PAGES as usize];
    let _ = kernel.find_present(extent, &mut present);
    let bytes = present.iter().take_while(|&&present| present == 1).count() * PAGE_BYTES;
    // It stops before a missing page, on which the pager would wait for itself.
    kernel.populate(Extent { bytes, ..extent });
}
