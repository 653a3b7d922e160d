//! Which pages are resident, and which of them leave next.
//!
//! The resident set is split into shards, so that workers seldom share a lock. Each shard keeps its
//! own pages in order. Order between shards is rough: a worker evicts from its own unless another's
//! pages are clearly older, as told by the eviction clock.

mod chooser;
mod heat;
mod lists;
mod refaults;
mod scan;
mod sharing;

pub use chooser::Admission;
pub use heat::Heat;
pub use lists::Contents;
pub use refaults::Refaults;

use crate::tuning::eviction::*;
use chooser::{Candidate, Chooser};
use farmem_pages::regions::{Exit, Regions};
use farmem_pages::{NodeId, Page, PageTable, Run, Slot, State, fit};
use farmem_settings::Policy;
use heat::ReturnRates;
use lists::{HELD, Lists, PASSING, SHARED};
use scan::ScanDetector;
use std::sync::Arc;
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
    /// When its next victim joined its list, moved forward if that page is hot. `None` if it goes first
    /// whatever its age.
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
    /// The [stamp](Heat::stamp) that the first of them left with.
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
    rates: Arc<ReturnRates>,
    /// The next victim, as of the last batch or tick.
    next: Option<Candidate>,
}

impl Shard {
    /// An empty shard, which page words name by `number`.
    pub fn new(table: &'static PageTable, number: u16, policy: Policy, lru_lists: u8) -> Self {
        Self::empty(table, number, Chooser::new(table, policy, lru_lists), Arc::default())
    }

    /// Another empty shard of the same resident set. They learn together how pages return.
    pub fn sibling(&self, number: u16) -> Self {
        Self::empty(self.table, number, self.chooser, Arc::clone(&self.rates))
    }

    fn empty(
        table: &'static PageTable,
        number: u16,
        chooser: Chooser,
        rates: Arc<ReturnRates>,
    ) -> Self {
        let (scan, totals, refaults) = Default::default();
        Self {
            table,
            number,
            lists: Lists::new(),
            chooser,
            scan,
            totals,
            refaults,
            rates,
            next: None,
        }
    }

    /// Brings it up to date with the other shards.
    pub fn set_totals(&mut self, totals: Totals) {
        let has_ticked = std::mem::replace(&mut self.lists.clock, totals.clock) != totals.clock;
        self.totals = totals;
        if has_ticked {
            self.next = self.find_next();
        }
    }

    fn find_next(&self) -> Option<Candidate> {
        self.chooser.next(&self.lists).map(|(_, candidate)| candidate)
    }

    /// What others may know of it.
    pub fn summary(&self) -> Summary {
        let next = self.next.or_else(|| self.find_next()).filter(|_| !self.is_urgent());
        let clock = self.totals.clock;
        Summary {
            evictable_pages: self.lists.evictable(),
            held_pages: self.lists.len_of(HELD),
            shared_pages: self.lists.len_of(SHARED),
            duplicate_pages: self.lists.duplicates,
            unhinted_pages: self.lists.unhinted(),
            metadata_bytes: self.lists.metadata_bytes(),
            oldest_at: next.map(|next| clock.wrapping_sub(self.chooser.age_of(next, clock))),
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
    pub fn judge(&mut self, returned: Return, asked: Admission) -> Admission {
        self.weigh(returned, asked).0
    }

    /// The same, and their heat.
    pub fn weigh(
        &mut self,
        Return { run, left_at, guessed }: Return,
        asked: Admission,
    ) -> (Admission, Heat) {
        let Totals { resident_pages, clock, .. } = self.totals;
        let (heat, away) = Heat::of_stamp(left_at, clock);
        self.rates.note_return(heat, away, run.len(), clock);
        self.refaults.note(
            (usize::from(away) + 1) * resident_pages / usize::from(TICKS_A_BUDGET),
            run.len(),
        );
        let streamed = self.scan.note(run, away < TICKS_A_BUDGET, resident_pages);
        let (lot, is_object) =
            ((run.first + usize::from(clock)).hash(1), run.len() <= MAX_OBJECT_PAGES);
        let heat = heat.after(away, lot);
        let admission = Admission {
            hot: away < HOT_TICKS && is_object && !guessed,
            luck: (away < TICKS_A_BUDGET && (lot / 4).is_multiple_of(LUCK_ODDS)).into(),
            passing: (streamed || asked.passing) && self.is_scanning(),
            ..asked
        };
        (admission, if is_object { heat } else { heat.max(Heat::default()) })
    }

    /// Makes a mapped page `Resident`. The caller holds it `Busy`.
    pub fn admit(&mut self, page: Page, contents: Contents, admission: Admission) {
        self.admit_with_heat(page, contents, admission, Heat::default());
    }

    /// The same, for a page that has been [weighed](Self::weigh).
    pub fn admit_with_heat(
        &mut self,
        page: Page,
        contents: Contents,
        admission: Admission,
        heat: Heat,
    ) {
        let heat = admission.raise(heat);
        let list = self.chooser.place(admission, heat);
        let index = self.lists.insert(page, contents, list, heat);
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
            self.send_home(id);
        }
        let (mut exits, before) = (regions.exits(), victims.len());
        let rivals_ticks = rival.map_or(0, |rival| rival.age(self.totals.clock));
        let least_ticks = rivals_ticks.saturating_sub(SHARD_SLACK_TICKS);
        let (mut patience, mut evicted) = (count, [0; heat::CLASSES]);
        self.chooser.weights = self.rates.weights(self.totals.clock);
        while victims.len() < count && patience > 0 {
            let Some(id) = self.chooser.choose(&mut self.lists, self.totals, least_ticks) else {
                break;
            };
            let (page, list) = (self.lists.page_of(id), self.lists.list_of(id));
            let exit = exits.of(page);
            if exit == Exit::None {
                self.lists.requeue(id, HELD);
            } else if spare(page) {
                let home = self.chooser.home(&self.lists, id);
                self.lists.requeue(id, if list == PASSING { home } else { list });
            } else if let Some((_, protected)) = self.table.word(page).seize_resident() {
                evicted[usize::from(self.lists.heat_of(id).class())] += 1;
                victims.push(self.take(id, exit, protected));
            } else {
                self.lists.requeue(id, list);
                patience -= 1;
            }
        }
        self.scan.evicted_since += victims.len() - before;
        self.rates.note_evicted(evicted, self.totals.clock);
        self.next = self.find_next();
    }

    fn send_home(&mut self, id: u32) {
        self.lists.requeue(id, self.chooser.home(&self.lists, id));
    }

    /// Makes a victim of the page at `index`, which the caller holds `Busy`.
    pub fn take(&mut self, index: u32, exit: Exit, protected: bool) -> Victim {
        let (page, heat) = (self.lists.page_of(index), self.lists.heat_of(index));
        self.table.word(page).set_note(heat.stamp(0));
        let contents = self.lists.remove(index);
        Victim { page, contents, movable: exit == Exit::Move, protected }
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
            let home = self.chooser.home(&self.lists, node.index);
            self.lists.requeue(node.index, if held { HELD } else { home });
        }
    }

    /// Adjusts to being a forked child's copy, and gives the slots that it no longer holds.
    pub fn descend(&mut self) -> impl Iterator<Item = Slot> {
        let count = if self.lists.descend() { usize::MAX } else { 0 };
        self.lists.mark_next_dirty(count)
    }
}
