//! Moving pages between the program and the store.
//!
//! A worker has its own lanes, buffers, shard and credit, and is driven by one thread at a time. Every
//! operation takes a [`Scope`], which stands for the address space's read lock. None waits for the store.

mod detach;
mod fetch;
mod install;
mod reads;
mod reclaim;
mod room;
mod sharing;
mod staging;

pub use reads::{FetchRequest, Urgency};
pub use reclaim::Reclaimed;

use crate::account::Credit;
use crate::kernel::{Kernel, Scope};
use crate::lanes::Lanes;
use crate::pager::Pager;
use farmem_pages::{PageTable, fit};
use farmem_policy::tuning::budget::STAGING_BATCHES;
use farmem_store::Completion;
use std::os::fd::RawFd;
use std::time::Duration;

/// What a worker takes besides its frames: vectors, read-ahead state and a thread's stack.
const FIXED_BYTES: isize = 64 << 10;

/// Brings pages in and evicts them.
pub struct Worker {
    pager: &'static Pager,
    /// Its name in a claim.
    number: u16,
    shard: u16,
    room: room::Room,
    credit: Credit,
    pub(crate) lanes: Lanes,
    staging: staging::Staging,
    reads: reads::Reads,
    pub(crate) installs: install::Installs,
    eviction: reclaim::Eviction,
}

impl Worker {
    /// The `rank`th of its kind, whose batches are at most `most_batch_pages`.
    pub(crate) fn new(
        pager: &'static Pager,
        number: u16,
        rank: usize,
        lanes: Lanes,
        kernel: &dyn Kernel,
        most_batch_pages: usize,
    ) -> farmem_sys::Result<Self> {
        let staging = staging::Staging::new(most_batch_pages * STAGING_BATCHES, kernel)?;
        pager.note_worker();
        pager.charge(FIXED_BYTES);
        let (shard, room) =
            (fit(rank % pager.ledger.residents.shards().len()), room::Room::new(most_batch_pages));
        let (credit, reads, installs, eviction) = Default::default();
        Ok(Self { pager, number, shard, room, credit, lanes, staging, reads, installs, eviction })
    }

    /// The pager that it works for.
    pub fn pager(&self) -> &'static Pager {
        self.pager
    }

    /// The state of each page.
    pub fn table(&self) -> &'static PageTable {
        self.pager.table()
    }

    /// Sends what is queued and finishes what has completed. Says whether anything did.
    pub fn poll(&mut self, scope: Scope<'_>) -> bool {
        self.poll_lanes(scope, false)
    }

    /// Like `poll`, and also gives idle lanes their turn for upkeep.
    pub(crate) fn poll_all(&mut self, scope: Scope<'_>) -> bool {
        self.poll_lanes(scope, true)
    }

    fn poll_lanes(&mut self, scope: Scope<'_>, all: bool) -> bool {
        let mut completions = std::mem::take(&mut self.reads.completions);
        self.lanes
            .poll(all, &mut completions)
            .unwrap_or_else(|error| self.pager.config.observer.lost(&error));
        let progressed = !completions.is_empty();
        for Completion { tag, result } in completions.drain(..) {
            match reclaim::Write::from_tag(tag) {
                Some(write) => self.finish_write(&write, result),
                None => self.finish_read(scope, fit(tag), result),
            }
        }
        self.reads.completions = completions;
        progressed
    }

    /// Lists what to sleep on, and gives the longest sleep.
    pub fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        self.lanes.arm(watch)
    }
}
