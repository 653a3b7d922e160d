//! Deciding where running ahead pays.
//!
//! A *site* is an instruction that misses. Its account is credited with the stalls that its runs
//! save, and debited with their time and with the pages that they fetch in vain. A site in debt
//! does not run, and pays the debt off with a small share of each miss. So where runahead never
//! pays, it costs no more than that share. Each thread's [`Allowance`] bounds the same for all its
//! sites together, and for watching its faults at all.
//!
//! The kernel does not say which pages were used. So a random few of those fetched are *markers*,
//! which are mapped only when they trap. The share that do trap is the site's accuracy.

use crate::branches::hash;
use std::sync::{Mutex, PoisonError};

const SITES: usize = 1024;
/// What a trap costs beside the read: two context switches and the kernel's fault path.
const TRAP_NS: i64 = 6000;
/// What the machine spends on a page that is fetched in a batch, and on evicting another for it.
const PAGE_NS: i64 = 7000;
/// The percentage of its stalls that a site, and a thread, may spend on runs that do not pay.
const SITE_PERCENT: i64 = 4;
const THREAD_PERCENT: i64 = 2;
/// Pages that may be fetched in vain for each page that is needed.
const WASTE_SHARE: f32 = 0.09;
const MAX_SPARE_PAGES: f32 = 512.0;
/// Credit is capped at this many saved stalls, so that a site soon stops once its program changes.
const MAX_CREDIT_PAGES: i64 = 1024;
const SETTLED_MARKERS: u8 = 12;
const MIN_WINDOW_PAGES: u16 = 8;
const MAX_WINDOW_PAGES: u16 = 128;
/// No run is longer, since other threads' faults may be waiting for this handler.
pub const MAX_RUN_NS: i64 = 3_000_000;
/// Any run may take this long to find its first page, or [`GRACE_PAGES`] saved stalls.
const MIN_GRACE_NS: i64 = 150_000;
const GRACE_PAGES: i64 = 2;
/// Each run that finds nothing doubles that, up to so many times: an interpreter's next miss is far off,
/// and the first steps of a run, which fill its copy of memory, are its slowest.
const MAX_GRACE_DOUBLINGS: u8 = 2;
/// Read-ahead learns only from faults, and is cheaper where it works. So it gets this many misses to
/// itself, whenever runs have taken this many times as long as those will.
const HOLDOUT_MISSES: u16 = 48;
const HOLDOUT_SHARE: i64 = 24;
/// A thread's faults are watched once it has this much to spend.
const START_NS: i64 = 1_000_000;
/// A site may run in vain about this many times before it is paused, since first runs find the caches cold.
const TRIES: i64 = 5;
const MAX_ALLOWANCE_NS: i64 = 10_000_000;

/// What a miss costs on this store.
#[derive(Clone, Copy, Debug)]
pub struct Prices {
    /// The measured time of one read.
    pub latency_ns: i64,
}

impl Prices {
    fn stall_ns(self) -> i64 {
        TRAP_NS + PAGE_NS + self.latency_ns
    }

    /// What is gained when a page comes in a batch instead.
    fn saving_ns(self) -> i64 {
        TRAP_NS + self.latency_ns * 3 / 4
    }

    fn grace_ns(self) -> i64 {
        MIN_GRACE_NS.max(GRACE_PAGES * self.saving_ns())
    }
}

/// The bounds of one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The most pages to fetch.
    pub pages: u16,
    /// One page in this many should be a marker.
    pub marker_period: u16,
    /// The run may take this long,
    pub grace_ns: i64,
    /// and this much longer for each page that it finds.
    pub page_ns: i64,
    /// Whether runs are so quick that one at a marker, which repeats part of the last, still pays.
    pub stays_ahead: bool,
    /// Whether the run should start with the vector registers, which are dearer to get.
    pub needs_vectors: bool,
}

/// What came of a run.
#[derive(Clone, Copy, Debug)]
pub struct Result {
    /// The pages that it fetched.
    pub pages: u16,
    /// The time that it spent interpreting.
    pub spent_ns: i64,
    /// Whether it computed with a vector register that it had not been given.
    pub lacked_vectors: bool,
}

