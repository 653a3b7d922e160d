//! Which resident page leaves next.
//!
//! The default policy has a list for each class of [heat](super::heat), and takes the page that is
//! oldest for its class's weight. The others pass a hot page over a few times instead. A page that a
//! hint has touched earns another round.
//!
//! In a hinted program the few pages that no hint covers, such as the allocator's and the scheduler's,
//! always look unused, and cost a trap to get back. So they stay as long as they are few.

use super::Totals;
use super::heat::{CLASSES, Heat, MAX_WEIGHT};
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
    /// Whether it came back at once, and so has at least the heat of the hotter classes.
    pub hot: bool,
    /// The classes that it has won by lot. A loop over a little more than the budget misses on every
    /// page if pages leave in order, but not if some stay.
    pub luck: u8,
    /// Whether a long scan brought it.
    pub passing: bool,
}

impl Admission {
    /// The heat of a page that had `heat` by its absences alone.
    pub(super) fn raise(self, heat: Heat) -> Heat {
        let heat = if self.hot { heat.max(Heat::default().warmed()) } else { heat };
        (0..self.luck).fold(heat, |heat, _| heat.warmed())
    }
}

/// The oldest page of a list, as a candidate for eviction.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// The eviction clock at which its grace ends.
    due_at: u16,
    /// By how much its time since then is divided.
    weight: f32,
}

impl Candidate {
    /// Of two candidates, the one with the higher figure leaves first.
    fn urgency(self, clock: u16) -> f32 {
        let overdue = f32::from(clock.wrapping_sub(self.due_at).wrapping_add(WARM_GRACE_TICKS))
            - f32::from(WARM_GRACE_TICKS);
        if overdue > 0.0 { overdue / self.weight } else { overdue }
    }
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
    /// For each class, as of the last batch.
    pub weights: [f32; CLASSES],
    choices: usize,
    /// The list that `next` last gave, which is kept to for a few victims.
    current: u8,
}

impl Chooser {
    pub fn new(table: &'static PageTable, policy: Policy, lru_lists: u8) -> Self {
        let weights = [1.0; _];
        Self {
            table,
            policy,
            lru_lists,
            reprieves: 0,
            scan_has_share: false,
            weights,
            choices: 0,
            current: 0,
        }
    }

    /// The list that a page joins.
    pub fn place(&self, admission: Admission, heat: Heat) -> u8 {
        match self.policy {
            Policy::Fifo => 0,
            _ if admission.passing => PASSING,
            Policy::SecondChance => heat.class(),
            Policy::Lru => admission.hot.into(),
            Policy::Priority => admission.priority.min(POLICY_LISTS - 1),
        }
    }

    /// The list for a page that is no longer passing, held or shared.
    pub fn home(&self, lists: &Lists, id: u32) -> u8 {
        if self.policy == Policy::SecondChance { lists.heat_of(id).class() } else { 0 }
    }

    fn candidate(&self, lists: &Lists, list: u8) -> Option<(u8, Candidate)> {
        let is_class = self.policy == Policy::SecondChance && list < POLICY_LISTS;
        let is_cold = is_class && list < Heat::default().class();
        let grace = if is_cold { COLD_GRACE_TICKS } else { WARM_GRACE_TICKS };
        let weight = if is_class { self.weights[usize::from(list)] } else { 1.0 };
        let due_at = lists.joined_at(lists.oldest(list)?).wrapping_add(grace);
        Some((list, Candidate { due_at, weight }))
    }

    /// The list whose oldest page is next, unless another is urgent.
    pub fn next(&self, lists: &Lists) -> Option<(u8, Candidate)> {
        let classes = if self.policy == Policy::SecondChance { 0..POLICY_LISTS } else { 0..0 };
        let urgency = |(_, it): &(u8, Candidate)| it.urgency(lists.clock);
        let best = classes.rev().filter_map(|list| self.candidate(lists, list));
        best.max_by(|a, b| urgency(a).total_cmp(&urgency(b)))
            .or_else(|| self.candidate(lists, lists.lowest()?))
    }

