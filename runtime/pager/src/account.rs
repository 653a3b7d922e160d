//! The room in the budget, which workers draw before they bring pages in.
//!
//! Every page that is resident or being read has been drawn, and so has each worker's unspent
//! [`Credit`]. Nothing is drawn beyond the limit, so however many workers there are, they stay
//! within it together.

use super::{AtomicIsize, Ordering::Relaxed};

/// Pages that one worker has drawn and not spent. It is negative if more were spent than drawn.
#[derive(Default)]
#[must_use = "credit goes back to its account"]
pub struct Credit(isize);

impl Credit {
    pub fn pages(&self) -> usize {
        self.0.max(0).cast_unsigned()
    }

    pub fn spend(&mut self, pages: usize) {
        self.0 -= pages.cast_signed();
    }

    pub fn refund(&mut self, pages: usize) {
        self.0 += pages.cast_signed();
    }
}

/// The pages that have been drawn. The count guards no data, so every ordering is relaxed.
#[repr(align(64))]
pub struct Account(AtomicIsize);

impl Account {
    pub fn new(drawn_pages: usize) -> Self {
        Self(AtomicIsize::new(drawn_pages.cast_signed()))
    }

    pub fn drawn_pages(&self) -> usize {
        self.0.load(Relaxed).max(0).cast_unsigned()
    }

    /// Raises `credit` towards `wanted_pages`, as far as `limit_pages` allows.
    pub fn draw(&self, credit: &mut Credit, wanted_pages: usize, limit_pages: usize) {
        let short = wanted_pages.cast_signed() - credit.0;
        let grant = |drawn| short.min(limit_pages.cast_signed() - drawn);
        let more = |drawn| (grant(drawn) > 0).then(|| drawn + grant(drawn));
        if let Ok(before) = self.0.fetch_update(Relaxed, Relaxed, more) {
            credit.0 += grant(before);
        }
    }

    /// Takes back what is unspent, or records what was overspent.
    pub fn balance(&self, credit: &mut Credit) {
        if credit.0 != 0 {
            self.0.fetch_sub(std::mem::take(&mut credit.0), Relaxed);
        }
    }
}
