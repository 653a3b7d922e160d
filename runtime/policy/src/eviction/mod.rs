//! Which pages are resident, and which of them leave next.
//!
//! The resident set is split into shards, so that workers seldom share a lock. Each shard keeps its
//! own pages in order. Order between shards is rough: a worker evicts from its own unless another's
//! pages are clearly older, as told by the eviction clock.

mod chooser;
mod lists;
mod refaults;
mod scan;
mod sharing;

pub use chooser::Admission;
pub use lists::Contents;
pub use refaults::Refaults;

use crate::tuning::eviction::*;
use chooser::Chooser;
use farmem_pages::regions::{Exit, Regions};
use farmem_pages::{NodeId, Page, PageTable, Run, Slot, State, fit};
use farmem_settings::Policy;
use lists::{HELD, Lists, PASSING, SHARED};
use scan::ScanDetector;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Time, as measured in evictions. It ticks 64 times while the resident set turns over once.
#[derive(Default)]
pub struct EvictionClock(AtomicU64);

impl EvictionClock {
    const TICK: u64 = 1 << 48;

    /// The ticks so far. They wrap around.
    pub fn now(&self) -> u16 {
        fit(self.0.load(Relaxed) / Self::TICK)
    }

    /// Records that `evicted_pages` have left, out of `resident_pages`.
    pub fn advance(&self, evicted_pages: usize, resident_pages: usize) {
        let a_page = Self::TICK * u64::from(TICKS_A_BUDGET)
            / resident_pages.max(evicted_pages).max(1) as u64;
        self.0.fetch_add(a_page * evicted_pages as u64, Relaxed);
    }
}

/// What one shard needs to know of them all. The counts may lag a little.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    /// The pages that can leave.
    pub resident_pages: usize,
    /// Those that no hint has touched.
    pub unhinted_pages: usize,
    /// The eviction clock.
    pub clock: u16,
}

/// What other workers know of a shard without its lock.
#[derive(Clone, Copy, Default)]
pub struct Summary {
    /// Its pages that can leave.
    pub evictable_pages: usize,
    /// Its pages that cannot.
    pub held_pages: usize,
    /// Its pages that a fork shares, which are in neither count.
    pub shared_pages: usize,
    /// Its pages that the store has too.
    pub duplicate_pages: usize,
    /// Its pages that no hint has touched.
    pub unhinted_pages: usize,
    /// The memory that it takes.
    pub metadata_bytes: usize,
    /// When its next victim joined its list, or `None` if that one goes first whatever its age.
    pub oldest_at: Option<u16>,
}

impl Summary {
    fn age(&self, clock: u16) -> u16 {
        self.oldest_at.map_or(u16::MAX, |joined| clock.wrapping_sub(joined))
    }

    /// Of the shards that have a page to give, the one with the highest figure gives it.
    pub fn urgency(&self, clock: u16, is_own: bool) -> u32 {
        u32::from(self.age(clock)) + if is_own { SHARD_SLACK_TICKS.into() } else { 0 }
    }
}

/// A page that its holder has made `Busy` and taken off the lists.
#[derive(Clone, Copy, Debug)]
pub struct Victim {
    /// The page.
    pub page: Page,
    /// What is known of its contents.
    pub contents: Contents,
    /// Whether `UFFDIO_MOVE` can take it.
    pub movable: bool,
    /// Whether writes to it trap, which says nothing of its contents.
    pub protected: bool,
}

/// Pages that come back from far memory together.
#[derive(Clone, Copy)]
pub struct Return {
    /// The pages.
    pub run: Run,
    /// The eviction clock when the first of them left.
    pub left_at: u16,
    /// Whether none of them is known to be needed.
    pub guessed: bool,
}

/// One part of the resident set.
pub struct Shard {
    table: &'static PageTable,
    number: u16,
    lists: Lists,
    chooser: Chooser,
    scan: ScanDetector,
    totals: Totals,
    refaults: Refaults,
}

impl Shard {
    /// An empty shard, which page words name by `number`.
    pub fn new(table: &'static PageTable, number: u16, policy: Policy, lru_lists: u8) -> Self {
        let (chooser, lists) = (Chooser::new(table, policy, lru_lists), Lists::new());
        let (scan, totals, refaults) = Default::default();
        Self { table, number, lists, chooser, scan, totals, refaults }
    }

    /// Brings it up to date with the other shards.
    pub fn set_totals(&mut self, totals: Totals) {
        (self.totals, self.lists.clock) = (totals, totals.clock);
    }

    /// What others may know of it.
    pub fn summary(&self) -> Summary {
        let next = self
            .lists
            .lowest()
            .filter(|_| !self.is_urgent())
            .and_then(|list| self.lists.oldest(list));
        Summary {
            evictable_pages: self.lists.evictable(),
            held_pages: self.lists.len_of(HELD),
            shared_pages: self.lists.len_of(SHARED),
            duplicate_pages: self.lists.duplicates,
            unhinted_pages: self.lists.unhinted(),
            metadata_bytes: self.lists.metadata_bytes(),
            oldest_at: next.map(|id| self.lists.joined_at(id)),
        }
    }

    /// How long the pages that came back to this shard had been away.
    pub fn refaults(&self) -> &Refaults {
        &self.refaults
    }

