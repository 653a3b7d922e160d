//! A lane onto a pool.

use super::Pool;
use super::allocate::Allocation;
use super::channel::{Channel, Event, Owner};
use super::place::is_open;
use super::read::Read;
use super::upkeep::Upkeep;
use super::wires::{Step, Wires};
use super::write::Write;
use crate::link::{Command, Verb};
use crate::wire::Blocks;
use crate::{Completion, Lane, LaneKind, Op, Request, Result, SlabId};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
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
    done: Vec<Completion>,
}

impl Requests {
    /// Takes back from `server`, which lags, whatever can do without it.
    #[cold]
    fn withdraw(&self, pool: &Pool, wires: &mut Wires, server: usize) {
        let can_move = |it: &Option<(u64, Transfer)>| match it {
            Some((_, Transfer::Read(read))) => read.can_move(pool, wires),
            Some((_, Transfer::Write(write))) => write.can_leave(pool, wires, server),
            None => false,
        };
        let movable: Vec<_> = self.open.iter().map(can_move).collect();
        let is_late = pool.servers[server].lag.is_late();
        let has_others = (0..pool.servers.len()).any(|other| is_open(pool, wires, other));
        wires.channels[server].withdraw(&mut wires.events, |owner, verb| match (owner, verb) {
            (Owner::Request(index), _) => movable[index],
            (_, Verb::Allocate) | (Owner::Fill(_), Verb::Write) => is_late && has_others,
            _ => false,
        });
    }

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
    /// What it has added to the pool's count of buffers.
    socket_bytes: usize,
    /// Declared before `upkeep`, whose buffer it may be using.
    wires: Wires,
    upkeep: Option<Box<Upkeep>>,
    requests: Requests,
    allocation: Option<Allocation>,
    /// The answer to a command of [`Owner::Caller`].
    answer: Option<Event>,
}

impl PoolLane {
    pub fn new(pool: Arc<Pool>, wires: Wires, kind: LaneKind) -> Self {
        pool.users.fetch_add(1, SeqCst);
        let socket_bytes = socket_bytes(&pool, kind);
        pool.buffer_bytes.fetch_add(socket_bytes, SeqCst);
        let requests = Requests::default();
        let mut lane = Self {
            pool,
            kind,
            socket_bytes,
            wires,
            upkeep: None,
            requests,
            allocation: None,
            answer: None,
        };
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
        for server in 0..wires.channels.len() {
            if wires.channels[server].is_lagging(pool) {
                requests.withdraw(pool, wires, server);
            }
        }
        while let Some(event) = wires.events.pop_front() {
            match (event.owner, &mut *upkeep) {
                (Owner::Request(index), _) => requests.step(pool, wires, index, Some(&event)),
                (Owner::Steward | Owner::Fill(_), Some(upkeep)) => {
                    upkeep.resume(pool, wires, &event)
                }
                (Owner::Caller, _) => self.answer = Some(event),
                (Owner::Nobody | Owner::Steward | Owner::Fill(_), _) => {}
            }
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
        self.wires.arm(&self.pool, watch).min(upkeep)
    }

    /// Sleeps until there may be progress, for a tick at most.
    fn doze(&mut self) {
        let mut watch = Vec::new();
        let limit = self.sleep_limit(&mut watch).min(self.pool.timing.tick());
        self.pool.world.wait(&watch, limit);
    }

    /// # Safety
    /// As for [`Lane::submit`].
    unsafe fn start(&mut self, request: Request, blocks: Option<Blocks>) {
        let Self { pool, wires, requests, .. } = self;
        let index = requests.vacant.last().copied().unwrap_or(requests.open.len());
        let owner = Owner::Request(index);
        let held = pool.slabs.held(request.first.slab()).filter(|_| request.is_valid());
        // SAFETY: the caller lends the buffer until the completion.
        let transfer = held.ok_or_else(|| request.misplaced()).and_then(|(slab, serial)| unsafe {
            match request.op {
                Op::Read => {
                    let mut read = Read::new(request, serial, owner);
                    read.blocks = blocks;
                    Ok(Transfer::Read(read))
                }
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

    /// Takes the search for a new slab as far as it goes without waiting.
    fn step_allocation(&mut self, id: SlabId) -> Poll<Result<()>> {
        let Self { pool, wires, allocation, answer, .. } = self;
        if allocation.is_none() && self.upkeep.is_none() {
            wires.channels.iter_mut().for_each(Channel::forget_outage);
        }
        let mut search = allocation.take().map_or_else(|| Allocation::new(pool, id), Ok)?;
        let step = search.step(pool, wires, answer.take());
        *allocation = step.is_pending().then_some(search);
        step
    }
}

/// A fair share of the kernel's buffers for a lane's sockets. Only a few are busy at once.
fn socket_bytes(pool: &Pool, kind: LaneKind) -> usize {
    let sockets = pool.servers.iter().filter(|server| !server.is_disk()).take(4).count();
    sockets * if kind == LaneKind::Bulk { 64 << 10 } else { 16 << 10 }
}

impl Lane for PoolLane {
    fn allocate(&mut self, id: SlabId) -> Result<()> {
        loop {
            if let Poll::Ready(result) = self.poll_allocate(id) {
                return result;
            }
            self.doze();
        }
    }

    fn poll_allocate(&mut self, id: SlabId) -> Poll<Result<()>> {
        if self.allocation.is_some() && self.answer.is_none() {
            self.turn_as_steward();
        }
        loop {
            if let ready @ Poll::Ready(_) = self.step_allocation(id) {
                return ready;
            }
            self.turn_as_steward();
            if self.answer.is_none() {
                return Poll::Pending;
            }
        }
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
        // SAFETY: passed on to the caller.
        unsafe { self.start(request, None) };
    }

    unsafe fn submit_blocks(&mut self, request: Request, blocks: std::ops::Range<u8>) {
        // SAFETY: passed on to the caller.
        unsafe { self.start(request, Blocks::new(blocks).filter(|_| request.pages == 1)) };
    }

    fn poll(&mut self, done: &mut Vec<Completion>) -> Result<()> {
        self.turn();
        done.append(&mut self.requests.done);
        self.pool.check_loss()
    }

    fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        let limit = self.sleep_limit(watch);
        let is_ready = !self.requests.done.is_empty()
            || self.answer.is_some()
            || self.pool.loss.get().is_some();
        if is_ready { Duration::ZERO } else { limit }
    }
}

impl Drop for PoolLane {
    fn drop(&mut self) {
        let Self { pool, wires, .. } = self;
        if self.upkeep.is_some() {
            pool.has_steward.store(false, SeqCst);
        }
        pool.buffer_bytes.fetch_sub(self.socket_bytes, SeqCst);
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
        wires.channel(pool, server).is_steward = false;
        wires.send(pool, Owner::Nobody, server, Command::plain(Verb::Goodbye, 0));
    }
    wires.settle(pool, pool.timing.tick(), |it| up.iter().all(|&at| it.channels[at].is_idle()));
}
