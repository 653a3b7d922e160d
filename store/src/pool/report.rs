//! What operators are told of a pool: which servers drain, and whether every page has its copies.

#![forbid(unsafe_code)]

use super::Pool;
use super::slab::{Copy, State};
use crate::{PoolReport, SlabId};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Between counts of the copies, while some may be missing.
const COUNT_PERIOD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Reporter {
    /// The generation of the job's list that the servers were last brought in line with.
    followed: u64,
    /// Each server's count of answered heartbeats then. Empty once all have been heard from since.
    renewals: Vec<u64>,
    /// When the copies were last counted, and the pool's count of changes then.
    counted: Option<(Duration, u64)>,
    report: PoolReport,
}

impl Reporter {
    /// Follows the job's list, which may wait for a server, and gives the state of the pool.
    pub fn refresh(&mut self, pool: &Pool) -> PoolReport {
        if let Some(source) = &pool.source
            && let generation = source.generation()
            && generation != std::mem::replace(&mut self.followed, generation)
        {
            pool.follow(source);
            self.renewals =
                pool.servers.iter().map(|server| server.renewals.load(SeqCst)).collect();
            pool.servers.iter().for_each(|server| server.wants_ping.store(true, SeqCst));
        }
        // A report that answers a question must not rest on what was known before it.
        let mut asked = pool.servers.iter().zip(&self.renewals);
        let is_answer = self.report.generation != self.followed
            && asked.all(|(server, &before)| {
                server.renewals.load(SeqCst) > before || server.is_retired() || server.is_doubted()
            });
        let (now, changes) = (pool.world.now(), pool.changes().load(SeqCst));
        let is_calm = self.report.short_slabs == 0
            && pool.servers.iter().all(|it| it.slabs.load(SeqCst) == 0 || it.is_sound())
            && !pool.is_short.load(SeqCst);
        let is_due = |(at, seen)| now >= at + COUNT_PERIOD && !(is_calm && seen == changes);
        if is_answer || self.counted.is_none_or(is_due) {
            self.counted = Some((now, changes));
            self.report.short_slabs = count_short(pool);
        }
        let leaving = || pool.servers.iter().filter(|it| it.is_leaving() && !it.is_retired());
        self.report = PoolReport {
            generation: if is_answer { self.followed } else { self.report.generation },
            replicas: pool.replicas.try_into().unwrap_or(u32::MAX),
            short_slabs: self.report.short_slabs,
            draining_slabs: leaving().map(|server| server.slabs.load(SeqCst)).sum(),
            copied_slabs: pool.copied_slabs.load(SeqCst),
            draining: leaving().map(|server| server.name().into()).collect(),
            stranded: stranded(pool),
        };
        self.report.clone()
    }
}

/// The slabs with too few good copies on servers that answer and stay.
fn count_short(pool: &Pool) -> u32 {
    let is_good = |copy: Copy| copy.is(State::Ready) && pool.servers[copy.server()].is_sound();
    let slabs = (0..pool.slabs.end()).filter_map(|id| pool.slabs.held(SlabId(id)));
    let short = slabs.filter(|(slab, _)| pool.copies(slab).retain(is_good).count() < pool.replicas);
    short.map(|_| 1).sum()
}

fn stranded(pool: &Pool) -> Vec<SlabId> {
    let is_draining = pool.servers.iter().any(|it| it.is_leaving() && it.slabs.load(SeqCst) > 0);
    let ids = (0..if is_draining { pool.slabs.end() } else { 0 }).map(SlabId);
    ids.filter(|&id| pool.slabs.held(id).is_some_and(|(slab, _)| slab.stranded.load(SeqCst)))
        .collect()
}
