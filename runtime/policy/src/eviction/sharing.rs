//! The pages of a shard that a fork shares.
//!
//! They keep the order that they had at the fork. So relatives evict the same ones, which is the only
//! way to free any.

use super::lists::{HELD, PASSING, POLICY_LISTS, SHARED};
use super::{Shard, Victim};
use farmem_pages::regions::{Exit, Regions};
use farmem_pages::{NodeId, Page, State};

impl Shard {
    /// Marks as shared, and as protected, each page that could leave and that `is_shared`. The caller
    /// holds the write lock, and protects them.
    pub fn share(&mut self, mut is_shared: impl FnMut(Page) -> bool) {
        for list in std::iter::once(PASSING).chain(0..POLICY_LISTS) {
            for _ in 0..self.lists.len_of(list) {
                let Some(index) = self.lists.oldest(list) else { break };
                let page = self.lists.page_of(index);
                if !is_shared(page) {
                    self.lists.requeue(index, list);
                    continue;
                }
                self.lists.requeue(index, SHARED);
                let node = NodeId { shard: self.number, index };
                self.table.word(page).overwrite(State::Resident { node, protected: true });
            }
        }
    }

    /// Whether a page is marked as shared.
    pub fn is_shared(&self, node: NodeId) -> bool {
        self.lists.list_of(node.index) == SHARED
    }

    /// Counts a page against the budget again, if it was shared.
    pub fn unshare(&mut self, node: NodeId) {
        if self.is_shared(node) {
            self.send_home(node.index);
        }
    }

    /// Unshares up to `count` pages. Those whose protection can go are made `Busy`, and added to `freed`.
    pub fn unshare_oldest(&mut self, count: usize, freed: &mut Vec<(Page, NodeId)>) {
        for _ in 0..count {
            let Some(id) = self.lists.oldest(SHARED) else { return };
            self.send_home(id);
            let page = self.lists.page_of(id);
            if !self.lists.relies_on_protection(id) {
                freed.extend(self.table.word(page).seize_resident().map(|(node, _)| (page, node)));
            }
        }
    }

    /// Adds shared pages to `victims`, the oldest first, until there are `count`.
    pub fn choose_shared(&mut self, regions: &Regions, count: usize, victims: &mut Vec<Victim>) {
        let mut exits = regions.exits();
        for _ in victims.len()..count {
            let Some(id) = self.lists.oldest(SHARED) else { return };
            let page = self.lists.page_of(id);
            let exit = exits.of(page);
            if exit == Exit::None {
                self.lists.requeue(id, HELD);
            } else if let Some((_, protected)) = self.table.word(page).seize_resident() {
                victims.push(self.take(id, exit, protected));
            } else {
                self.lists.requeue(id, SHARED);
            }
        }
    }
}
