//! The tiers as a [`Store`], and across `fork`.

#![forbid(unsafe_code)]

use super::lane::TieredLane;
use super::location::Location;
use super::log::Log;
use super::{RAM, Shared, Tiers, lock};
use crate::{Connection, Heir, Lane, LaneKind, PAGE_BYTES, Result, ServerHealth, Slot, Store};
use crate::{PoolReport, TierUsage, Usage};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

struct TieredStore {
    shared: Arc<Shared>,
    lower: Vec<Arc<dyn Store>>,
    has_steward: Arc<AtomicBool>,
}

/// Puts RAM in front of at most two new, empty stores, the nearer first.
pub(crate) fn connect(tiers: &Tiers, lower: Vec<Connection>) -> Connection {
    assert!(lower.len() <= 2, "a location has room for three tiers");
    assemble(Arc::new(Shared::new(tiers, lower.len())), lower)
}

pub(super) fn assemble(shared: Arc<Shared>, lower: Vec<Connection>) -> Connection {
    let (lower, lanes) = lower.into_iter().map(|it| (it.store, it.lane)).unzip();
    let has_steward = Arc::default();
    let lane = TieredLane::new(shared.clone(), lanes, &has_steward, LaneKind::Bulk);
    Connection { store: Arc::new(TieredStore { shared, lower, has_steward }), lane }
}

impl Store for TieredStore {
    fn open_lane(&self, kind: LaneKind) -> Result<Box<dyn Lane>> {
        let lower = self.lower.iter().map(|store| store.open_lane(kind)).collect::<Result<_>>()?;
        Ok(TieredLane::new(self.shared.clone(), lower, &self.has_steward, kind))
    }

    // A demotion may be in flight. The child still has its records in RAM, and never reads its target.
    fn prepare_fork(&self) -> Result<Box<dyn Heir>> {
        self.shared.forks.fetch_add(1, SeqCst);
        let lower = self.lower.iter().map(|store| store.prepare_fork()).collect::<Result<_>>()?;
        Ok(Box::new(Child { shared: self.shared.clone(), lower }))
    }

    fn shares_cpus(&self) -> bool {
        self.lower.iter().any(|store| store.shares_cpus())
    }

    fn health(&self) -> Vec<ServerHealth> {
        self.lower.iter().flat_map(|store| store.health()).collect()
    }

    // The servers, if there are any, are the first tier below. Their stranded slabs are ours to move.
    fn refresh(&self) -> Option<PoolReport> {
        let mut report = self.lower.first()?.refresh()?;
        self.shared.is_draining.store(!report.stranded.is_empty(), SeqCst);
        if !report.stranded.is_empty() {
            // As after a fork, lanes stop appending to the segments that they have.
            self.shared.forks.fetch_add(1, SeqCst);
        }
        *lock(&self.shared.stranded) = report.stranded.drain(..).rev().map(|slab| slab.0).collect();
        Some(report)
    }

    fn is_moving_slabs(&self) -> bool {
        self.shared.is_draining.load(Relaxed) || self.lower.iter().any(|it| it.is_moving_slabs())
    }

    fn local_bytes(&self) -> usize {
        self.shared.local_bytes() + self.lower.iter().map(|it| it.local_bytes()).sum::<usize>()
    }

    fn set_allowance(&self, bytes: usize) {
        self.shared.share.set_allowance(bytes);
    }

    fn discard(&self, first: Slot, pages: u32) {
        (0..pages).for_each(|at| self.shared.replace(Slot(first.0 + at), Location::Empty));
    }

    fn usage(&self) -> Usage {
        let shared = &*self.shared;
        let page_bytes = |pages: usize| (pages * PAGE_BYTES) as u64;
        let compressed = TierUsage {
            page_bytes: page_bytes(shared.logs[RAM].pages() + shared.word_pages.load(Relaxed)),
            held_bytes: shared.ram.bytes() as u64,
            written_bytes: shared.share.written_bytes.load(Relaxed),
            read_bytes: shared.share.read_bytes.load(Relaxed),
        };
        let compressed = if shared.share.keeps_in_ram { compressed } else { TierUsage::default() };
        let mut usage = Usage { compressed, ..Usage::default() };
        for (log, store) in shared.logs[RAM + 1..].iter().zip(&self.lower) {
            // One pool may have both kinds, and then its pages are taken to be spread like its slabs.
            let Usage { servers, disk, .. } = store.usage();
            let slabs = u128::from(servers.held_bytes + disk.held_bytes).max(1);
            for (sum, part) in [(&mut usage.servers, servers), (&mut usage.disk, disk)] {
                let pages =
                    u128::from(page_bytes(log.pages())) * u128::from(part.held_bytes) / slabs;
                sum.page_bytes += u64::try_from(pages).unwrap_or(u64::MAX);
                sum.held_bytes += part.held_bytes;
                sum.written_bytes += part.written_bytes;
                sum.read_bytes += part.read_bytes;
            }
        }
        usage
    }
}

struct Child {
    shared: Arc<Shared>,
    lower: Vec<Box<dyn Heir>>,
}

impl Heir for Child {
    fn inherit(self: Box<Self>) -> Result<Connection> {
        let Self { shared, lower } = *self;
        let lower = lower.into_iter().map(Heir::inherit).collect::<Result<_>>()?;
        shared.logs.iter().for_each(Log::descend);
        shared.buffer_bytes.store(0, Relaxed);
        shared.share.written_bytes.store(0, Relaxed);
        shared.share.read_bytes.store(0, Relaxed);
        Ok(assemble(shared, lower))
    }
}
