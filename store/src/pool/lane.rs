//! A lane onto a pool.

use super::Pool;
use super::channel::{Channel, Event, Owner};
use super::place::{Search, count_up};
use super::read::Read;
use super::slab::{Copies, State};
use super::upkeep::{GLANCE, Upkeep};
use super::wires::{Step, Wires};
use super::write::Write;
use crate::link::{Command, Verb};
use crate::{Completion, Error, ErrorKind, Lane, LaneKind, Op, Request, Result, SlabId};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const IDLE_SLEEP: Duration = Duration::from_secs(3600);

enum Transfer {
    Read(Read),
    Write(Write),
}

/// The caller's requests that have not completed.
#[derive(Default)]
struct Requests {
    /// Tags and transfers, by the index that their commands carry.
    open: Vec<Option<(u64, Transfer)>>,
    vacant: Vec<usize>,
    parked: Vec<usize>,
    done: Vec<Completion>,
}

impl Requests {
    fn step(&mut self, pool: &Pool, wires: &mut Wires, index: usize, event: Option<&Event>) {
        let Some((tag, transfer)) = &mut self.open[index] else { return };
        let step = match (transfer, event) {
            (Transfer::Read(read), None) => read.issue(pool, wires),
            (Transfer::Read(read), Some(event)) => read.resume(pool, wires, event),
            (Transfer::Write(write), None) => write.issue(pool, wires),
            (Transfer::Write(write), Some(event)) => write.resume(pool, wires, event),
        };
        match step {
            Step::Waiting => {}
            Step::Parked => self.parked.push(index),
            Step::Finished(result) => {
                self.done.push(Completion { tag: *tag, result });
                self.open[index] = None;
                self.vacant.push(index);
            }
        }
    }
}

pub(super) struct PoolLane {
    pool: Arc<Pool>,
    kind: LaneKind,
    /// Declared before `upkeep`, whose buffer it may be using.
    wires: Wires,
    upkeep: Option<Box<Upkeep>>,
    requests: Requests,
    /// The answer to a command of [`Owner::Caller`].
    answer: Option<Event>,
}

impl PoolLane {
    pub fn new(pool: Arc<Pool>, wires: Wires, kind: LaneKind) -> Self {
        pool.users.fetch_add(1, SeqCst);
        let requests = Requests::default();
        let mut lane = Self { pool, kind, wires, upkeep: None, requests, answer: None };
        lane.offer_stewardship();
        lane
    }

    fn offer_stewardship(&mut self) {
        let has_steward = &self.pool.has_steward;
        if self.kind == LaneKind::Bulk
            && !has_steward.load(SeqCst)
            && !has_steward.swap(true, SeqCst)
        {
            self.upkeep = Some(Box::new(Upkeep::new(&self.pool, &mut self.wires)));
        }
    }

    /// Moves everything on that can move without waiting.
    pub fn turn(&mut self) {
        self.offer_stewardship();
        let Self { pool, wires, upkeep, requests, .. } = self;
        wires.poll(pool);
        while let Some(event) = wires.events.pop_front() {
            match (event.owner, &mut *upkeep) {
                (Owner::Request(index), _) => requests.step(pool, wires, index, Some(&event)),
                (Owner::Upkeep, Some(upkeep)) => upkeep.resume(pool, wires, &event),
                (Owner::Caller, _) => self.answer = Some(event),
                (Owner::Nobody | Owner::Upkeep, _) => {}
            }
        }
        for index in std::mem::take(&mut requests.parked) {
            requests.step(pool, wires, index, None);
        }
        if let Some(upkeep) = upkeep {
            upkeep.poll(pool, wires);
        }
    }

    /// A thread that waits in this lane may be the one that polls the steward. So the lane decides
    /// in its place that a server is silent or lost, unless that server only turns this lane away.
    fn turn_as_steward(&mut self) {
        self.wires.channels.iter_mut().for_each(|it| it.is_steward |= !it.is_refused());
        self.turn();
        self.wires.channels.iter_mut().for_each(|it| it.is_steward = self.upkeep.is_some());
    }

    fn sleep_limit(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        let upkeep = self.upkeep.as_ref().map_or(IDLE_SLEEP, |upkeep| upkeep.arm(&self.pool));
        let parked = if self.requests.parked.is_empty() { IDLE_SLEEP } else { GLANCE };
        self.wires.arm(&self.pool, watch).min(upkeep).min(parked)
    }

    /// Sleeps until there may be progress, for a tick at most.
    fn doze(&mut self) {
        let mut watch = Vec::new();
        let limit = self.sleep_limit(&mut watch).min(self.pool.timing.tick());
        self.pool.world.wait(&watch, limit);
    }

    /// Waits for the caller's command, which its channel returns within a deadline.
    fn await_answer(&mut self) -> Event {
        loop {
            self.turn_as_steward();
            if let Some(event) = self.answer.take() {
                return event;
            }
            self.doze();
        }
    }

    /// Gets a copy from as many servers as should and can hold one.
    fn find_room(&mut self, search: &mut Search) -> Vec<(super::slab::Copy, u64)> {
        let (mut found, mut copies) = (Vec::new(), Copies::default());
        while found.len() < self.pool.replicas
            && search.ask(&self.pool, &mut self.wires, Owner::Caller, copies)
        {
            let event = self.await_answer();
            if let Some((copy, place)) = search.answer(&mut self.wires, &event, State::Ready) {
                copies.insert(copy);
                found.push((copy, place));
            }
        }
        found
    }

