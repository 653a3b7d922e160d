//! The steward's work: pinging the servers, and keeping every slab on enough good ones.
//!
//! After each change it sweeps the slabs, discards the copies that are gone or not needed, and
//! adds empty ones where some lack. Only then does it fill them, since writes wait for the adding.

use super::Pool;
use super::channel::{Event, Owner};
use super::fill::{Fill, Progress};
use super::place::{Search, is_open};
use super::slab::{Copies, Copy, Slab, State};
use super::wires::Wires;
use crate::SlabId;
use crate::link::{Command, Verb};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// The most slabs that one `poll` looks at.
const SWEEP_SLABS: usize = 256;
/// How soon to look again at something that another lane is about to do.
pub(super) const GLANCE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Standing {
    up: bool,
    draining: bool,
    damaged: bool,
    epoch: u64,
    /// The process that has the session, or zero.
    identity: u64,
}

#[derive(Default)]
pub(super) struct Upkeep {
    standings: Vec<Standing>,
    seen_changes: u64,
    /// The slabs that the current sweep has yet to look at.
    sweep: std::ops::Range<u32>,
    /// When to sweep again for slabs that found no room.
    retry_at: Option<Duration>,
    /// The slab, with its serial number, for which a server is being asked.
    placing: Option<(SlabId, u64, Search)>,
    unfilled: BTreeSet<SlabId>,
    fill: Option<Fill>,
    /// Since when the fill has been blocked.
    blocked_at: Option<Duration>,
    last_filled: u32,
    rebuilt: u32,
    warned_short: bool,
}

impl Upkeep {
    pub fn new(pool: &Pool, wires: &mut Wires) -> Self {
        wires.channels.iter_mut().for_each(|channel| channel.is_steward = true);
        let standings = (0..pool.servers.len()).map(|it| standing(pool, it)).collect();
        Self { standings, sweep: 0..pool.slabs.end(), ..Self::default() }
    }

    pub fn poll(&mut self, pool: &Pool, wires: &mut Wires) {
        self.watch_servers(pool, wires);
        let changes = pool.changes.load(SeqCst);
        // A sweep may take longer than the pause before its retry, so the fills go first.
        let is_idle = self.placing.is_none() && self.fill.is_none() && !self.may_fill();
        let is_due = changes != self.seen_changes
            || is_idle && self.retry_at.is_some_and(|at| wires.now >= at);
        if is_due && self.sweep.is_empty() {
            (self.seen_changes, self.retry_at, self.sweep) = (changes, None, 0..pool.slabs.end());
        }
        if self.placing.is_none() && pool.urgent.load(SeqCst) != 0 {
            self.tend(pool, wires, SlabId(pool.urgent.swap(0, SeqCst) - 1), Search::default());
        }
        for _ in 0..SWEEP_SLABS {
            let Some(id) = self.placing.is_none().then(|| self.sweep.next()).flatten() else {
                break;
            };
            self.tend(pool, wires, SlabId(id), Search::default());
        }
        if self.fill.is_none() && self.sweep.is_empty() && self.placing.is_none() {
            self.start_fill(pool, wires);
        } else if let (Some(fill), Some(_)) = (&mut self.fill, self.blocked_at) {
            let progress = fill.advance(pool, wires);
            self.note(pool, wires, progress);
        }
    }

    /// How long the lane may sleep, for the steward's part.
    pub fn arm(&self, pool: &Pool) -> Duration {
        let may_sweep = !self.sweep.is_empty()
            || pool.changes.load(SeqCst) != self.seen_changes
            || pool.urgent.load(SeqCst) != 0;
        match self.blocked_at {
            _ if self.placing.is_none() && (may_sweep || self.may_fill()) => Duration::ZERO,
            Some(_) => GLANCE,
            None => pool.timing.heartbeat() / 2,
        }
    }

    fn may_fill(&self) -> bool {
        self.fill.is_none() && (!self.unfilled.is_empty() || self.rebuilt > 0)
    }

    pub fn resume(&mut self, pool: &Pool, wires: &mut Wires, event: &Event) {
        if event.command.verb != Verb::Allocate {
            if let Some(progress) = self.fill.as_mut().map(|fill| fill.resume(pool, wires, event)) {
                self.note(pool, wires, progress);
            }
        } else if let Some((id, serial, mut search)) = self.placing.take() {
            if let Some((copy, place)) = search.answer(wires, event, State::Filling) {
                let _layout = pool.lock_layout();
                match pool.slabs.still(id, serial) {
                    Some(slab) => wires.adopt(pool, slab, copy, place),
                    None => wires.release(copy, place),
                }
            }
            self.tend(pool, wires, id, search);
        }
    }

