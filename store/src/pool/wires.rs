//! A lane's channels to all servers, and the changes to a slab's copies that need them.

use super::Pool;
use super::channel::{Channel, Event, Owner};
use super::slab::{Copy, Slab};
use crate::link::{Command, Verb};
use crate::{LaneKind, Op, Request};
use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

pub(super) struct Wires {
    /// By server. Those that have joined since the last `poll` may be missing.
    pub channels: Vec<Channel>,
    lane: u64,
    kind: LaneKind,
    pub events: VecDeque<Event>,
    /// The time of the last `poll`.
    pub now: Duration,
}

/// What became of a request at its latest step.
pub(super) enum Step {
    /// A command is on its way.
    Waiting,
    Finished(crate::Result<()>),
}

impl Wires {
    pub fn new(pool: &Arc<Pool>, kind: LaneKind) -> Self {
        let lane = pool.next_serial();
        let channels = (0..pool.servers.len()).map(|it| Channel::new(pool, it, lane, kind));
        Self {
            channels: channels.collect(),
            lane,
            kind,
            events: VecDeque::new(),
            now: pool.world.now(),
        }
    }

    /// The channel to `server`, in its current session.
    pub fn channel(&mut self, pool: &Pool, server: usize) -> &mut Channel {
        while self.channels.len() <= server {
            self.channels.push(Channel::new(pool, self.channels.len(), self.lane, self.kind));
        }
        self.channels[server].catch_up(pool, &mut self.events);
        &mut self.channels[server]
    }

    /// Whether requests should go elsewhere if they can.
    pub fn avoids(&self, pool: &Pool, server: usize) -> bool {
        !pool.servers[server].is_up()
            || pool.servers[server].lag.is_late()
            || self.channels.get(server).is_some_and(|channel| self.now < channel.shunned_until)
    }

    /// Queues a command that moves no pages.
    pub fn send(&mut self, pool: &Pool, owner: Owner, server: usize, command: Command) {
        // SAFETY: the command has no buffer.
        unsafe { self.channel(pool, server).submit(owner, Command { pages: 0, ..command }) };
    }

    /// Queues `request` for one copy. Returns false if that copy has just been discarded.
    ///
    /// # Safety
    /// The buffer must stay valid until the command's event, or until the wires are dropped.
    pub unsafe fn transfer(
        &mut self,
        pool: &Pool,
        owner: Owner,
        slab: &Slab,
        copy: Copy,
        run: &Request,
    ) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.transfer_blocks(pool, owner, slab, copy, run, None) }
    }

    /// The same, for a read that may want only some `blocks` of its page.
    ///
    /// # Safety
    /// As for [`Wires::transfer`].
    pub unsafe fn transfer_blocks(
        &mut self,
        pool: &Pool,
        owner: Owner,
        slab: &Slab,
        copy: Copy,
        run: &Request,
        blocks: Option<crate::wire::Blocks>,
    ) -> bool {
        let Some(place) = slab.place(copy) else { return false };
        let server = &pool.servers[copy.server()];
        let (verb, traffic) = match run.op {
            Op::Read => (Verb::Read, &server.read_bytes),
            Op::Write => (Verb::Write, &server.written_bytes),
        };
        traffic.fetch_add(blocks.map_or(run.bytes(), |it| it.bytes().len()) as u64, Relaxed);
        let (index, pages, buffer) = (run.first.index(), run.pages, run.buffer);
        let command =
            Command { place, index, pages, buffer, blocks, ..Command::plain(verb, copy.handle()) };
        // SAFETY: the caller lends the buffer.
        unsafe { self.channel(pool, copy.server()).submit(owner, command) };
        true
    }

    pub fn release(&mut self, pool: &Pool, copy: Copy, place: u64) {
        let command = Command { place, ..Command::plain(Verb::Release, copy.handle()) };
        self.send(pool, Owner::Nobody, copy.server(), command);
    }

    /// Puts a new copy on record. Needs the layout lock.
    pub fn adopt(&mut self, pool: &Pool, slab: &Slab, copy: Copy, place: u64) {
        if slab.add(copy, place) {
            pool.servers[copy.server()].slabs.fetch_add(1, SeqCst);
        } else {
            self.release(pool, copy, place);
        }
        if !pool.is_live(copy) {
            pool.note_change();
        }
    }

    /// Takes a copy off the record and gives it back. Needs the layout lock.
    pub fn discard(&mut self, pool: &Pool, slab: &Slab, copy: Copy) {
        if let Some(place) = slab.remove(copy) {
            pool.servers[copy.server()].slabs.fetch_sub(1, SeqCst);
            if pool.is_live(copy) {
                self.release(pool, copy, place);
            }
        }
    }

    /// Discards a copy that its server says it does not have, which may lose the slab.
    #[cold]
    pub fn write_off(&mut self, pool: &Pool, slab: &Slab, copy: Copy) -> crate::Result<()> {
        let _layout = pool.lock_layout();
        let copies = pool.copies(slab);
        if !copies.contains(copy) {
            return Ok(());
        }
        pool.servers[copy.server()].set_trouble(Some(crate::link::Fault::SessionLost));
        if !copies.iter().any(|other| other.is_complete() && other.handle() != copy.handle()) {
            return Err(pool.lose_slab(slab));
        }
        self.discard(pool, slab, copy);
        pool.note_change();
        Ok(())
    }

    pub fn poll(&mut self, pool: &Pool) {
        self.now = pool.world.now();
        for channel in &mut self.channels {
            channel.poll(pool, self.now, &mut self.events);
        }
    }

    pub fn arm(&mut self, pool: &Pool, watch: &mut Vec<(RawFd, i16)>) -> Duration {
        let now = pool.world.now();
        let limits = self.channels.iter_mut().map(|channel| channel.arm(pool, now, watch));
        let limit = limits.min().unwrap_or(Duration::MAX);
        if self.events.is_empty() { limit } else { Duration::ZERO }
    }

    /// Polls until `settled`, or until we have been awake for `limit`. Events are dropped.
    pub fn settle(
        &mut self,
        pool: &Pool,
        limit: Duration,
        settled: impl Fn(&Self) -> bool,
    ) -> bool {
        let (mut left, mut watch) = (limit, Vec::new());
        self.now = pool.world.now();
        loop {
            let before = self.now;
            self.poll(pool);
            self.events.clear();
            left = left.saturating_sub((self.now - before).min(pool.timing.tick()));
            if settled(self) || left.is_zero() {
                return settled(self);
            }
            watch.clear();
            let sleep = self.arm(pool, &mut watch).min(left).min(pool.timing.tick());
            pool.world.wait(&watch, sleep);
        }
    }
}
