//! Which server gets the next copy.

#![forbid(unsafe_code)]

use super::Pool;
use super::channel::{Event, Outcome, Owner};
use super::slab::{Copies, Copy, State};
use super::wires::Wires;
use crate::link::{Command, Status, Verb};
use std::sync::atomic::Ordering::SeqCst;

/// A search for room for the copies of one slab, one server at a time.
#[derive(Default)]
pub(super) struct Search {
    tried: Vec<usize>,
    /// The servers that had no room.
    pub full: Vec<usize>,
}

impl Search {
    /// A search that leaves out the servers that are known to be `full`.
    pub fn past(full: &[usize]) -> Self {
        Self { tried: full.to_vec(), full: Vec::new() }
    }

    /// The best server left for a copy to stand beside `others`.
    ///
    /// Each server's share of the copies follows its free capacity, and a disk comes after all RAM.
    pub fn best(&self, pool: &Pool, wires: &Wires, others: Copies) -> Option<usize> {
        let is_candidate = |&index: &usize| {
            let is_it = |other: usize| pool.servers[other].is_same(&pool.servers[index]);
            is_open(pool, wires, index)
                && !self.tried.contains(&index)
                && !others.iter().map(Copy::server).any(is_it)
        };
        let rank = |&index: &usize| {
            let server = &pool.servers[index];
            let (held, free) = (server.slabs.load(SeqCst), server.vitals().free_slabs);
            let load = ((2 * u64::from(held) + 1) << 32).checked_div(free.into());
            (server.damaged.load(SeqCst), server.is_disk(), load.unwrap_or(u64::MAX))
        };
        (0..pool.servers.len()).filter(is_candidate).min_by_key(rank)
    }

    #[must_use]
    pub fn ask(mut self, pool: &Pool, wires: &mut Wires, owner: Owner, server: usize) -> Self {
        self.tried.push(server);
        wires.send(pool, owner, server, Command::plain(Verb::Allocate, pool.next_serial()));
        self
    }

    /// The copy that an answer brings, and its place.
    pub fn answer(
        &mut self,
        pool: &Pool,
        wires: &mut Wires,
        event: &Event,
        state: State,
    ) -> Option<(Copy, u64)> {
        let copy = Copy::new(event.command.handle, event.server, state);
        match event.outcome {
            Outcome::Answered(Status::Allocated(place)) => return Some((copy, place)),
            Outcome::Answered(_) if pool.servers[event.server].is_leaving() => {}
            Outcome::Answered(_) => self.full.push(event.server),
            Outcome::Returned(_) => wires.release(pool, copy, 0),
        }
        None
    }
}

/// Whether a server takes new copies, room permitting.
pub(super) fn is_open(pool: &Pool, wires: &Wires, server: usize) -> bool {
    let is_staying = !pool.servers[server].is_leaving() && !pool.servers[server].is_closed();
    is_staying && !wires.avoids(pool, server)
}

/// How many different servers answer.
pub(super) fn count_up(pool: &Pool) -> usize {
    let up = || pool.servers.iter().filter(|server| server.is_up());
    up().enumerate().filter(|(at, it)| !up().take(*at).any(|earlier| earlier.is_same(it))).count()
}