    fn watch_servers(&mut self, pool: &Pool, wires: &mut Wires) {
        for (index, server) in pool.servers.iter().enumerate() {
            let channel = &wires.channels[index];
            let is_due = |at| wires.now >= at + pool.timing.heartbeat();
            if channel.renewed_at.is_none_or(is_due) && !channel.is_renewing() {
                wires.send(Owner::Nobody, index, Command::plain(Verb::Renew, 0));
                wires.channels[index].renewed_at = Some(wires.now);
            }
            let now = standing(pool, index);
            let before = std::mem::replace(&mut self.standings[index], now);
            if now == before {
                continue;
            }
            pool.note_change();
            let name = server.name();
            let has_moved = before.identity != 0 && now.identity != before.identity;
            if has_moved && now.epoch == before.epoch && pool.replicas > 1 {
                pool.world.warn(&format!("{name} may have lost writes; copying its pages again"));
                doubt_copies(pool, wires, index);
            }
            pool.world.warn(&match now {
                Standing { up, epoch, .. } if before.up && (!up || epoch != before.epoch) => {
                    server.trouble().cause
                }
                Standing { up: true, .. } if !before.up => format!("{name} answers again"),
                Standing { draining: true, .. } if !before.draining => {
                    format!("{name} is shutting down; moving pages off it")
                }
                Standing { damaged: true, .. } if !before.damaged => {
                    format!("{name} returned a damaged page; replacing it from a replica")
                }
                _ => continue,
            });
        }
    }

    /// Brings one slab's copies in line, as far as it can without waiting.
    fn tend(&mut self, pool: &Pool, wires: &mut Wires, id: SlabId, mut search: Search) {
        let _layout = pool.lock_layout();
        let Some((slab, serial)) = pool.slabs.held(id) else { return };
        let live = pool.copies(slab);
        if !live.iter().any(Copy::is_complete) {
            pool.lose_slab(slab);
            return;
        }
        let open = live.retain(|copy| is_open(pool, wires, copy.server()));
        let mut wanted = Copies::default();
        let in_state = |state| open.iter().filter(move |copy| copy.is(state));
        let best = in_state(State::Ready).chain(in_state(State::Filling)).take(pool.replicas);
        best.for_each(|copy| wanted.insert(copy));
        let ready = wanted.retain(Copy::is_complete).count();
        let is_short = wanted.count() < pool.replicas;
        let has_room = live.count() < super::slab::MAX_COPIES;
        let taken = live.retain(|copy| wanted.contains(copy) || copy.is(State::Ready));
        let asked = is_short && has_room && search.ask(pool, wires, Owner::Upkeep, taken);
        // A draining server is let go once all copies that can be made have been.
        let settled = ready > 0 && ready == wanted.count() && !asked && search.full.is_empty();
        for copy in slab.copies().iter().filter(|&copy| !wanted.contains(copy)) {
            let is_leaving = settled && pool.servers[copy.server()].vitals().draining;
            if ready == pool.replicas || is_leaving || !copy.is_complete() || !live.contains(copy) {
                wires.discard(pool, slab, copy);
            }
        }
        if ready < wanted.count() {
            self.unfilled.insert(id);
        }
        slab.short.store(is_short && !asked, SeqCst);
        if asked {
            self.placing = Some((id, serial, search));
        } else if is_short {
            self.lack_room(pool, wires, slab);
        }
    }

    fn lack_room(&mut self, pool: &Pool, wires: &Wires, slab: &Slab) {
        self.retry_at.get_or_insert(wires.now + pool.timing.deadline / 2);
        if !std::mem::replace(&mut self.warned_short, true) {
            let copies = pool.copies(slab);
            let open = copies.retain(|copy| is_open(pool, wires, copy.server())).count();
            pool.world.warn(&format!(
                "some pages have {open} of {} copies on servers that are up, and no other server \
                 can take them",
                pool.replicas
            ));
        }
    }

    fn start_fill(&mut self, pool: &Pool, wires: &mut Wires) {
        // In a circle, so that a slab whose fill is blocked does not hold up the others.
        let next = self.unfilled.range(SlabId(self.last_filled + 1)..).next();
        let Some(&id) = next.or(self.unfilled.first()) else {
            if self.rebuilt > 0 {
                let slabs = std::mem::take(&mut self.rebuilt);
                pool.world.warn(&format!("rebuilt {} MiB of far memory", slabs * 4));
                self.warned_short &= self.retry_at.is_some();
            }
            return;
        };
        self.unfilled.remove(&id);
        self.last_filled = id.0;
        let Some((slab, serial)) = pool.slabs.held(id) else { return };
        let Some(target) = pool.copies(slab).iter().find(|it| !it.is_complete()) else { return };
        // SAFETY: `note` keeps a waiting fill, and the lane drops its wires before its upkeep.
        self.fill = unsafe { Fill::new(pool, id, slab, serial, target) };
        let progress = self.fill.as_mut().map(|fill| fill.advance(pool, wires));
        self.note(pool, wires, progress.unwrap_or(Progress::Abandoned));
    }

    fn note(&mut self, pool: &Pool, wires: &Wires, progress: Progress) {
        let blocked_at = self.blocked_at.take().unwrap_or(wires.now);
        match progress {
            Progress::Waiting => return,
            Progress::Blocked if wires.now - blocked_at < pool.timing.deadline => {
                return self.blocked_at = Some(blocked_at);
            }
            Progress::Filled => {
                self.rebuilt += 1;
                pool.urgent.store(self.last_filled + 1, SeqCst);
            }
            Progress::Blocked | Progress::Abandoned => {}
        }
        self.retry_at.get_or_insert(wires.now + pool.timing.deadline / 2);
        self.fill = None;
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

fn standing(pool: &Pool, index: usize) -> Standing {
    let server = &pool.servers[index];
    let damaged = server.damaged.load(SeqCst);
    Standing {
        up: server.is_up(),
        draining: server.vitals().draining,
        damaged,
        epoch: server.epoch(),
        identity: if server.has_session() { server.vitals().identity } else { 0 },
    }
}
