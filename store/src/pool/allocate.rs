//! Finding room for a new slab, one server at a time and without waiting.

#![forbid(unsafe_code)]

use super::channel::{Event, Owner};
use super::place::{Search, count_up, is_open};
use super::slab::{Copies, Copy, State};
use super::wires::Wires;
use super::{Pool, Server};
use crate::link::{Command, Verb};
use crate::{Error, ErrorKind, Result, SlabId};
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::Duration;

pub(super) const DISK_FIX: &str = "free some space on that disk, or name a directory on another";

pub(super) struct Allocation {
    id: SlabId,
    search: Search,
    /// The copies so far, with their places.
    found: Vec<(Copy, u64)>,
    /// Whether a server has yet to answer.
    is_asking: bool,
    give_up_at: Duration,
}

impl Allocation {
    pub fn new(pool: &Pool, id: SlabId) -> Result<Self> {
        pool.slabs.vacancy(id)?;
        let give_up_at = pool.world.now() + pool.timing.patience() + pool.timing.deadline * 2;
        Ok(Self { id, search: Search::default(), found: Vec::new(), is_asking: false, give_up_at })
    }

    /// Takes in the answer, if one has come, and asks the next server or ends.
    pub fn step(
        &mut self,
        pool: &Pool,
        wires: &mut Wires,
        answer: Option<Event>,
    ) -> Poll<Result<()>> {
        match answer {
            Some(event) => self.found.extend(self.search.answer(pool, wires, &event, State::Ready)),
            None if self.is_asking => return Poll::Pending,
            None => {}
        }
        let layout = pool.lock_layout();
        // Their sessions have ended, and so they need no release.
        self.found.retain(|&(copy, _)| pool.may_keep(copy));
        let mut copies = Copies::default();
        self.found.iter().for_each(|&(copy, _)| copies.insert(copy));
        let best =
            (self.found.len() < pool.replicas).then(|| self.search.best(pool, wires, copies));
        self.is_asking = best.flatten().is_some();
        if let Some(best) = best.flatten() {
            self.search = std::mem::take(&mut self.search).ask(pool, wires, Owner::Caller, best);
            return Poll::Pending;
        }
        pool.check_loss()?;
        let is_outage = self.found.is_empty() && self.search.full.is_empty();
        if is_outage && has_hope(pool, wires) && wires.now <= self.give_up_at {
            self.search = Search::default();
            ask_silent_servers(pool, wires);
            return Poll::Pending;
        }
        let result = self.finish(pool, wires);
        drop(layout);
        Poll::Ready(result)
    }

    /// Needs the layout lock.
    fn finish(&mut self, pool: &Pool, wires: &mut Wires) -> Result<()> {
        // Too few servers that are up make for fewer copies. Too few that have room make for none.
        let is_short = self.found.len() < pool.replicas;
        if self.found.is_empty() || (is_short && !self.search.full.is_empty()) {
            self.found.drain(..).for_each(|(copy, place)| wires.release(pool, copy, place));
            return Err(no_room(pool, wires, &self.search));
        }
        let slab = pool.slabs.vacancy(self.id)?;
        self.found.iter().for_each(|&(copy, place)| wires.adopt(pool, slab, copy, place));
        slab.begin(pool.next_serial());
        // A server may have gone, or begun to drain, with a sweep that came before this slab.
        pool.is_short.fetch_or(is_short, SeqCst);
        if !self.found.iter().all(|(copy, _)| is_open(pool, wires, copy.server())) {
            pool.note_change();
        }
        Ok(())
    }
}

/// Whether some server is only silent, and may yet be back.
fn has_hope(pool: &Pool, wires: &Wires) -> bool {
    pool.servers.iter().enumerate().any(|(index, server)| {
        server.has_session() && !server.is_leaving() && wires.avoids(pool, index)
    })
}

#[cold]
fn ask_silent_servers(pool: &Pool, wires: &mut Wires) {
    for server in 0..pool.servers.len() {
        if wires.avoids(pool, server) && wires.channel(pool, server).is_idle() {
            wires.send(pool, Owner::Nobody, server, Command::plain(Verb::Ping, 0));
        }
    }
}

#[cold]
fn no_room(pool: &Pool, wires: &Wires, search: &Search) -> Error {
    let refusal = |server: &Server| server.endpoint().transport.write_refusal();
    if let Some(Error { cause, fix, .. }) = pool.servers.iter().find_map(refusal) {
        return Error::new(ErrorKind::Full, format!("no room in far memory: {cause}"), fix);
    }
    let describe = |(index, server): (usize, &Server)| match server.is_up() {
        _ if server.is_retired() => None,
        _ if server.is_leaving() => Some(format!("{} is draining", server.name())),
        true if search.full.contains(&index) => Some(format!("{} is full", server.name())),
        true if !wires.avoids(pool, index) => None,
        false if server.endpoint().optional && count_up(pool) > 0 => None,
        _ => Some(server.trouble().cause),
    };
    let mut reasons: Vec<_> = pool.servers.iter().enumerate().filter_map(describe).collect();
    if reasons.is_empty() {
        reasons.push("the job has no server left".into());
    }
    let is_drain = pool.servers.iter().all(Server::is_leaving);
    let fix = match () {
        () if is_drain => {
            "start the server again, or add another with `farmem servers PID add URL`"
        }
        () if pool.servers.iter().all(Server::is_disk) => DISK_FIX,
        () => "give the server more capacity or a larger quota, or add a --server",
    };
    let start = if is_drain { "far memory is paused" } else { "no room in far memory" };
    Error::new(ErrorKind::Full, format!("{start}: {}", reasons.join("; ")), fix)
}
