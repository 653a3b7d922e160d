//! The shards of the resident set, each under a lock of its own.
//!
//! A worker admits pages to its own shard. It takes another's lock only to evict pages that are older
//! than its own, or to mark one dirty.

use crate::account::Credit;
use crate::locks::TimedMutex;
use farmem_pages::regions::{Exit, Regions};
use farmem_pages::{Page, PageTable, fit};
use farmem_policy::eviction::{EvictionClock, Refaults, Shard, Summary, Totals, Victim};
use farmem_settings::Settings;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A shard, and its summary as of its last unlock. Summaries only guide choices, so they are relaxed.
#[repr(align(128))]
struct Cell {
    shard: TimedMutex<Shard>,
    summary: [AtomicUsize; 7],
}

impl Cell {
    fn publish(&self, it: Summary) {
        let oldest_at = it.oldest_at.map_or(usize::MAX, usize::from);
        let figures = [
            it.evictable_pages,
            it.held_pages,
            it.unhinted_pages,
            it.metadata_bytes,
            oldest_at,
            it.shared_pages,
            it.duplicate_pages,
        ];
        self.summary.iter().zip(figures).for_each(|(cell, figure)| cell.store(figure, Relaxed));
    }

    fn summary(&self) -> Summary {
        let [
            evictable_pages,
            held_pages,
            unhinted_pages,
            metadata_bytes,
            oldest_at,
            shared_pages,
            duplicate_pages,
        ] = self.summary.each_ref().map(|cell| cell.load(Relaxed));
        let oldest_at = oldest_at.try_into().ok();
        Summary {
            evictable_pages,
            held_pages,
            unhinted_pages,
            metadata_bytes,
            oldest_at,
            shared_pages,
            duplicate_pages,
        }
    }
}

pub struct Residents {
    table: &'static PageTable,
    cells: Box<[Cell]>,
    clock: EvictionClock,
    /// As of the last `sum`.
    resident_pages: AtomicUsize,
    unhinted_pages: AtomicUsize,
    shared_pages: AtomicUsize,
}

impl Residents {
    pub fn new(table: &'static PageTable, settings: &Settings, shards: usize) -> Self {
        let first = Shard::new(table, 0, settings.policy, settings.lru_lists);
        let shard = |number| first.sibling(fit(number));
        let cell =
            |number| Cell { shard: TimedMutex::new(shard(number)), summary: Default::default() };
        let (clock, resident_pages, unhinted_pages, shared_pages) = Default::default();
        Self {
            table,
            cells: (0..shards).map(cell).collect(),
            clock,
            resident_pages,
            unhinted_pages,
            shared_pages,
        }
    }

    pub fn shards(&self) -> std::ops::Range<u16> {
        0..fit(self.cells.len())
    }

    /// Runs `work` on a shard. `credit` pays for the pages that join it, and gains those that leave.
    pub fn with<T>(
        &self,
        shard: u16,
        credit: &mut Credit,
        work: impl FnOnce(&mut Shard) -> T,
    ) -> T {
        let (cell, totals) = (&self.cells[usize::from(shard)], self.totals());
        cell.shard.with(|shard| {
            shard.set_totals(totals);
            let outcome = work(shard);
            let summary = shard.summary();
            credit.refund(cell.summary().evictable_pages);
            credit.spend(summary.evictable_pages);
            cell.publish(summary);
            outcome
        })
    }

    pub fn totals(&self) -> Totals {
        Totals {
            resident_pages: self.resident_pages.load(Relaxed),
            unhinted_pages: self.unhinted_pages.load(Relaxed),
            clock: self.clock.now(),
        }
    }

    /// Adds the shards up, and brings `totals` up to date.
    pub fn sum(&self) -> Summary {
        let mut sum = Summary::default();
        for part in self.cells.iter().map(Cell::summary) {
            sum.evictable_pages += part.evictable_pages;
            sum.held_pages += part.held_pages;
            sum.shared_pages += part.shared_pages;
            sum.duplicate_pages += part.duplicate_pages;
            sum.unhinted_pages += part.unhinted_pages;
            sum.metadata_bytes += part.metadata_bytes;
        }
        self.resident_pages.store(sum.evictable_pages, Relaxed);
        self.unhinted_pages.store(sum.unhinted_pages, Relaxed);
        self.shared_pages.store(sum.shared_pages, Relaxed);
        sum
    }

