//! Following changes to the address space. Every caller holds its write lock.

use crate::account::Credit;
use crate::kernel::{Kernel, Scope};
use crate::pager::Pager;
use farmem_pages::regions::{Exit, Regions};
use farmem_pages::{PAGE_BYTES, Page, Run, State};
use farmem_policy::eviction::Heat;
use farmem_policy::eviction::{Admission, Contents, Shard};

/// The pages that the kernel is asked about at once.
const PROBE_PAGES: usize = 4096;

impl Pager {
    /// Runs `work`, which changes shards through its argument, and settles up for it.
    fn change(&self, work: impl FnOnce(&mut Change<'_>)) {
        let mut change = Change { pager: self, credit: Credit::default() };
        work(&mut change);
        self.account.balance(&mut change.credit);
        self.refresh_gauges();
    }

    /// Enters the pages of `run` that are mapped already.
    pub fn adopt(&self, kernel: &dyn Kernel, regions: &Regions, mut run: Run) {
        let (whole, mut present) = (run, [0_u8; PROBE_PAGES]);
        self.change(|change| {
            while !run.is_empty() {
                let part = run.take(PROBE_PAGES);
                if kernel.find_present(part.extent(), &mut present).is_ok() {
                    let mapped = part.pages().zip(present).filter(|&(_, present)| present == 1);
                    change.shard(0, |shard| {
                        for (page, _) in
                            mapped.filter(|&(page, _)| self.table().word(page).seize_untouched())
                        {
                            shard.admit(page, Contents::Dirty, Admission::default());
                        }
                    });
                }
                run = run.skip(part.len());
            }
        });
        self.review(regions, whole);
    }

    /// Forgets the contents of `run`, and cancels its reads.
    pub fn forget(&self, run: Run) {
        self.change(|change| {
            self.table().for_each_touched(run, |_, word, state| {
                self.free_slots(match state {
                    State::Far { slot, .. } | State::Fetching { slot, .. } => Some(slot),
                    State::Resident { node, .. } => {
                        change.shard(node.shard, |shard| shard.remove(node)).slot()
                    }
                    _ => None,
                });
                word.overwrite(State::Untouched);
            });
            self.table().shrink(run);
        });
    }

    /// Follows an `mremap` of `from` to `to`, which is untouched.
    pub fn relocate(&self, from: Run, to: Page) {
        let left_at = Heat::default().stamp(self.ledger.residents.totals().clock);
        self.change(|change| {
            self.table().for_each_touched(from, |page, word, state| {
                let target = to + (page.0 - from.first.0);
                let moved = match state {
                    State::Fetching { slot, .. } => State::Far { slot, left_at },
                    State::Resident { node, protected } => {
                        self.free_slots(change.shard(node.shard, |shard| {
                            shard.relocate(node, target);
                            // The kernel may drop the protection, so a write could go unseen.
                            protected.then(|| shard.mark_dirty(node))?
                        }));
                        state
                    }
                    State::Far { .. } => state,
                    _ => State::Untouched,
                };
                self.table().word(target).overwrite(moved);
                word.overwrite(State::Untouched);
            });
            self.table().shrink(from);
        });
    }

    /// Notes which resident pages of `run` can leave, as their regions now require.
    pub fn review(&self, regions: &Regions, run: Run) {
        let mut exits = regions.exits();
        self.change(|change| {
            self.table().for_each_touched(run, |page, _, state| {
                if let State::Resident { node, .. } = state {
                    change.shard(node.shard, |shard| {
                        shard.set_held(node, exits.of(page) == Exit::None)
                    });
                }
            });
        });
    }

    /// Stops counting the resident pages that a fork shares against the budget, and gives their bytes.
    /// Writes to them trap from now on, since each would make a copy. Without `only`, all are shared.
    pub fn share(&self, scope: Scope<'_>, mut only: Option<&mut dyn FnMut(Page) -> bool>) -> usize {
        let (residents, mut chosen) = (&self.ledger.residents, Vec::<Run>::new());
        let before = residents.sum().shared_pages;
        let mut is_shared = |page: Page| {
            let Some(only) = &mut only else { return true };
            let is_chosen = only(page);
            match chosen.last_mut() {
                Some(last) if is_chosen && last.end == page => last.end = page + 1,
                _ => chosen.extend(is_chosen.then(|| Run::new(page, 1))),
            }
            is_chosen
        };
        self.change(|change| {
            residents
                .shards()
                .for_each(|number| change.shard(number, |it| it.share(&mut is_shared)));
        });
        for run in if only.is_some() { chosen } else { vec![Run::ALL] } {
            for (part, _) in
                scope.regions.within(run).filter(|(_, traits)| traits.exit() != Exit::None)
            {
                protect_parts(scope.kernel, part);
            }
        }
        (residents.shared_pages() - before) * PAGE_BYTES
    }

    /// Adjusts a ledger that came from the parent of a forked child.
    pub fn descend(&self) {
        self.ledger.slots.descend();
        self.change(|change| {
            for number in self.ledger.residents.shards() {
                change.shard(number, |shard| self.free_slots(shard.descend()));
            }
        });
    }
}

/// Before Linux 6.4, one request cannot span two of the kernel's mappings.
fn protect_parts(kernel: &dyn Kernel, run: Run) {
    if kernel.protect(run.extent()).is_err()
        && run.len() > 1
        && kernel.protect(run.take(1).extent()).is_ok()
    {
        protect_parts(kernel, run.take(run.len() / 2));
        protect_parts(kernel, run.skip(run.len() / 2));
    }
}

struct Change<'a> {
    pager: &'a Pager,
    credit: Credit,
}

impl Change<'_> {
    fn shard<T>(&mut self, number: u16, work: impl FnOnce(&mut Shard) -> T) -> T {
        self.pager.ledger.residents.with(number, &mut self.credit, work)
    }
}
