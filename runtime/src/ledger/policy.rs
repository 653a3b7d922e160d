//! Which resident page leaves next.
//!
//! A page earns another round in two ways: a hint touches it, or it comes back soon after it left.
//! The second is the only sign of heat that an unhinted program gives.
//!
//! In a hinted program the few pages that no hint covers, such as the allocator's and the scheduler's,
//! always look unused, and cost a trap to get back. So they stay as long as they are few.

use super::residents::{PASSING, POLICY_LISTS, Residents};
use crate::pages::table;
use crate::pages::word::NodeId;
use farmem_settings::{Policy, Settings};

/// The rounds granted to a page that came back soon after it left.
const HOT_LIVES: u8 = 3;
/// The newest pages of a high priority stay until they have had time to be used.
const PRIORITY_GRACE_PAGES: usize = 1024;
/// The newest pages of a scan stay for as long.
const PASSING_GRACE_PAGES: usize = 1024;
/// Pages that no hint has touched stay while they are at most this fraction of the resident set.
const UNHINTED_SHARE: usize = 16;
/// Each victim pays for passing over so many pages.
const REPRIEVES_A_VICTIM: usize = 8;

/// How a page joins the resident set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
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
    pub fn new(settings: &Settings) -> Self {
        Self {
            policy: settings.policy,
            lru_lists: settings.lru_lists,
            reprieves: 0,
            scan_has_share: false,
        }
    }

    /// The list that a page joins, and its lives.
    pub fn place(self, standing: Standing) -> (u8, u8) {
        let lives = if standing.hot { HOT_LIVES } else { standing.luck };
        match self.policy {
            Policy::Fifo => (0, 0),
            _ if standing.passing => (PASSING, 0),
            Policy::SecondChance => (0, lives),
            Policy::Lru => (standing.hot.into(), lives),
            Policy::Priority => (standing.priority.min(POLICY_LISTS - 1), lives),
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

    /// The next page to evict. It stays on its list.
    pub fn choose(&mut self, residents: &mut Residents) -> Option<NodeId> {
        self.reprieves = (self.reprieves + REPRIEVES_A_VICTIM).min(residents.evictable() / 4);
        loop {
            let list = self.next_list(residents)?;
            let id = residents.oldest(list)?;
            if self.reprieves == 0 || !self.watches(list) || !earns_another_round(residents, id) {
                return Some(id);
            }
            self.reprieves -= 1;
            let promotion = u8::from(self.policy == Policy::Lru && list + 1 < self.lru_lists);
            residents.requeue(id, list + promotion);
        }
    }

    fn next_list(&mut self, residents: &mut Residents) -> Option<u8> {
        if self.policy == Policy::Lru {
            self.age(residents);
        }
        let grace = PRIORITY_GRACE_PAGES.min(residents.evictable() / 8);
        let urgent = |list: &u8| self.policy == Policy::Priority && residents.len_of(*list) > grace;
        let share = PASSING_GRACE_PAGES.min(residents.evictable() / 4);
        let least = if self.scan_has_share { share - share / 4 } else { share };
        self.scan_has_share = residents.len_of(PASSING) > least;
        if self.scan_has_share {
            return Some(PASSING);
        }
        let lowest = || (0..=PASSING).find(|&list| residents.len_of(list) > 0);
        (1..POLICY_LISTS).rev().find(urgent).or_else(lowest)
    }

    /// Brings each upper list back to its share: its oldest pages move up if used, else down.
    fn age(self, residents: &mut Residents) {
        let share = residents.evictable() / usize::from(self.lru_lists);
        for list in (1..self.lru_lists).rev() {
            for _ in share..residents.len_of(list) {
                let Some(id) = residents.oldest(list) else { break };
                let up = (list + 1).min(self.lru_lists - 1);
                let next = if earns_another_round(residents, id) { up } else { list - 1 };
                residents.requeue(id, next);
            }
        }
    }
}

fn earns_another_round(residents: &mut Residents, id: NodeId) -> bool {
    if table::word(residents.node(id).page).take_accessed() {
        residents.set_unhinted(id, false);
        return true;
    }
    let few_are_unhinted = residents.unhinted() <= residents.evictable() / UNHINTED_SHARE;
    few_are_unhinted && residents.is_unhinted(id) || residents.spend_life(id)
}