#[derive(Clone, Copy)]
struct Site {
    credit_ns: i64,
    /// Pages that may yet be fetched in vain.
    spare_pages: f32,
    window_pages: u16,
    /// Moving averages: of the markers that trapped, and of each run's pages, time and net gain.
    accuracy: f32,
    run_pages: f32,
    run_ns: f32,
    gain_ns: f32,
    markers: u8,
    grace_doublings: u8,
    /// Whether it has to pay off its debt before it runs again.
    paused: bool,
    needs_vectors: bool,
}

impl Site {
    const fn new() -> Self {
        Self {
            credit_ns: 0,
            spare_pages: 16.0,
            window_pages: 2 * MIN_WINDOW_PAGES,
            accuracy: 0.9,
            run_pages: 0.0,
            run_ns: 0.0,
            gain_ns: 0.0,
            markers: 0,
            grace_doublings: 0,
            paused: false,
            needs_vectors: false,
        }
    }

    fn pays(&self) -> bool {
        self.gain_ns > 0.0 && !self.paused
    }

    fn plan(&self, prices: Prices, most_pages: u16) -> Option<Plan> {
        let pages = self.window_pages.min(most_pages);
        let saving_ns = prices.saving_ns();
        // A run first retraces what the last one fetched and the program has not yet used.
        let retrace_ns = if self.pays() { self.run_ns as i64 / 2 } else { 0 };
        (!self.paused && self.spare_pages >= 0.0).then(|| Plan {
            pages,
            // A marker costs a trap and hides what its page points to, so a site that is known has few.
            marker_period: if self.markers >= SETTLED_MARKERS {
                pages.max(2 * MIN_WINDOW_PAGES)
            } else {
                (self.run_pages as u16).min(pages).max(MIN_WINDOW_PAGES)
            },
            grace_ns: (prices.grace_ns() << self.grace_doublings) + retrace_ns,
            page_ns: saving_ns * 3 / 4,
            stays_ahead: self.pays()
                && !self.needs_vectors
                && (self.run_ns as i64) < 4 * prices.latency_ns,
            needs_vectors: self.needs_vectors,
        })
    }
}

fn average(mean: &mut f32, sample: f32, weight: f32) {
    *mean += (sample - *mean) * weight;
}

/// The accounts of a process's sites. Each has a lock of its own, held for a few instructions.
pub struct Sites(Box<[Mutex<Site>]>);

impl Default for Sites {
    fn default() -> Self {
        Self((0..SITES).map(|_| Mutex::new(Site::new())).collect())
    }
}

