//! Where every managed page is: on a resident list, or in a far slot.
//!
//! One lock guards it. No holder makes a system call that waits.

mod kin;
mod passage;
mod policy;
mod residents;
mod slots;

pub use policy::Standing;
pub use residents::Contents;

use crate::pages::word::{NodeId, State};
use crate::pages::{Page, Run, table};
use crate::space::regions::{Exit, Regions};
use farmem_settings::Settings;
use residents::{HELD, PASSING, Residents};

/// Ticks of the eviction clock while one budget's worth of pages leaves.
const TICKS_A_BUDGET: usize = 64;
/// A page that is back within this many ticks is hot.
const HOT_TICKS: u16 = 4;
/// A longer run is a part of a stream.
const MAX_OBJECT_PAGES: usize = 2;
const MAX_LUCK: u32 = 10;

/// A page that its holder has made `Busy` and taken off the lists.
#[derive(Clone, Copy, Debug)]
pub struct Victim {
    pub page: Page,
    pub contents: Contents,
    /// Whether `UFFDIO_MOVE` can take it.
    pub movable: bool,
    /// Whether writes to it trap, which says nothing of its contents.
    pub protected: bool,
}

pub struct Ledger {
    pub slots: slots::Slots,
    residents: Residents,
    chooser: policy::Chooser,
    passage: passage::Passage,
    kin: kin::Kin,
    clock: u16,
    evicted_since_tick: usize,
}

impl Ledger {
    pub fn new(settings: &Settings) -> Self {
        Self {
            slots: slots::Slots::new(settings.servers.is_empty()),
            residents: Residents::default(),
            chooser: policy::Chooser::new(settings),
            passage: passage::Passage::default(),
            kin: kin::Kin::default(),
            clock: 0,
            evicted_since_tick: 0,
        }
    }

    /// The pages that count against the budget.
    pub fn resident_pages(&self) -> usize {
        self.residents.evictable()
    }

    /// The pages that cannot leave.
    pub fn held_pages(&self) -> usize {
        self.residents.len_of(HELD)
    }

    pub fn metadata_bytes(&self) -> usize {
        self.residents.metadata_bytes() + self.slots.metadata_bytes() + table::bytes_in_use()
    }

    /// The eviction clock, for [`State::Far`].
    pub fn clock(&self) -> u16 {
        self.clock
    }

    /// The standing of `run`, whose first page left at `left_at`. It is `guessed` if none is needed.
    pub fn standing(&mut self, run: Run, left_at: u16, guessed: bool, asked: Standing) -> Standing {
        let away = self.clock.wrapping_sub(left_at);
        // Each further round is won with odds of two in three.
        let lot = (run.first + usize::from(self.clock)).hash(1);
        let rounds = (0..MAX_LUCK)
            .take_while(|&round| !(lot / 3_usize.pow(round)).is_multiple_of(3))
            .count();
        let returns_soon = usize::from(away) < TICKS_A_BUDGET;
        // A page that was picked out ahead of its use costs little to bring back.
        let costs_a_fault = !guessed || run.len() > MAX_OBJECT_PAGES;
        let luck = if returns_soon && costs_a_fault { crate::fit(rounds) } else { 0 };
        let streamed = self.passage.note(run, returns_soon, self.resident_pages());
        let passing =
            (streamed || asked.passing) && self.passage.is_under_way(self.resident_pages());
        Standing { hot: away < HOT_TICKS && run.len() == 1 && !guessed, luck, passing, ..asked }
    }

    /// Makes a mapped page `Resident`. The caller holds it `Busy`, or holds the write lock.
    pub fn admit(&mut self, page: Page, contents: Contents, standing: Standing) {
        let (list, lives) = self.chooser.place(standing);
        let node = self.residents.insert(page, contents, list, lives);
        self.residents.set_unhinted(node, !standing.hinted);
        let protected = matches!(contents, Contents::Protected(_));
        table::word(page).settle(State::Resident { node, protected }, !self.chooser.watches(list));
    }

    /// Declares a resident page dirty, and frees its slot.
    pub fn soil(&mut self, node: NodeId) {
        if let Some(slot) = self.residents.soil(node) {
            self.slots.free(slot);
        }
    }

    /// Tries to free `count` slots whose pages are resident too, for when the store is full.
    pub fn free_duplicates(&mut self, count: usize) {
        self.residents.soil_next(count.saturating_mul(4)).for_each(|slot| self.slots.free(slot));
        self.slots.open_all();
    }

    /// Takes up to `count` pages off the lists, in the policy's order.
    pub fn choose_victims(&mut self, regions: &Regions, count: usize, victims: &mut Vec<Victim>) {
        self.choose_victims_sparing(regions, count, victims, |_| false);
    }