    /// Whether some server is only silent, and may yet be back.
    fn has_hope(&self) -> bool {
        let mut servers = self.pool.servers.iter().enumerate();
        servers.any(|(index, server)| {
            server.has_session()
                && !server.vitals().draining
                && self.wires.avoids(&self.pool, index)
        })
    }

    /// Asks the silent servers again, and waits a little.
    #[cold]
    fn await_servers(&mut self) {
        for server in 0..self.pool.servers.len() {
            if self.wires.avoids(&self.pool, server) && self.wires.channels[server].is_idle() {
                self.wires.send(Owner::Nobody, server, Command::plain(Verb::Ping, 0));
            }
        }
        self.doze();
        self.turn_as_steward();
    }

    #[cold]
    fn no_room(&self, search: &Search) -> Error {
        let describe = |(index, server): (usize, &super::Server)| match server.is_up() {
            true if search.full.contains(&index) => Some(format!("{} is full", server.name())),
            true if server.vitals().draining => Some(format!("{} is shutting down", server.name())),
            true if !self.wires.avoids(&self.pool, index) => None,
            false if server.endpoint.optional && count_up(&self.pool) > 0 => None,
            _ => Some(server.trouble().cause),
        };
        let reasons: Vec<_> = self.pool.servers.iter().enumerate().filter_map(describe).collect();
        let fix = "give the server more capacity or a larger quota, or add a --server";
        Error::new(ErrorKind::Full, format!("no room in far memory: {}", reasons.join("; ")), fix)
    }
}

impl Lane for PoolLane {
    fn allocate(&mut self, id: SlabId) -> Result<()> {
        let pool = self.pool.clone();
        let slab = pool.slabs.vacancy(id)?;
        if self.upkeep.is_none() {
            self.wires.channels.iter_mut().for_each(Channel::forget_outage);
        }
        let give_up_at = pool.world.now() + pool.timing.patience() + pool.timing.deadline * 2;
        let (found, search) = loop {
            let mut search = Search::default();
            let found = self.find_room(&mut search);
            pool.check_loss()?;
            let is_outage = found.is_empty() && search.full.is_empty();
            if !is_outage || !self.has_hope() || self.wires.now > give_up_at {
                break (found, search);
            }
            self.await_servers();
        };
        // Too few servers that are up make for fewer copies. Too few that have room make for none.
        let is_short = found.len() < pool.replicas;
        if found.is_empty() || (is_short && !search.full.is_empty()) {
            found.into_iter().for_each(|(copy, place)| self.wires.release(copy, place));
            return Err(self.no_room(&search));
        }
        let _layout = pool.lock_layout();
        slab.short.store(is_short, SeqCst);
        found.into_iter().for_each(|(copy, place)| self.wires.adopt(&pool, slab, copy, place));
        slab.begin(pool.next_serial());
        if is_short {
            pool.note_change();
        }
        Ok(())
    }

    fn release(&mut self, id: SlabId) {
        if let Some((slab, _)) = self.pool.slabs.held(id) {
            let _layout = self.pool.lock_layout();
            slab.end();
            slab.copies().iter().for_each(|copy| self.wires.discard(&self.pool, slab, copy));
        }
        self.turn();
    }

    unsafe fn submit(&mut self, request: Request) {
        let Self { pool, wires, requests, .. } = self;
        let index = requests.vacant.last().copied().unwrap_or(requests.open.len());
        let owner = Owner::Request(index);
        let held = pool.slabs.held(request.first.slab()).filter(|_| request.is_valid());
        // SAFETY: the caller lends the buffer until the completion.
        let transfer = held.ok_or_else(|| request.misplaced()).and_then(|(slab, serial)| unsafe {
            match request.op {
                Op::Read => Ok(Transfer::Read(Read::new(request, serial, owner))),
                Op::Write => Write::new(pool, slab, request, owner).map(Transfer::Write),
            }
        });
        match transfer {
            Err(error) => requests.done.push(Completion { tag: request.tag, result: Err(error) }),
            Ok(transfer) => {
                if requests.vacant.pop().is_none() {
                    requests.open.push(None);
                }
                requests.open[index] = Some((request.tag, transfer));
                requests.step(pool, wires, index, None);
            }
        }
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        self.turn();
        done.append(&mut self.requests.done);
        self.pool.check_loss()
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        let limit = self.sleep_limit(watch);
        let is_ready = !self.requests.done.is_empty() || self.pool.loss.get().is_some();
        if is_ready { Duration::ZERO } else { limit }
    }
}

impl Drop for PoolLane {
    fn drop(&mut self) {
        let Self { pool, wires, .. } = self;
        if self.upkeep.is_some() {
            pool.has_steward.store(false, SeqCst);
        }
        let is_last = pool.users.fetch_sub(1, SeqCst) == 1;
        // With a request unfinished, the links must go now: its buffer may be gone.
        if is_last && self.requests.vacant.len() == self.requests.open.len() {
            say_goodbye(pool, wires);
        }
    }
}

/// Ends the sessions, which spares the servers the wait for us to come back.
pub(super) fn say_goodbye(pool: &Pool, wires: &mut Wires) {
    let up: Vec<_> = (0..pool.servers.len()).filter(|&it| !wires.avoids(pool, it)).collect();
    for &server in &up {
        wires.channels[server].is_steward = false;
        wires.send(Owner::Nobody, server, Command::plain(Verb::Goodbye, 0));
    }
    wires.settle(pool, pool.timing.tick(), |it| up.iter().all(|&at| it.channels[at].is_idle()));
}