impl Sites {
    /// Two sites may share an account. Both then run, or neither.
    fn with<T>(&self, address: u64, work: impl FnOnce(&mut Site) -> T) -> T {
        work(&mut self.0[hash(address, SITES)].lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Hears of a miss at `address`, and says whether and how to run ahead of it.
    pub fn missed(
        &self,
        address: u64,
        prices: Prices,
        allowance: &Allowance,
        most_pages: u16,
    ) -> Option<Plan> {
        self.with(address, |site| {
            if site.paused {
                site.credit_ns += prices.stall_ns() * SITE_PERCENT / 100;
                site.paused = site.credit_ns < 0;
            }
            site.spare_pages = MAX_SPARE_PAGES.min(site.spare_pages + WASTE_SHARE);
            site.plan(prices, most_pages).filter(|_| allowance.spare_pages >= 0.0)
        })
    }

    /// How to run again at a marker of the site, if that pays.
    pub fn at_marker(&self, address: u64, prices: Prices, most_pages: u16) -> Option<Plan> {
        self.with(address, |site| site.plan(prices, most_pages).filter(|plan| plan.stays_ahead))
    }

    /// Settles a run.
    pub fn ran(
        &self,
        address: u64,
        plan: &Plan,
        prices: Prices,
        allowance: &mut Allowance,
        result: Result,
    ) {
        let Result { pages, spent_ns, lacked_vectors } = result;
        let hidden_ns =
            if allowance.is_cpu_idle { spent_ns.min(prices.latency_ns * 3 / 4) } else { 0 };
        allowance.ran(spent_ns - hidden_ns, prices);
        self.with(address, |site| {
            // A site that finds little tries the other kind of registers.
            let finds_little = site.run_pages.max(pages.into()) < f32::from(MIN_WINDOW_PAGES)
                || site.accuracy < 0.5;
            let switches = if plan.needs_vectors { pages == 0 } else { lacked_vectors };
            if finds_little && switches {
                *site = Site {
                    needs_vectors: !plan.needs_vectors,
                    credit_ns: site.credit_ns,
                    spare_pages: site.spare_pages,
                    ..Site::new()
                };
            }
            let used = f32::from(pages) * site.accuracy;
            let wasted = f32::from(pages) - used;
            let saved_ns = (used * prices.saving_ns() as f32 - wasted * PAGE_NS as f32) as i64;
            let gain_ns = saved_ns - (spent_ns - hidden_ns);
            if pages == 0 && spent_ns >= plan.grace_ns && !site.pays() {
                site.grace_doublings = MAX_GRACE_DOUBLINGS.min(site.grace_doublings + 1);
            } else if pages > 0 && spent_ns / i64::from(pages) < prices.grace_ns() / 16 {
                site.grace_doublings = 0;
            }
            site.credit_ns = (site.credit_ns + gain_ns).min(MAX_CREDIT_PAGES * prices.saving_ns());
            site.spare_pages = MAX_SPARE_PAGES.min(site.spare_pages + used * WASTE_SHARE - wasted);
            site.paused = site.credit_ns < -TRIES * prices.grace_ns();
            average(&mut site.gain_ns, gain_ns as f32, 0.25);
            average(&mut site.run_pages, pages.into(), 0.25);
            average(&mut site.run_ns, spent_ns as f32, 0.25);
            allowance.add(gain_ns);
            allowance.add_pages(used * WASTE_SHARE);
        });
    }

    /// Hears that a marker of a run with this `plan` trapped, or that it was given up.
    pub fn sampled(&self, address: u64, plan: &Plan, used: bool, allowance: &mut Allowance) {
        if !used {
            allowance.add_pages(-f32::from(plan.marker_period));
        }
        self.with(address, |site| {
            site.markers = (site.markers + 1).min(32);
            average(&mut site.accuracy, u8::from(used).into(), 1.0 / f32::from(site.markers + 1));
            // The window holds steady where one marker in ten is wrong.
            let window = f32::from(site.window_pages);
            let step = if site.accuracy > 0.92 { 1.25 } else { 1.04 };
            let window = if used { (window * step).ceil() } else { window * 0.7 };
            site.window_pages = (window as u16).clamp(MIN_WINDOW_PAGES, MAX_WINDOW_PAGES);
        });
    }
}

/// What a thread may spend on having its faults watched, and on sites that have not yet paid.
#[derive(Clone, Copy, Debug, Default)]
pub struct Allowance {
    ns: i64,
    /// Pages that may yet be fetched in vain.
    spare_pages: f32,
    watching: bool,
    /// The time in runs since the last holdout, and the misses that are left of this one.
    run_ns: i64,
    holdout_misses: u16,
    is_cpu_idle: bool,
}

impl Allowance {
    fn add(&mut self, ns: i64) {
        self.ns = MAX_ALLOWANCE_NS.min(self.ns + ns);
    }

    fn add_pages(&mut self, pages: f32) {
        self.spare_pages = (4.0 * MAX_SPARE_PAGES).min(self.spare_pages + pages);
    }

    fn ran(&mut self, ns: i64, prices: Prices) {
        self.run_ns += ns;
        if self.run_ns > HOLDOUT_SHARE * i64::from(HOLDOUT_MISSES) * prices.stall_ns() {
            (self.run_ns, self.holdout_misses) = (0, HOLDOUT_MISSES);
        }
    }

    /// Notes whether the CPU would only wait for a read during the next run, which hides some of its time.
    pub fn set_cpu_idle(&mut self, is_idle: bool) {
        self.is_cpu_idle = is_idle;
    }

    /// Whether the thread's misses are left to read-ahead just now.
    pub fn is_held_out(&self) -> bool {
        self.holdout_misses > 0
    }

    /// Debits time that belongs to no site.
    pub fn spend(&mut self, ns: i64) {
        self.add(-ns);
    }

    /// Hears of a miss, and says whether the thread's faults should be watched.
    pub fn missed(&mut self, prices: Prices) -> bool {
        self.add(prices.stall_ns() * THREAD_PERCENT / 100);
        self.add_pages(WASTE_SHARE);
        self.holdout_misses = self.holdout_misses.saturating_sub(1);
        self.watching = self.ns > if self.watching { 0 } else { START_NS };
        self.watching
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WATCH_NS: i64 = 400;

    #[derive(Debug, Default)]
    struct Totals {
        ns: i64,
        fetched: u32,
    }

    /// Time and pages against no runahead, for a program whose runs take `page_ns` for each page
    /// that they find, and are right about `percent` of them. At zero they find nothing.
    fn simulate(latency_ns: i64, sites: u64, page_ns: i64, percent: u8) -> (f64, f64) {
        const NEEDED: u32 = 200_000;
        let (prices, accounts) = (Prices { latency_ns }, Sites::default());
        let (mut allowance, mut totals) = (Allowance::default(), Totals::default());
        let (mut rng, mut needed) = (fastrand::Rng::with_seed(1), 0);
        while needed < NEEDED {
            needed += 1;
            totals.fetched += 1;
            totals.ns += prices.stall_ns();
            if !allowance.missed(prices) {
                continue;
            }
            allowance.spend(WATCH_NS);
            totals.ns += WATCH_NS;
            let site = 0x1000 + 7 * rng.u64(..sites);
            let Some(plan) = accounts.missed(site, prices, &allowance, 128) else { continue };
            let mut pages = 0;
            let allowed_ns = |pages| plan.grace_ns + plan.page_ns * i64::from(pages);
            while percent > 0
                && pages < plan.pages
                && page_ns * i64::from(pages + 1) <= allowed_ns(pages)
            {
                pages += 1;
                let used = rng.u8(..100) < percent;
                needed += u32::from(used);
                if rng.u16(..plan.marker_period) == 0 {
                    accounts.sampled(site, &plan, used, &mut allowance);
                }
            }
            let spent_ns =
                if pages == plan.pages { page_ns * i64::from(pages) } else { allowed_ns(pages) };
            accounts.ran(
                site,
                &plan,
                prices,
                &mut allowance,
                Result { pages, spent_ns, lacked_vectors: false },
            );
            totals.fetched += u32::from(pages);
            totals.ns += spent_ns + PAGE_NS * i64::from(pages);
        }
        let plain_ns = f64::from(needed) * prices.stall_ns() as f64;
        (totals.ns as f64 / plain_ns, f64::from(totals.fetched) / f64::from(needed))
    }

    #[test]
    fn a_site_that_pays_keeps_running() {
        assert!(simulate(200_000, 1, 500, 100).0 < 0.05);
        assert!(simulate(200_000, 20, 30_000, 97).0 < 0.3);
        assert!(simulate(0, 1, 500, 100).0 < 0.8);
    }

    #[test]
    fn no_mix_of_stores_and_sites_loses_much_time_or_many_pages() {
        for latency_ns in [0, 15_000, 200_000] {
            for sites in [1, 3000] {
                for page_ns in [500, 30_000, 1_000_000] {
                    for percent in [0, 5, 50, 80, 100] {
                        let (time, pages) = simulate(latency_ns, sites, page_ns, percent);
                        let case =
                            format!("{latency_ns} ns, {sites} sites, {page_ns} ns, {percent}%");
                        assert!(time < 1.05 && pages < 1.15, "{case}: {time}, {pages}");
                    }
                }
            }
        }
    }
}
