//! How much a page is used, judged by how soon it comes back.
//!
//! The kernel shows no accesses to a resident page. But a page that is used often returns soon each
//! time that it leaves. Its *heat* is a running mean of that, and goes with it to far memory. Pages
//! of about the same heat form a *class*, and a class whose victims tend to return keeps its pages
//! longer. That is measured and not assumed, since in a merge or a loop the past says the opposite.

use crate::tuning::eviction::*;
use farmem_pages::{Page, PageTable};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

/// The classes, from the coldest.
pub const CLASSES: usize = 8;
/// No class has more weight.
pub const MAX_WEIGHT: f32 = 64.0;
const HOTTEST: u8 = 15;
const CLOCK_BITS: u32 = 12;
const CLOCK_MASK: u16 = (1 << CLOCK_BITS) - 1;

/// From 0 to 15. Three steps up halve the time that the page stays away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Heat(pub(super) u8);

impl Default for Heat {
    /// Of a page that nothing is known of.
    fn default() -> Self {
        Self(6)
    }
}

impl Heat {
    pub(super) fn class(self) -> u8 {
        self.0 / 2
    }

    /// Of a page that has been [taken](super::Shard::take) as a victim, and is still `Busy`.
    pub fn of_victim(table: &PageTable, page: Page) -> Self {
        Self::of_stamp(table.word(page).note(), 0).0
    }

    /// What a page's word remembers as it leaves: this heat, and the eviction `clock`.
    pub fn stamp(self, clock: u16) -> u16 {
        u16::from(self.0) << CLOCK_BITS | clock & CLOCK_MASK
    }

    /// The heat in a stamp, and the ticks since it was made.
    pub(super) fn of_stamp(stamp: u16, clock: u16) -> (Self, u16) {
        ((Self((stamp >> CLOCK_BITS) as u8)), clock.wrapping_sub(stamp) & CLOCK_MASK)
    }

    /// After an absence of `away` ticks. `lot` is a random number.
    pub(super) fn after(self, away: u16, lot: usize) -> Self {
        let cube = u64::from(away + 1).pow(3);
        let shown = (3 * COLD_TICKS.ilog2()).saturating_sub(cube.ilog2()).min(HOTTEST.into());
        // In quarters: half of the way up, since one quick return is seldom chance, or a quarter down.
        let (old, shown) = (usize::from(self.0), shown as usize);
        let quarters = if shown > old { 2 * old + 2 * shown } else { 3 * old + shown };
        Self(farmem_pages::fit((quarters + lot % 4) / 4))
    }

    /// One class hotter.
    pub(super) fn warmed(self) -> Self {
        Self(HOTTEST.min(self.0 + 2))
    }

    /// One class colder, unless it is no hotter than a new page.
    pub(super) fn cooled(self) -> Option<Self> {
        (self.class() > Self::default().class()).then(|| Self(self.0 - 2))
    }
}

/// How many of each class's victims have lately come back soon. All shards share it, and an update
/// that is lost does no harm.
#[derive(Default)]
pub(super) struct ReturnRates {
    evicted: [AtomicU32; CLASSES],
    returned: [AtomicU32; CLASSES],
    faded_at: AtomicU16,
    /// When a victim last came back soon.
    returned_at: AtomicU16,
}

impl ReturnRates {
    pub(super) fn note_evicted(&self, pages: [u32; CLASSES], clock: u16) {
        let counts = self.evicted.iter().zip(pages).filter(|(_, pages)| *pages > 0);
        counts.for_each(|(count, pages)| _ = count.fetch_add(pages, Relaxed));
        if clock.wrapping_sub(self.faded_at.load(Relaxed)) >= FADE_TICKS {
            self.faded_at.store(clock, Relaxed);
            for count in self.evicted.iter().chain(&self.returned) {
                count.fetch_sub(count.load(Relaxed).div_ceil(FADE_SHARE), Relaxed);
            }
        }
    }

    pub(super) fn note_return(&self, heat: Heat, away: u16, pages: usize, clock: u16) {
        if away < SOON_TICKS {
            if self.returned_at.load(Relaxed) != clock {
                self.returned_at.store(clock, Relaxed);
            }
            self.returned[usize::from(heat.class())].fetch_add(farmem_pages::fit(pages), Relaxed);
        }
    }

    /// How long each class should keep its pages, in proportion to the others.
    pub(super) fn weights(&self, clock: u16) -> [f32; CLASSES] {
        // Nothing comes back, as while fresh memory is filled. The few samples of a small budget would
        // take long to show that the hot classes are of no use either.
        if clock.wrapping_sub(self.returned_at.load(Relaxed)) > SOON_TICKS {
            return [1.0; _];
        }
        let [evicted, returned] = [&self.evicted, &self.returned]
            .map(|counts| counts.iter().map(|count| count.load(Relaxed) as f32).sum::<f32>() + 1.0);
        let prior = (returned / evicted).min(0.2);
        std::array::from_fn(|class| {
            // Until there are figures, a hotter class is taken to return more.
            let returned = self.returned[class].load(Relaxed) as f32 + (class + 1) as f32 * prior;
            let share = (returned / (self.evicted[class].load(Relaxed) as f32 + 2.0)).min(0.97);
            // Near enough the rate of use that would bring that share back.
            let rate = share / (1.0 - share / 1.5);
            rate.max(MIN_RETURN_RATE).powi(WEIGHT_POWER).min(MAX_WEIGHT)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heat_follows_the_absences_and_survives_the_stamp() {
        let settled = |away| (1..200).fold(Heat::default(), |heat, lot| heat.after(away, lot * 7));
        assert_eq!([0, 1000].map(|away| settled(away).class()), [7, 0]);
        assert!(settled(16) > settled(100));
        for clock in [0, 4000, u16::MAX] {
            let stamp = Heat(9).stamp(clock);
            assert_eq!(Heat::of_stamp(stamp, clock.wrapping_add(300)), (Heat(9), 300));
        }
    }

    #[test]
    fn a_hot_class_that_stops_returning_loses_its_weight() {
        let rates = ReturnRates::default();
        assert!(rates.weights(0).is_sorted());
        for tick in 0..200 {
            rates.note_evicted([0, 100, 0, 0, 0, 0, 0, 5], tick);
            rates.note_return(Heat(2), 3, 50, tick);
        }
        assert!(rates.weights(200)[1] > 100.0 * rates.weights(200)[7]);
        assert_eq!(rates.weights(200 + SOON_TICKS), [1.0; CLASSES]);
    }
}
