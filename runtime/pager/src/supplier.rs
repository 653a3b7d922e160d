//! Getting slabs ahead of need, giving empty ones back, and following changes to the servers.
//!
//! Each can wait for a server, for seconds if it is frozen. So they are done here, on a thread and a
//! lane that no fault depends on, and without the address space's lock.

use crate::gate::Pass;
use crate::locks::lock;
use crate::pager::Pager;
use farmem_policy::tuning::faults::IDLE_AFTER;
use farmem_policy::tuning::slots::FULL_RETRY;
use farmem_settings::stats::Counter;
use farmem_settings::status::PoolStatus;
use farmem_store::{Lane, LaneKind, SLAB_SLOTS};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// The least time between looks at the servers.
const REFRESH_PERIOD: Duration = Duration::from_millis(20);

/// Keeps a pager's workers in slots.
pub struct Supplier {
    pager: &'static Pager,
    /// Opened at the first need.
    lane: Option<Box<dyn Lane>>,
    /// When the store last said that it was full.
    refused_at: Option<Instant>,
    /// The count of evicted pages, and when it was last seen to change.
    evicted: Option<(u64, Instant)>,
    refreshed_at: Option<Instant>,
}

impl Supplier {
    /// It has yet to open its lane.
    pub fn new(pager: &'static Pager) -> Self {
        Self { pager, lane: None, refused_at: None, evicted: None, refreshed_at: None }
    }

    fn lane(&mut self) -> &mut dyn Lane {
        let Pager { store, config, .. } = self.pager;
        let open = || {
            store.open_lane(LaneKind::Demand).unwrap_or_else(|error| config.observer.lost(&error))
        };
        &mut **self.lane.get_or_insert_with(open)
    }

    /// Gets or releases one slab, if that is due. Gives how long it may be left before the next step.
    pub fn step(&mut self, _: &Pass<'_>, now: Instant) -> Duration {
        let pager = self.pager;
        let slots = &pager.ledger.slots;
        slots.thaw();
        if self.refreshed_at.is_none_or(|at| now - at >= REFRESH_PERIOD) {
            self.refreshed_at = Some(now);
            self.refresh();
        }
        let keep = if self.is_idle(now) { 0 } else { pager.ready_slots() + SLAB_SLOTS as usize };
        if let Some(id) = slots.withdraw_empty(keep) {
            self.lane().release(id);
            slots.retire_id(id);
            self.refused_at = None;
            pager.supply.is_full.store(false, SeqCst);
            self.poll();
            return Duration::ZERO;
        }
        let may_ask = self.refused_at.is_none_or(|at| now - at > FULL_RETRY);
        if may_ask
            && pager.supply.wanted.swap(false, SeqCst)
            && !slots.has_free(pager.ready_slots())
        {
            // The first touch of an embedded slab costs more than evicting the pages that fill it.
            pager.store.stock_up().into_iter().for_each(|slab| slab.populate());
            self.refused_at = (!pager.add_slab(self.lane())).then_some(now);
            pager.supply.wanted.store(true, SeqCst);
            return Duration::ZERO;
        }
        let is_unsettled = pager.is_moving_slabs() || pager.config.status.pool().draining_slabs > 0;
        self.poll().min(if is_unsettled { REFRESH_PERIOD } else { Duration::MAX })
    }

    /// Has the store follow the job's servers.
    fn refresh(&self) {
        let report = self.pager.store.refresh().unwrap_or_default();
        self.pager.ledger.slots.mark_leaving(&report.stranded);
        *lock(&self.pager.supply.report) = report;
        self.pager.show_servers();
    }

    fn poll(&mut self) -> Duration {
        let Some(lane) = &mut self.lane else { return Duration::MAX };
        lane.poll(&mut Vec::new()).unwrap_or_else(|error| self.pager.config.observer.lost(&error));
        lane.arm(&mut Vec::new())
    }

    fn is_idle(&mut self, now: Instant) -> bool {
        let count = self.pager.config.status[Counter::PagesEvicted].load(Relaxed);
        if self.pager.supply.wanted.load(SeqCst)
            || self.evicted.is_none_or(|(before, _)| before != count)
        {
            self.evicted = Some((count, now));
        }
        self.evicted.is_some_and(|(_, since)| now - since > IDLE_AFTER)
    }
}

impl Pager {
    /// Puts the servers in the status block. The first handler does so too, since the supplier may
    /// be waiting for the very server that is down.
    pub(crate) fn show_servers(&self) {
        let Ok(report) = self.supply.report.try_lock() else { return };
        let (servers, mut pool) = (self.store.health(), PoolStatus::default());
        (pool.generation, pool.replicas) = (report.generation, report.replicas);
        (pool.short_slabs, pool.draining_slabs) = (report.short_slabs, report.draining_slabs);
        pool.copied_slabs = report.copied_slabs;
        let draining =
            (0..u32::BITS).zip(&servers).filter(|(_, it)| report.draining.contains(&it.url));
        pool.draining_servers = draining.map(|(bit, _)| 1 << bit).sum();
        self.config.status.set_servers(servers.iter().map(|it| (it.url.as_str(), it.up, it.slabs)));
        self.config.status.set_pool(&pool);
    }
}
