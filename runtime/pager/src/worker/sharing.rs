//! The pages that a fork shares, which a job counts once.
//!
//! They are write-protected and outside the budget. A write makes a copy, so it needs room like any
//! other page that comes in. They leave only when the job asks for that, and count again once no
//! relative is left.

use super::{Reclaimed, Worker, detach};
use crate::kernel::Scope;
use farmem_pages::{PAGE_BYTES, Page, Run, State};
use farmem_policy::tuning::budget::{COPY_AHEAD_PAGES, UNSHARE_PAGES};
use farmem_uffd::Wake;

impl Worker {
    fn is_shared(&mut self, page: Page) -> bool {
        let (residents, word) = (&self.pager.ledger.residents, self.table().word(page));
        let Some((node, protected)) = word.seize_resident() else { return false };
        let is_shared =
            protected && residents.with(node.shard, &mut self.credit, |it| it.is_shared(node));
        word.release(State::Resident { node, protected }, true);
        is_shared
    }

    /// Makes room for the copy that a write to `page` will make, if it is shared. False if there is
    /// none yet. A write that follows on from earlier ones has the next pages copied too.
    pub(crate) fn make_room_to_copy(&mut self, scope: Scope<'_>, page: Page) -> bool {
        if self.pager.ledger.residents.shared_pages() == 0 || !self.is_shared(page) {
            return true;
        }
        let (table, region) = (self.table(), scope.regions.find(page).map(|(region, _)| region));
        let is_written = |back: &usize| {
            let earlier = Page(page.0.saturating_sub(*back));
            region.is_some_and(|it| it.contains(earlier))
                && matches!(table.state(earlier), State::Resident { protected: false, .. })
        };
        let behind = (1..=COPY_AHEAD_PAGES).take_while(is_written).count();
        let room = self.make_room(scope, behind.max(1));
        if let Some(region) = region.filter(|_| room > 1) {
            self.copy_ahead(scope, Run::new(page + 1, room - 1).within(region));
        }
        room > 0
    }

    /// Gives this process its own copies of the shared pages at the start of `run`.
    fn copy_ahead(&mut self, scope: Scope<'_>, run: Run) {
        let (pager, mut nodes) = (self.pager, Vec::with_capacity(run.len()));
        for word in run.pages().map(|page| pager.table().word(page)) {
            let Some((node, protected)) = word.seize_resident() else { break };
            let was_shared = pager.ledger.residents.with(node.shard, &mut self.credit, |shard| {
                shard.is_shared(node) && {
                    shard.unshare(node);
                    pager.free_slots(shard.mark_dirty(node));
                    true
                }
            });
            if !was_shared {
                word.release(State::Resident { node, protected }, true);
                break;
            }
            nodes.push(node);
        }
        let run = run.take(nodes.len());
        if !run.is_empty() && scope.kernel.unprotect(run.extent(), Wake::Later).is_ok() {
            detach::unshare(scope.kernel, run.extent());
        }
        for (page, node) in run.pages().zip(nodes) {
            pager.table().word(page).release(State::Resident { node, protected: false }, true);
        }
    }

    /// Evicts a batch of shared pages, or takes some back, if the job asks. Says whether it did.
    pub(crate) fn follow_sharing(&mut self, scope: Scope<'_>) -> bool {
        let (pager, shared_pages) = (self.pager, self.pager.ledger.residents.shared_pages());
        if shared_pages == 0 || pager.config.gate.is_shut() {
            return false;
        }
        let has_changed = match pager.config.budget.shared_allowance_bytes() {
            None => self.take_back(scope),
            Some(bytes) => {
                let excess = shared_pages.saturating_sub(bytes / PAGE_BYTES);
                excess > 0
                    && matches!(self.evict(scope, |it| it.take_shared(excess)), Reclaimed::Pages(_))
            }
        };
        if has_changed {
            pager.report();
        }
        has_changed
    }

    /// Counts some of the shared pages against the budget again, and lets writes to them through.
    fn take_back(&mut self, scope: Scope<'_>) -> bool {
        let (pager, residents, mut freed) = (self.pager, &self.pager.ledger.residents, Vec::new());
        let pages = residents.with(residents.most_shared(), &mut self.credit, |shard| {
            let before = shard.summary().shared_pages;
            shard.unshare_oldest(UNSHARE_PAGES, &mut freed);
            before - shard.summary().shared_pages
        });
        pager.config.budget.note_unshared(pages * PAGE_BYTES);
        freed.sort_unstable_by_key(|&(page, _)| page);
        for neighbours in freed.chunk_by(|a, b| a.0 + 1 == b.0) {
            // Where this fails, a write traps and is let through then.
            let _ = scope
                .kernel
                .unprotect(Run::new(neighbours[0].0, neighbours.len()).extent(), Wake::Later);
        }
        for (page, node) in freed {
            pager.table().word(page).release(State::Resident { node, protected: false }, false);
        }
        pager.account.balance(&mut self.credit);
        pager.refresh_gauges();
        pages > 0
    }
}