    /// The age by which shards compare their candidates. Where classes have weights, it is on a scale
    /// on which twice the urgency adds the slack between shards.
    pub fn age_of(&self, candidate: Candidate, clock: u16) -> u16 {
        let urgency = candidate.urgency(clock);
        if self.policy != Policy::SecondChance || urgency <= 0.0 {
            return clock.wrapping_sub(candidate.due_at).wrapping_add(WARM_GRACE_TICKS);
        }
        // The exponent of a float, and the first bits after it, are near enough its logarithm.
        let logarithm = (urgency * MAX_WEIGHT).to_bits().saturating_sub(1_f32.to_bits());
        WARM_GRACE_TICKS
            + farmem_pages::fit::<u16, _>(logarithm / ((1 << 23) / u32::from(SHARD_SLACK_TICKS)))
    }

    /// About the same as `next`, and cheaper.
    fn go_on(&mut self, lists: &Lists) -> Option<(u8, Candidate)> {
        let keeps =
            self.policy == Policy::SecondChance && !self.choices.is_multiple_of(STREAK_VICTIMS);
        let kept = self
            .candidate(lists, self.current)
            .filter(|(_, it)| keeps && it.urgency(lists.clock) > 0.0);
        kept.or_else(|| self.next(lists)).inspect(|&(list, _)| self.current = list)
    }

    /// The class whose turn it is to give a victim as a sample.
    fn sample(&mut self, lists: &Lists) -> Option<u8> {
        self.choices = (self.choices + 1) % SAMPLE_PERIOD_VICTIMS;
        let list = u8::try_from(self.choices).ok().filter(|&list| list < POLICY_LISTS)?;
        let (_, candidate) = self.candidate(lists, list)?;
        (self.policy == Policy::SecondChance && candidate.urgency(lists.clock) > 0.0)
            .then_some(list)
    }

    /// Whether the policy wants to hear of accesses to pages on `list`.
    pub fn watches(&self, list: u8) -> bool {
        match self.policy {
            _ if list == PASSING => false,
            Policy::Fifo => false,
            Policy::Priority => list == 0,
            Policy::SecondChance | Policy::Lru => true,
        }
    }

    /// The next page to evict, unless its [age](Self::age_of) is under `least_ticks` and it is not
    /// urgent. It stays on its list.
    pub fn choose(&mut self, lists: &mut Lists, totals: Totals, least_ticks: u16) -> Option<u32> {
        self.reprieves = (self.reprieves + REPRIEVES_A_VICTIM)
            .min(lists.evictable())
            .min(totals.resident_pages / 4);
        loop {
            let urgent = self.next_urgent_list(lists, totals).or_else(|| self.sample(lists));
            let list = urgent.or_else(|| {
                let (list, next) = self.go_on(lists)?;
                (self.age_of(next, totals.clock) >= least_ticks).then_some(list)
            })?;
            let id = lists.oldest(list)?;
            if self.reprieves == 0
                || !self.watches(list)
                || !self.earns_another_round(lists, id, totals)
            {
                return Some(id);
            }
            self.reprieves -= 1;
            let promotion = u8::from(self.policy == Policy::Lru && list + 1 < self.lru_lists);
            let is_class = self.policy == Policy::SecondChance;
            lists.requeue(id, if is_class { self.home(lists, id) } else { list + promotion });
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
    fn age(&self, lists: &mut Lists, totals: Totals) {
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

    fn earns_another_round(&self, lists: &mut Lists, id: u32, totals: Totals) -> bool {
        if self.table.word(lists.page_of(id)).take_accessed() {
            lists.set_unhinted(id, false);
            if self.policy == Policy::SecondChance {
                lists.set_heat(id, lists.heat_of(id).warmed());
            }
            return true;
        }
        let few_are_unhinted = totals.unhinted_pages <= totals.resident_pages / UNHINTED_SHARE;
        let cooled = lists.heat_of(id).cooled().filter(|_| self.policy != Policy::SecondChance);
        few_are_unhinted && lists.is_unhinted(id)
            || cooled.inspect(|&heat| lists.set_heat(id, heat)).is_some()
    }
}