    /// The pages that a fork shares, as of the last `sum`.
    pub fn shared_pages(&self) -> usize {
        self.shared_pages.load(Relaxed)
    }

    /// The shard that has most of them.
    pub fn most_shared(&self) -> u16 {
        self.shards()
            .max_by_key(|&it| self.cells[usize::from(it)].summary().shared_pages)
            .unwrap_or(0)
    }

    /// Moves the eviction clock on for `pages` that leave, and gives its reading.
    pub fn note_evicted(&self, pages: usize) -> u16 {
        self.clock.advance(pages, self.resident_pages.load(Relaxed));
        self.clock.now()
    }

    pub fn refaults(&self) -> Refaults {
        let mut all = Refaults::default();
        for cell in &self.cells {
            cell.shard.with(|shard| all.merge(shard.refaults()));
        }
        all
    }

    pub fn locked_ns(&self) -> u64 {
        self.cells.iter().map(|cell| cell.shard.held_ns()).sum()
    }

    /// A way to put up to `count` pages into `victims`, for the worker whose shard is `own`.
    pub fn picker<'a>(
        &'a self,
        regions: &'a Regions,
        own: u16,
        count: usize,
        credit: &'a mut Credit,
        victims: &'a mut Vec<Victim>,
    ) -> Picker<'a> {
        Picker { residents: self, regions, own, count, credit, victims }
    }
}

/// Chooses victims in place of the policy, as a tape does. All workers share it.
pub trait VictimPlanner: Sync {
    /// Fills a batch, as far as it can.
    fn choose(&self, picker: &mut Picker<'_>);

    /// Whether it has to see every miss just now, so that hints stand aside.
    fn is_steering(&self) -> bool;
}

/// A batch of victims that is being chosen.
pub struct Picker<'a> {
    residents: &'a Residents,
    regions: &'a Regions,
    own: u16,
    count: usize,
    credit: &'a mut Credit,
    victims: &'a mut Vec<Victim>,
}

impl Picker<'_> {
    /// How many more pages the batch can take.
    pub fn room(&self) -> usize {
        self.count - self.victims.len()
    }

    /// Whether it has none yet.
    pub fn is_empty(&self) -> bool {
        self.victims.is_empty()
    }

    /// About how many pages there are to choose from.
    pub fn resident_pages(&self) -> usize {
        self.residents.totals().resident_pages
    }

    /// Takes `page`, if there is room and it can leave.
    pub fn take(&mut self, page: Page) {
        let table = self.residents.table;
        if self.room() > 0
            && table.is_resident(page)
            && let exit @ (Exit::Copy | Exit::Move) = self.regions.exits().of(page)
            && let Some((node, protected)) = table.word(page).seize_resident()
        {
            let take = |shard: &mut Shard| shard.take(node.index, exit, protected);
            self.victims.push(self.residents.with(node.shard, self.credit, take));
        }
    }

    /// Takes up to `most` of the pages that a fork shares.
    pub(crate) fn take_shared(&mut self, most: usize) {
        self.residents.with(self.residents.most_shared(), self.credit, |shard| {
            shard.choose_shared(self.regions, self.count.min(most), self.victims);
        });
    }

    /// Fills the batch in the policy's order. A page that `spare` is true of goes round again, so it
    /// must not always be true.
    pub fn take_by_policy(&mut self, mut spare: impl FnMut(Page) -> bool) {
        let residents = self.residents;
        for turns_left in (0..2 * residents.cells.len()).rev() {
            let clock = residents.clock.now();
            let most_urgent = |but: Option<u16>| {
                let shards = residents.shards().zip(residents.cells.iter().map(Cell::summary));
                shards
                    .filter(|&(number, summary)| summary.evictable_pages > 0 && Some(number) != but)
                    .max_by_key(|(number, summary)| summary.urgency(clock, *number == self.own))
            };
            let Some((number, _)) = most_urgent(None).filter(|_| self.room() > 0) else { return };
            let rival =
                most_urgent(Some(number)).filter(|_| turns_left > 0).map(|(_, summary)| summary);
            residents.with(number, self.credit, |shard| {
                shard.choose_victims(self.regions, self.count, rival, self.victims, &mut spare);
            });
        }
    }
}
