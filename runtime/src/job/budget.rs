//! The pager's budget: the lower of `--local` and the job's allowance.

use super::member;
use crate::fit;
use crate::statistics::Statistics;
use farmem_job::{Member, Report};
use farmem_pager::{Budget, Pager, Usage};
use farmem_settings::stats::Counter;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// The budget of a process that found no slot in its job's account.
const WITHOUT_SLOT_BYTES: usize = 4 << 20;

pub struct JobBudget {
    local: &'static Statistics,
    member: Option<&'static Member>,
    most_bytes: usize,
    pager: OnceLock<&'static Pager>,
    /// The fetched pages that the job has been told of.
    fetched: AtomicU64,
    /// What was far at the fork, and is the parent's to report while that lives.
    inherited_far_bytes: AtomicUsize,
    /// What the store held at the last report.
    store_bytes: AtomicU64,
}

impl JobBudget {
    pub fn new(local: &'static Statistics) -> Self {
        let has_no_slot = member().is_none() && super::limit_bytes().is_some();
        let most_bytes = if has_no_slot { WITHOUT_SLOT_BYTES } else { usize::MAX };
        let (pager, fetched, inherited_far_bytes, store_bytes) = Default::default();
        Self {
            local,
            member: member(),
            most_bytes,
            pager,
            fetched,
            inherited_far_bytes,
            store_bytes,
        }
    }

    /// Gives it the pager that it is the budget of.
    pub fn serve(&self, pager: &'static Pager) {
        self.pager.get_or_init(|| pager);
        let usage = pager.usage();
        self.inherited_far_bytes
            .store(usage.far_bytes.saturating_sub(usage.duplicate_bytes), Relaxed);
    }

    /// The part of the allowance that is kept for buffers which the store has yet to take.
    fn reserve_bytes(&self, member: &Member) -> u64 {
        member.eviction_reserve_bytes().saturating_sub(self.store_bytes.load(Relaxed))
    }

    fn job_bytes(&self, member: &Member) -> u64 {
        member.allowance_bytes().saturating_sub(self.reserve_bytes(member))
    }

    fn report_to(&self, member: &Member, pager: &Pager, usage: &Usage) {
        let (tiers, mut report) = (pager.store.usage(), Report::default());
        self.store_bytes.store(pager.store.local_bytes() as u64, Relaxed);
        report.held = usage.held_bytes as u64 + self.reserve_bytes(member);
        report.unevictable = usage.unevictable_bytes as u64;
        report.shared = usage.shared_bytes as u64;
        report.is_store_full = usage.store_is_full;
        report.faults = usage.faults;
        report.stalled_us = usage.stalled_ns / 1000;
        report.compressed_ram = tiers.compressed.held_bytes;

        // The store does not know which of its pages are local too, so each tier loses the same share.
        let inherited = if member.is_alone() { 0 } else { self.inherited_far_bytes.load(Relaxed) };
        let far = usage.far_bytes.saturating_sub(usage.duplicate_bytes + inherited) as u64;
        let [compressed, servers, disk] =
            [tiers.compressed, tiers.servers, tiers.disk].map(|it| it.page_bytes);
        let stored = u128::from(compressed + servers + disk);
        let share = |bytes| (u128::from(bytes) * u128::from(far)).checked_div(stored).map(fit);
        report.far.compressed = share(compressed).unwrap_or(0);
        report.far.servers = if pager.config.embedded { far } else { share(servers).unwrap_or(0) };
        report.far.disk = share(disk).unwrap_or(0);
        member.report(&report);
        member.measure_rest(|| {
            let usage = pager.usage();
            (usage.held_bytes + usage.shared_bytes + usage.unevictable_bytes) as u64
        });

        let fetched = self.local.status[Counter::PagesFetched].load(Relaxed);
        let misses = fetched.saturating_sub(self.fetched.fetch_max(fetched, Relaxed));
        if misses > 0 && usage.more_to_fit_bytes > 0 {
            member.report_misses(usage.more_to_halve_bytes as u64, misses.div_ceil(2));
            member.report_misses(usage.more_to_fit_bytes as u64, misses / 2);
        }
    }
}

impl Budget for JobBudget {
    fn allowance_bytes(&self) -> usize {
        let of_job = self.member.map_or(self.most_bytes, |member| fit(self.job_bytes(member)));
        of_job.min(self.local.allowance_bytes())
    }

    fn request(&self, bytes: usize) -> bool {
        self.member.is_some_and(|member| {
            self.job_bytes(member) < self.local.allowance_bytes() as u64
                && member.request(bytes as u64)
        })
    }

    fn report(&self, usage: &Usage) {
        self.local.report(usage);
        if let Some((member, pager)) = self.member.zip(self.pager.get()) {
            self.report_to(member, pager, usage);
        }
    }

    fn shared_allowance_bytes(&self) -> Option<usize> {
        self.member.filter(|member| !member.is_alone()).map(|it| fit(it.shared_allowance_bytes()))
    }

    fn note_unshared(&self, bytes: usize) {
        self.member.inspect(|member| member.note_unshared(bytes as u64));
    }
}
