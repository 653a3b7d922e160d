//! Which resident page leaves next.
//!
//! A page earns another round in two ways: a hint touches it, or it comes back soon after it left.
//! The second is the only sign of heat that an unhinted program gives.
//!
//! In a hinted program the few pages that no hint covers, such as the allocator's and the scheduler's,
//! always look unused, and cost a trap to get back. So they stay as long as they are few.

use super::Totals;
use super::lists::{Lists, PASSING, POLICY_LISTS};
use crate::tuning::eviction::*;
use farmem_pages::PageTable;
use farmem_settings::Policy;

/// How a page joins the resident set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Admission {
    /// The `ev_prio` of the hint that brought it.
    pub priority: u8,
    /// Whether a hint brought it.
    pub hinted: bool,
    /// Whether it came back soon after it left.
    pub hot: bool,
    /// Rounds drawn by lot for a page that would have stayed in twice the budget. A loop over a
    /// little more than the budget misses on every page if pages leave in order, but not if some stay.
    pub luck: u8,
    /// Whether a long scan brought it.
    pub passing: bool,
}

#[derive(Clone, Copy)]
pub struct Chooser {
    table: &'static PageTable,
    policy: Policy,
    lru_lists: u8,
    /// How many pages may still be passed over. Without a bound, one search through pages that are
    /// all in use would hold the lock for long, and end on those just fetched and not yet used.
    reprieves: usize,
    /// Whether a scan has had its share. It then pays for a short dip itself: another page would
    /// soon return, and pass for a sign that evicting behind the scan is a mistake.
    scan_has_share: bool,
}

impl Chooser {
    pub fn new(table: &'static PageTable, policy: Policy, lru_lists: u8) -> Self {
        Self { table, policy, lru_lists, reprieves: 0, scan_has_share: false }
    }

    /// The list that a page joins, and its lives.
    pub fn place(self, admission: Admission) -> (u8, u8) {
        let lives = if admission.hot { HOT_LIVES } else { admission.luck };
        match self.policy {
            Policy::Fifo => (0, 0),
            _ if admission.passing => (PASSING, 0),
            Policy::SecondChance => (0, lives),
            Policy::Lru => (admission.hot.into(), lives),
            Policy::Priority => (admission.priority.min(POLICY_LISTS - 1), lives),
        }
    }

    /// Whether the policy wants to hear of accesses to pages on `list`.
    pub fn watches(self, list: u8) -> bool {
        match self.policy {
            _ if list == PASSING => false,
            Policy::Fifo => false,
            Policy::Priority => list == 0,
            Policy::SecondChance | Policy::Lru => true,
        }
    }

    /// The next page to evict, unless it has been on its list for less than `least_ticks` and is not
    /// urgent. It stays on its list.
    pub fn choose(&mut self, lists: &mut Lists, totals: Totals, least_ticks: u16) -> Option<u32> {
        self.reprieves = (self.reprieves + REPRIEVES_A_VICTIM)
            .min(lists.evictable())
            .min(totals.resident_pages / 4);
        loop {
            let urgent = self.next_urgent_list(lists, totals);
            let list = urgent.or_else(|| lists.lowest())?;
            let is_due = |&id: &u32| totals.clock.wrapping_sub(lists.joined_at(id)) >= least_ticks;
            let id = lists.oldest(list).filter(|id| urgent.is_some() || is_due(id))?;
            if self.reprieves == 0
                || !self.watches(list)
                || !self.earns_another_round(lists, id, totals)
            {
                return Some(id);
            }
            self.reprieves -= 1;
            let promotion = u8::from(self.policy == Policy::Lru && list + 1 < self.lru_lists);
            lists.requeue(id, list + promotion);
        }
    }

    fn next_urgent_list(&mut self, lists: &mut Lists, totals: Totals) -> Option<u8> {
        if self.policy == Policy::Lru {
            self.age(lists, totals);
        }
        let urgent = self.urgent_list(lists, totals);
        self.scan_has_share = urgent == Some(PASSING);
        urgent
    }

    /// A list whose pages leave before all others, whatever their age.
    pub fn urgent_list(&self, lists: &Lists, totals: Totals) -> Option<u8> {
        let share = PASSING_GRACE_PAGES.min(totals.resident_pages / 4);
        let least = if self.scan_has_share { share - share / 4 } else { share };
        // A few pages can sit for long in a shard that gets no more.
        let is_past = |list, grace_pages| {
            let age = |id| totals.clock.wrapping_sub(lists.joined_at(id));
            lists.len_of(list) > grace_pages
                || lists.oldest(list).is_some_and(|id| age(id) > GRACE_TICKS)
        };
        if is_past(PASSING, least) {
            return Some(PASSING);
        }
        let grace = PRIORITY_GRACE_PAGES.min(totals.resident_pages / 8);
        let priorities = if self.policy == Policy::Priority { 1..POLICY_LISTS } else { 0..0 };
        priorities.rev().find(|&list| is_past(list, grace))
    }

    /// Brings each upper list back to its share: its oldest pages move up if used, else down.
    fn age(self, lists: &mut Lists, totals: Totals) {
        let share = lists.evictable() / usize::from(self.lru_lists);
        for list in (1..self.lru_lists).rev() {
            for _ in share..lists.len_of(list) {
                let Some(id) = lists.oldest(list) else { break };
                let up = (list + 1).min(self.lru_lists - 1);
                let next = if self.earns_another_round(lists, id, totals) { up } else { list - 1 };
                lists.requeue(id, next);
            }
        }
    }

    fn earns_another_round(self, lists: &mut Lists, id: u32, totals: Totals) -> bool {
        if self.table.word(lists.page_of(id)).take_accessed() {
            lists.set_unhinted(id, false);
            return true;
        }
        let few_are_unhinted = totals.unhinted_pages <= totals.resident_pages / UNHINTED_SHARE;
        few_are_unhinted && lists.is_unhinted(id) || lists.spend_life(id)
    }
}
