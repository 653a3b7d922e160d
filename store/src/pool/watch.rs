//! The steward's watch over the servers: heartbeats, messages, and parting from those that leave.
//!
//! A server that leaves is *closed* once it holds no copy, and then told goodbye. That frees whatever
//! the session still has there unknown to the pool, such as a slab whose release a fork overtook.

#![forbid(unsafe_code)]

use super::Pool;
use super::channel::Owner;
use super::server::{Listing, Server};
use super::slab::State;
use super::wires::Wires;
use crate::SlabId;
use crate::link::{Command, Verb};
use std::sync::atomic::Ordering::SeqCst;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Standing {
    up: bool,
    leaving: bool,
    damaged: bool,
    epoch: u64,
    /// The process that has the session, or zero.
    identity: u64,
}

#[derive(Default)]
struct Record {
    standing: Standing,
    /// Whether the user has been told that it is away.
    is_missed: bool,
    /// The epoch of the session that is being told goodbye.
    parting: Option<u64>,
    /// Whether its present lag has been answered with a ping.
    is_probed: bool,
}

pub(super) struct Watch {
    records: Vec<Record>,
    /// Whether the user has been told of trouble that rebuilding mends.
    pub has_warned: bool,
}

impl Watch {
    pub fn new(pool: &Pool) -> Self {
        let record = |server: &Server| Record {
            standing: standing(server),
            is_missed: !server.is_up(),
            ..Record::default()
        };
        Self { records: pool.servers.iter().map(record).collect(), has_warned: false }
    }

    pub fn poll(&mut self, pool: &Pool, wires: &mut Wires) {
        self.records.resize_with(pool.servers.len(), Record::default);
        for (index, (server, record)) in pool.servers.iter().zip(&mut self.records).enumerate() {
            if server.is_retired() {
                *record = Record::default();
                continue;
            }
            record.ping(pool, wires, index);
            let now = standing(server);
            let before = std::mem::replace(&mut record.standing, now);
            if now != before {
                pool.note_change();
                self.has_warned |= record.announce(pool, wires, index, before);
            }
            if now.leaving || server.is_closed() || server.listing() != Listing::Listed {
                record.part(pool, wires, index);
            }
        }
    }

    /// Takes the answer to a goodbye, or the lack of one.
    pub fn note_goodbye(&mut self, pool: &Pool, server: usize) {
        self.records[server].parting.take().inspect(|&epoch| pool.lose_session(server, epoch));
    }
}

impl Record {
    fn ping(&mut self, pool: &Pool, wires: &mut Wires, index: usize) {
        let (server, now) = (&pool.servers[index], wires.now);
        let channel = wires.channel(pool, index);
        channel.is_steward = true;
        let is_due = channel.renewed_at.is_none_or(|at| now >= at + pool.timing.heartbeat());
        // The lane that found it slow may not be polled again, and then would never see it recover.
        let is_new_lag =
            !std::mem::replace(&mut self.is_probed, server.lag.is_slow()) && self.is_probed;
        if (is_due || is_new_lag || server.wants_ping.load(SeqCst)) && !channel.is_renewing() {
            server.wants_ping.store(false, SeqCst);
            if is_due {
                channel.renewed_at = Some(now);
                server.lag.forget_some();
            }
            wires.send(pool, Owner::Nobody, index, Command::plain(Verb::Renew, 0));
        }
    }

    /// Tells the user what has changed. Says whether that was trouble.
    fn announce(&mut self, pool: &Pool, wires: &mut Wires, index: usize, before: Standing) -> bool {
        let (server, now) = (&pool.servers[index], self.standing);
        let (name, is_empty) = (server.name(), server.slabs.load(SeqCst) == 0);
        let has_moved = before.identity != 0 && now.identity != before.identity;
        let is_doubted = has_moved && now.epoch == before.epoch && pool.replicas > 1;
        if is_doubted {
            pool.world.warn(&format!("{name} may have lost writes; copying its pages again"));
            doubt_copies(pool, wires, index);
        }
        let has_gone = before.up && (!now.up || now.epoch != before.epoch);
        let (message, is_trouble) = match now {
            _ if is_empty && before.leaving && now.leaving => return false,
            // A server with nothing to drain exits before anybody has heard that it drains.
            _ if has_gone && is_empty && wires.channel(pool, index).is_absent() => {
                (format!("{name} has stopped; this process has no pages there"), true)
            }
            _ if has_gone => (server.trouble().cause, true),
            Standing { leaving: true, .. } if !before.leaving && before.up => {
                (format!("{name} is draining; moving pages off it"), false)
            }
            Standing { up: true, leaving: false, .. } if !before.up || before.leaving => {
                let is_back = self.is_missed || before.leaving;
                (format!("{name} {}", if is_back { "answers again" } else { "has joined" }), false)
            }
            Standing { damaged: true, .. } if !before.damaged => {
                (format!("{name} returned a damaged page; replacing it from a replica"), true)
            }
            _ => return is_doubted,
        };
        self.is_missed |= has_gone;
        pool.world.warn(&message);
        is_trouble || is_doubted
    }

    /// Closes a server that leaves and is empty, opens one that is back, and retires one that is unwanted.
    #[cold]
    fn part(&mut self, pool: &Pool, wires: &mut Wires, index: usize) {
        let (server, layout) = (&pool.servers[index], pool.lock_layout());
        if self.parting.is_some() || server.slabs.load(SeqCst) > 0 {
            return;
        }
        let was_closed = server.close(server.is_leaving());
        if server.is_closed() && !was_closed && server.is_up() {
            self.parting = Some(server.epoch());
            wires.send(pool, Owner::Steward, index, Command::plain(Verb::Goodbye, 0));
            drop(layout);
            pool.world.warn(&format!("{} is drained", server.name()));
        } else if was_closed && !server.is_closed() {
            pool.note_change();
        } else if server.listing() != Listing::Listed && (was_closed || !server.is_up()) {
            server.retire(pool.next_serial());
        }
    }
}

/// A session that has passed to another process came from a snapshot or a replica, and may be stale.
#[cold]
fn doubt_copies(pool: &Pool, wires: &mut Wires, server: usize) {
    let _layout = pool.lock_layout();
    for (slab, _) in (0..pool.slabs.end()).filter_map(|id| pool.slabs.held(SlabId(id))) {
        for copy in pool.copies(slab).iter().filter(|copy| copy.server() == server) {
            if copy.is_complete() {
                slab.change(copy, State::Ready, State::Suspect);
            } else {
                wires.discard(pool, slab, copy);
            }
        }
    }
}

fn standing(server: &Server) -> Standing {
    Standing {
        up: server.is_up(),
        leaving: server.is_leaving(),
        damaged: server.damaged.load(SeqCst),
        epoch: server.epoch(),
        identity: if server.has_session() { server.vitals().identity } else { 0 },
    }
}