    /// Whether a scan of more than the budget is passing through.
    pub fn is_scanning(&self) -> bool {
        self.scan.is_under_way(self.totals.resident_pages)
    }

    /// Adds what their absence says of some pages to what their reader `asked` for.
    pub fn judge(
        &mut self,
        Return { run, left_at, guessed }: Return,
        asked: Admission,
    ) -> Admission {
        let Totals { resident_pages, clock, .. } = self.totals;
        let away = clock.wrapping_sub(left_at);
        self.refaults.note(
            (usize::from(away) + 1) * resident_pages / usize::from(TICKS_A_BUDGET),
            run.len(),
        );
        let returns_soon = away < TICKS_A_BUDGET;
        // A page that was picked out ahead of its use costs little to bring back.
        let costs_a_fault = !guessed || run.len() > MAX_OBJECT_PAGES;
        // Each further round is won with odds of two in three.
        let lot = (run.first + usize::from(clock)).hash(1);
        let rounds = std::iter::successors(Some(lot), |lot| Some(lot / 3))
            .take(if returns_soon && costs_a_fault { MAX_LUCK_LIVES as usize } else { 0 })
            .take_while(|lot| !lot.is_multiple_of(3));
        let streamed = self.scan.note(run, returns_soon, resident_pages);
        Admission {
            hot: away < HOT_TICKS && run.len() == 1 && !guessed,
            luck: fit(rounds.count()),
            passing: (streamed || asked.passing) && self.is_scanning(),
            ..asked
        }
    }

    /// Makes a mapped page `Resident`. The caller holds it `Busy`.
    pub fn admit(&mut self, page: Page, contents: Contents, admission: Admission) {
        let (list, lives) = self.chooser.place(admission);
        let index = self.lists.insert(page, contents, list, lives);
        self.lists.set_unhinted(index, !admission.hinted);
        let (node, protected) =
            (NodeId { shard: self.number, index }, matches!(contents, Contents::Protected(_)));
        self.table
            .word(page)
            .release(State::Resident { node, protected }, !self.chooser.watches(list));
    }

    fn is_urgent(&self) -> bool {
        self.chooser.urgent_list(&self.lists, self.totals).is_some()
    }

    /// Adds victims until there are `count`, or until it is the turn of a `rival` shard. A page that
    /// `spare` is true of goes round again, so it must not always be true.
    pub fn choose_victims(
        &mut self,
        regions: &Regions,
        count: usize,
        rival: Option<Summary>,
        victims: &mut Vec<Victim>,
        mut spare: impl FnMut(Page) -> bool,
    ) {
        while !self.is_scanning()
            && let Some(id) = self.lists.oldest(PASSING)
        {
            self.lists.requeue(id, 0);
        }
        let (mut exits, before) = (regions.exits(), victims.len());
        let rivals_ticks = rival.map_or(0, |rival| rival.age(self.totals.clock));
        let (mut patience, least_ticks) = (count, rivals_ticks.saturating_sub(SHARD_SLACK_TICKS));
        while victims.len() < count && patience > 0 {
            let Some(id) = self.chooser.choose(&mut self.lists, self.totals, least_ticks) else {
                break;
            };
            let (page, list) = (self.lists.page_of(id), self.lists.list_of(id));
            let exit = exits.of(page);
            if exit == Exit::None {
                self.lists.requeue(id, HELD);
            } else if spare(page) {
                self.lists.requeue(id, if list == PASSING { 0 } else { list });
            } else if let Some((_, protected)) = self.table.word(page).seize_resident() {
                let contents = self.lists.remove(id);
                victims.push(Victim { page, contents, movable: exit == Exit::Move, protected });
            } else {
                self.lists.requeue(id, list);
                patience -= 1;
            }
        }
        self.scan.evicted_since += victims.len() - before;
    }

    /// Takes a page off the lists. The caller holds it `Busy`, or holds the write lock.
    pub fn remove(&mut self, node: NodeId) -> Contents {
        self.lists.remove(node.index)
    }

    /// Declares a page dirty, and gives the slot that it had.
    pub fn mark_dirty(&mut self, node: NodeId) -> Option<Slot> {
        self.lists.mark_dirty(node.index)
    }

    /// Declares up to `count` pages dirty, in rotation, and gives the slots that they had.
    pub fn mark_some_dirty(&mut self, count: usize) -> impl Iterator<Item = Slot> {
        self.lists.mark_next_dirty(count)
    }

    /// Records that a resident page has another address.
    pub fn relocate(&mut self, node: NodeId, page: Page) {
        self.lists.set_page(node.index, page);
        // The kernel may have dropped its protection.
        self.unshare(node);
    }

    /// Records whether a page cannot leave.
    pub fn set_held(&mut self, node: NodeId, held: bool) {
        if held != (self.lists.list_of(node.index) == HELD) {
            self.lists.requeue(node.index, if held { HELD } else { 0 });
        }
    }

    /// Adjusts to being a forked child's copy, and gives the slots that it no longer holds.
    pub fn descend(&mut self) -> impl Iterator<Item = Slot> {
        let count = if self.lists.descend() { usize::MAX } else { 0 };
        self.lists.mark_next_dirty(count)
    }
}
