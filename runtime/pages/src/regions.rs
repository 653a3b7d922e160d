//! The managed mappings, and what the program has asked of each.

use crate::{Page, Run};
use std::collections::BTreeMap;

/// The properties of a managed mapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traits {
    /// Its `PROT_*` bits.
    pub protection: i32,
    /// The program has locked it.
    pub locked: bool,
    /// The runtime, or the kernel on its behalf, must be able to touch it without a fault.
    pub pinned: bool,
    /// `MADV_WIPEONFORK`.
    pub wipe_on_fork: bool,
    /// `MADV_DONTFORK`.
    pub dont_fork: bool,
    /// `MADV_GUARD_INSTALL`. Being a region apart keeps read-ahead from mapping over the guard.
    pub guard: bool,
    /// The program mapped it with `MAP_NORESERVE`, so no size is too large for it.
    pub unreserved: bool,
    /// How many calls need it local just now, whatever its protection.
    pub holds: u16,
}

/// How a resident page can leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It cannot: it is locked, or unreadable.
    None,
    /// By protecting and copying it.
    Copy,
    /// Also by `UFFDIO_MOVE`.
    Move,
}

impl Traits {
    /// How its pages can leave.
    pub fn exit(self) -> Exit {
        if self.locked || self.pinned || self.holds > 0 || self.protection & libc::PROT_READ == 0 {
            Exit::None
        } else if self.protection == libc::PROT_READ | libc::PROT_WRITE {
            Exit::Move
        } else {
            Exit::Copy
        }
    }

    /// Whether pages may be mapped here before the program touches them.
    pub fn takes_guesses(self) -> bool {
        (self.protection != libc::PROT_NONE || self.holds > 0) && !self.guard
    }

    /// How many pages of `run` the program could touch.
    pub fn accessible_pages(self, run: Run) -> usize {
        if self.protection == libc::PROT_NONE { 0 } else { run.len() }
    }
}

/// Disjoint runs. Neighbours with the same traits are one region.
#[derive(Default)]
pub struct Regions {
    by_first: BTreeMap<Page, (Page, Traits)>,
    accessible_pages: usize,
}

impl Regions {
    /// No region.
    pub const fn new() -> Self {
        Self { by_first: BTreeMap::new(), accessible_pages: 0 }
    }

    /// The pages that the program could touch now.
    pub fn accessible_pages(&self) -> usize {
        self.accessible_pages
    }

    /// The region that holds `page`.
    pub fn find(&self, page: Page) -> Option<(Run, Traits)> {
        let (&first, &(end, traits)) = self.by_first.range(..=page).next_back()?;
        (page < end).then_some((Run { first, end }, traits))
    }

    /// The managed parts of `run`, in order.
    pub fn within(&self, run: Run) -> impl Iterator<Item = (Run, Traits)> {
        let from = self.find(run.first).map_or(run.first, |(region, _)| region.first);
        let clip = move |(&first, &(end, traits))| (Run { first, end }.within(run), traits);
        self.by_first.range(from..run.end).map(clip).filter(|(part, _)| !part.is_empty())
    }

    /// A lookup of [`Exit`]s that is fast for neighbouring pages.
    pub fn exits(&self) -> Exits<'_> {
        Exits { regions: self, last: (Run::EMPTY, Exit::None) }
    }

    /// Makes `run` managed, whatever it was.
    pub fn insert(&mut self, mut run: Run, traits: Traits) {
        self.remove(run);
        for neighbour in [run.first.offset(-1), run.end] {
            if let Some((other, _)) = self.find(neighbour).filter(|(_, theirs)| *theirs == traits) {
                self.take_out(other, traits);
                run = Run { first: run.first.min(other.first), end: run.end.max(other.end) };
            }
        }
        self.put_in(run, traits);
    }

    /// Makes `run` unmanaged.
    pub fn remove(&mut self, run: Run) {
        loop {
            let Some((part, traits)) = self.within(run).next() else { return };
            let (whole, _) = self.find(part.first).expect("a part lies in a region");
            self.take_out(whole, traits);
            self.put_in(Run { first: whole.first, end: part.first }, traits);
            self.put_in(Run { first: part.end, end: whole.end }, traits);
        }
    }

    /// Changes the traits of the managed parts of `run`. True if some page could not leave before,
    /// or cannot now.
    pub fn update(&mut self, run: Run, change: impl Fn(&mut Traits)) -> bool {
        let mut holds_changed = false;
        for (part, before) in self.within(run).collect::<Vec<_>>() {
            let mut after = before;
            change(&mut after);
            if after != before {
                self.insert(part, after);
                holds_changed |= (before.exit() == Exit::None) != (after.exit() == Exit::None);
            }
        }
        holds_changed
    }

    fn put_in(&mut self, run: Run, traits: Traits) {
        if !run.is_empty() {
            self.by_first.insert(run.first, (run.end, traits));
            self.accessible_pages += traits.accessible_pages(run);
        }
    }

    fn take_out(&mut self, run: Run, traits: Traits) {
        self.by_first.remove(&run.first);
        self.accessible_pages -= traits.accessible_pages(run);
    }
}

/// From [`Regions::exits`].
pub struct Exits<'a> {
    regions: &'a Regions,
    last: (Run, Exit),
}

impl Exits<'_> {
    /// How `page` can leave.
    pub fn of(&mut self, page: Page) -> Exit {
        if !self.last.0.contains(page) {
            let Some((run, traits)) = self.regions.find(page) else { return Exit::None };
            self.last = (run, traits.exit());
        }
        self.last.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn regions_match_a_table_of_pages(steps in prop::collection::vec((0..3, 1..40_usize, 1..20_usize, 0..3), 1..60)) {
            let (mut regions, mut model) = (Regions::new(), [None; 64]);
            for (kind, first, pages, protection) in steps {
                let (run, traits) = (Run::new(Page(first), pages), Traits { protection, ..Traits::default() });
                match kind {
                    0 => regions.insert(run, traits),
                    1 => regions.remove(run),
                    _ => drop(regions.update(run, |old| *old = traits)),
                }
                for page in &mut model[first..first + pages] {
                    *page = [Some(traits), None, page.and(Some(traits))][usize::try_from(kind).unwrap()];
                }
                for (page, expected) in model.iter().enumerate() {
                    prop_assert_eq!(regions.find(Page(page)).map(|(_, traits)| traits), *expected);
                }
                let accessible = model.iter().flatten().filter(|traits| traits.protection != 0).count();
                prop_assert_eq!(regions.accessible_pages(), accessible);
                let runs = model.chunk_by(|a, b| a == b).filter(|same| same[0].is_some()).count();
                prop_assert_eq!(regions.within(Run::ALL).count(), runs);
            }
        }
    }
}
