//! The allowance of a member that has a pager. Any thread of farmem's may call these methods.

use crate::tuning::*;
use crate::{Member, history, signed, unsigned};
use std::sync::atomic::Ordering::Relaxed;

/// What a pager says of itself. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// All that counts against the allowance.
    pub held: u64,
    /// Local pages that do not count against it, because they cannot leave.
    pub unevictable: u64,
    /// Local pages that do not count against it, because a fork shares them and a write would trap.
    pub shared: u64,
    /// The pages that are far.
    pub far: crate::Places,
    /// The RAM that compressed pages take.
    pub compressed_ram: u64,
    /// Whether the store takes no more pages.
    pub is_store_full: bool,
    /// The faults so far.
    pub faults: u64,
    /// The time that the program has waited for them.
    pub stalled_us: u64,
}

impl Member {
    /// Turns the claim into an allowance. The pager holds what the process has touched.
    pub fn start_paging(&self) {
        let slot = self.slot;
        slot.held.set(slot.allowance.get());
        slot.allowance.raise(FLOOR_BYTES);
        slot.heartbeat_ms.set_to_now();
        slot.unmeasured.add(OTHER_BYTES);
        slot.is_paging.set(true);
        self.job.history().pagers_started.add(1);
    }

    /// All that the process may hold now.
    pub fn allowance_bytes(&self) -> u64 {
        unsigned(self.slot.allowance.get().max(FLOOR_BYTES))
    }

    /// Tries to raise the allowance by at least `bytes`. Waits briefly if that needs no eviction.
    pub fn request(&self, bytes: u64) -> bool {
        let (header, slot, bytes) = (self.job.header(), self.slot, signed(bytes));
        let (allowance, step) = (slot.allowance.get(), step_bytes(header.limit.get()).max(bytes));
        // On a busy machine the balancer may get no CPU, and nothing must grow unmeasured.
        if header.measured_ms.age_ms() > header.period_ms.get() + QUIET_PERIOD_MS {
            crate::round::run(self.job, -1, &mut crate::limits::Limits::default());
        }
        let permitted = slot.ceiling.get() - allowance;
        if [step, bytes].into_iter().any(|more| more <= permitted && self.take(more)) {
            return true;
        }
        let fits = || header.short_ms.age_ms() > SILENCE_MS;
        if fits() && self.take_soon(bytes, fits) {
            return true;
        }
        self.want((allowance / 8).max(2 * step));
        false
    }

    /// Takes note of what the pager holds.
    pub fn report(&self, report: &Report) {
        let (slot, history) = (self.slot, self.job.history());
        // A pager that watches nothing yet knows nothing of the process.
        if !self.is_paging() {
            return;
        }
        slot.held.set(signed(report.held));
        slot.former_allowance.set(0);
        slot.shared.set(signed(report.shared));
        slot.unevictable.set(signed(report.unevictable));
        slot.is_store_full.set(report.is_store_full);
        slot.compressed_ram.set(signed(report.compressed_ram));
        slot.far.iter().zip(report.far.to_array()).for_each(|(far, bytes)| far.set(signed(bytes)));
        // A short process may be gone before the job is next measured.
        history.peak_far.iter().zip(&slot.far).for_each(|(peak, far)| peak.raise(far.get()));
        let news = |index: usize, total: u64| {
            signed(total.saturating_sub(self.reported[index].fetch_max(total, Relaxed)))
        };
        let (faults, waited_us) = (news(0, report.faults), news(1, report.stalled_us));
        if faults > 0 || waited_us > 0 {
            history.faults.add(faults);
            history.waited_us.add(waited_us);
            slot.stalled_at_ms.set_to_now();
        }
    }

    /// Now and then, measures what the process has beside the pager's `counted_bytes`. It asks for
    /// those twice, since other threads page meanwhile.
    pub fn measure_rest(&self, counted_bytes: impl Fn() -> u64) {
        if self.is_paging() && self.slot.other_ms.age_ms() >= 2 * QUIET_PERIOD_MS {
            self.slot.other_ms.set_to_now();
            let (before, all) = (counted_bytes(), crate::processes::anonymous_bytes("self"));
            let counted = signed(before.max(counted_bytes()));
            self.slot.other.set(all.map_or(0, |all| (all - counted).max(0)));
        }
    }

    /// What a store takes for its buffers before the first pages of so many bytes have left. A pager
    /// keeps that much of its allowance free, or evicting would begin by overrunning it.
    pub fn eviction_reserve_bytes(&self) -> u64 {
        unsigned(eviction_reserve_bytes(self.slot.allowance.get()))
    }

    /// Notes `count` misses that `extra_bytes` more for this process would have prevented.
    pub fn report_misses(&self, extra_bytes: u64, count: u64) {
        history::record_misses(self.job, signed(extra_bytes), signed(count));
    }

    /// Takes `bytes` out of the allowance, because a fork has made that much of what is held shared.
    pub fn note_shared(&self, bytes: u64) {
        let (slot, bytes) = (self.slot, signed(bytes));
        slot.former_allowance.raise(slot.allowance.get());
        slot.held.add(-bytes.min(slot.held.get()));
        slot.shared.add(bytes);
        slot.unmeasured.add(bytes);
        slot.allowance.lower((slot.allowance.get() - bytes).max(FLOOR_BYTES));
        slot.former_allowance.set(0);
        self.job.wake_balancer();
    }

    /// Puts `bytes` back, because pages that were shared have turned out to be this process's own.
    pub fn note_unshared(&self, bytes: u64) {
        let (slot, bytes) = (self.slot, signed(bytes));
        slot.shared.add(-bytes.min(slot.shared.get()));
        slot.held.add(bytes);
        slot.allowance.add(bytes);
        slot.ceiling.add(bytes);
        self.job.wake_balancer();
    }

    /// How many of the pages that a fork shares may stay local.
    pub fn shared_allowance_bytes(&self) -> u64 {
        unsigned(self.slot.shared_allowance.get())
    }

    /// Whether no relative that could share a page is left.
    pub fn is_alone(&self) -> bool {
        let is_relative = |slot: &&crate::layout::Slot| slot.family.get() == self.slot.family.get();
        self.job.members().filter(is_relative).count() <= 1
    }
}