    /// The same, but a page that `spare` is true of goes round again. It must not always be true.
    pub fn choose_victims_sparing(
        &mut self,
        regions: &Regions,
        count: usize,
        victims: &mut Vec<Victim>,
        mut spare: impl FnMut(Page) -> bool,
    ) {
        while !self.passage.is_under_way(self.resident_pages())
            && let Some(node) = self.residents.oldest(PASSING)
        {
            self.residents.requeue(node, 0);
        }
        let mut exits = regions.exits();
        let mut patience = count;
        while victims.len() < count && patience > 0 {
            let Some(node) = self.chooser.choose(&mut self.residents) else { break };
            let page = self.residents.node(node).page;
            let exit = exits.of(page);
            if exit == Exit::None {
                self.residents.requeue(node, HELD);
            } else if spare(page) {
                let list = self.residents.list_of(node);
                self.residents.requeue(node, if list == PASSING { 0 } else { list });
            } else if let Some(victim) = self.seize(page, exit) {
                victims.push(victim);
            } else {
                self.residents.requeue(node, self.residents.list_of(node));
                patience -= 1;
            }
        }
        self.evicted_since_tick += victims.len();
        self.passage.evicted_since += victims.len();
        let tick_pages = (self.resident_pages() / TICKS_A_BUDGET).max(1);
        self.clock =
            self.clock.wrapping_add(crate::fit((self.evicted_since_tick / tick_pages).min(0xffff)));
        self.evicted_since_tick %= tick_pages;
    }

    /// Takes one page off the lists, if it is resident and nobody else holds it.
    pub fn seize(&mut self, page: Page, exit: Exit) -> Option<Victim> {
        let (node, protected) = table::word(page).seize_resident()?;
        Some(Victim { page, contents: self.remove(node), movable: exit == Exit::Move, protected })
    }

    fn remove(&mut self, node: NodeId) -> Contents {
        let (contents, stale) = self.residents.remove(node);
        stale.into_iter().for_each(|slot| self.slots.free(slot));
        contents
    }

    /// Forgets the contents of `run`, and cancels its reads. The caller holds the write lock.
    pub fn forget(&mut self, run: Run) {
        table::for_each_touched(run, |_, word, state| {
            let slot = match state {
                State::Far { slot, .. } | State::Fetching { slot, .. } => Some(slot),
                State::Resident { node, .. } => self.remove(node).slot(),
                _ => None,
            };
            slot.into_iter().for_each(|slot| self.slots.free(slot));
            word.settle(State::Untouched, false);
        });
        table::release(run);
    }

    /// Follows an `mremap` of `from` to `to`, which is untouched. The caller holds the write lock.
    pub fn relocate(&mut self, from: Run, to: Page) {
        table::for_each_touched(from, |page, word, state| {
            let target = to + (page.0 - from.first.0);
            let moved = match state {
                State::Fetching { slot, .. } => State::Far { slot, left_at: self.clock },
                State::Resident { node, protected } => {
                    // The kernel may drop the protection, so a write could go unseen.
                    if protected {
                        self.soil(node);
                    }
                    self.residents.node(node).page = target;
                    state
                }
                State::Far { .. } => state,
                _ => State::Untouched,
            };
            table::word(target).settle(moved, true);
            word.settle(State::Untouched, false);
        });
        table::release(from);
    }

    /// Puts the resident pages of `run` on or off the held list, as their regions now require.
    pub fn review(&mut self, regions: &Regions, run: Run) {
        let mut exits = regions.exits();
        table::for_each_touched(run, |page, _, state| {
            if let State::Resident { node, .. } = state {
                match (exits.of(page) == Exit::None, self.residents.list_of(node) == HELD) {
                    (true, false) => self.residents.requeue(node, HELD),
                    (false, true) => self.residents.requeue(node, 0),
                    _ => {}
                }
            }
        });
    }

    /// Stops writes to the slabs that a child is about to share.
    pub fn freeze_slabs(&mut self) {
        self.thaw_slabs();
        let generation = self.kin.next_generation();
        if self.slots.freeze(generation) {
            self.kin.watch(generation);
        }
    }

    /// Takes back the frozen slabs that no relative holds any more.
    pub fn thaw_slabs(&mut self) {
        self.kin.collect(|generation| self.slots.thaw(generation));
    }

    /// Adjusts to being a forked child's copy.
    pub fn descend(&mut self) {
        self.kin.descend();
        if self.residents.descend() {
            self.free_duplicates(usize::MAX);
        }
    }
}
