//! Servers and links that run on a simulated clock, and fail on command.
//!
//! Commands and replies are delayed at random, replies overtake each other, and what was sent on a
//! link that has been dropped may be carried out much later.

use crate::PAGE_BYTES;
use crate::link::{
    Attach, Command, Entry, Fault, Link, Reply, Status, Token, Transport, Verb, Vitals,
};
use crate::pool::World;
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

const CAPACITY_SLABS: u32 = 12;

/// SplitMix64.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: u32) -> u32 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        u32::try_from((mixed >> 32) % u64::from(bound)).unwrap()
    }

    pub fn index(&mut self, length: usize) -> usize {
        self.below(length.try_into().unwrap()) as usize
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Well,
    Dead,
    Frozen,
    Draining,
    /// Flips a bit of every read.
    Lying,
}

pub type FakeSlab = BTreeMap<u32, Vec<u8>>;

#[derive(Default)]
pub struct Host {
    pub condition: Condition,
    pub sessions: BTreeMap<Token, BTreeMap<u64, FakeSlab>>,
}

struct Wire {
    server: usize,
    attach: Attach,
    seated: bool,
    dropped: bool,
    fault: Option<Fault>,
    inbox: VecDeque<(Command, Vec<u8>)>,
    outbox: Vec<(Command, Status, Vec<u8>)>,
}

pub struct Network {
    pub now: Duration,
    pub dice: Dice,
    pub hosts: Vec<Host>,
    pub warnings: Vec<String>,
    wires: BTreeMap<u64, Wire>,
    last_wire: u64,
}

impl Network {
    /// Breaks every link to `server`. What they had sent may still arrive.
    pub fn cut(&mut self, server: usize) {
        for wire in self.wires.values_mut().filter(|wire| wire.server == server) {
            wire.fault = Some(Fault::Broken("reset".into()));
        }
    }

    pub fn kill(&mut self, server: usize) {
        self.cut(server);
        self.hosts[server] = Host { condition: Condition::Dead, sessions: BTreeMap::new() };
    }

    /// Lets time pass, and the servers work.
    pub fn pass(&mut self, time: Duration) {
        self.now += time;
        self.wires.retain(|_, wire| !wire.dropped || (wire.seated && !wire.inbox.is_empty()));
        for id in self.wires.keys().copied().collect::<Vec<_>>() {
            let wire = &self.wires[&id];
            let odds = if wire.dropped || wire.fault.is_some() { 40 } else { 2 };
            if self.hosts[wire.server].condition != Condition::Frozen && self.dice.below(odds) == 0
            {
                self.serve(id);
            }
        }
    }

    fn serve(&mut self, id: u64) {
        let Wire { server, attach, seated, ref fault, .. } = self.wires[&id];
        if !seated && fault.is_none() {
            let is_earlier =
                |it: &&mut Wire| it.seated && (it.server, it.attach.lane) == (server, attach.lane);
            self.wires.values_mut().filter(is_earlier).for_each(|earlier| earlier.inbox.clear());
            if attach.entry == Entry::Create {
                self.hosts[server].sessions.entry(attach.token).or_default();
            }
        } else if !seated {
            return;
        }
        let (wire, host) = (self.wires.get_mut(&id).unwrap(), &mut self.hosts[server]);
        let Some(slabs) = host.sessions.get_mut(&attach.token) else {
            wire.fault.get_or_insert(Fault::SessionLost);
            return wire.inbox.clear();
        };
        wire.seated = true;
        for (command, pages) in wire.inbox.drain(..wire.inbox.len().min(1 + self.dice.index(8))) {
            let (status, mut pages) = carry_out(slabs, &command, &pages);
            if host.condition == Condition::Lying && !pages.is_empty() {
                let at = self.dice.index(pages.len());
                pages[at] ^= 1;
            }
            wire.outbox.push((command, status, pages));
        }
    }
}

fn carry_out(
    slabs: &mut BTreeMap<u64, FakeSlab>,
    command: &Command,
    pages: &[u8],
) -> (Status, Vec<u8>) {
    let (mut read, has_room) = (Vec::new(), slabs.len() < CAPACITY_SLABS as usize);
    match (command.verb, slabs.get_mut(&command.handle)) {
        (Verb::Read | Verb::Write, None) => return (Status::Missing, read),
        (Verb::Allocate, None) if !has_room => return (Status::Full, read),
        (Verb::Allocate, _) => {
            slabs.entry(command.handle).or_default();
            return (Status::Allocated(0), read);
        }
        (Verb::Read, Some(slab)) => {
            for slot in command.index..command.index + command.pages {
                read.extend_from_slice(slab.get(&slot).map_or(&[0; PAGE_BYTES], |page| &page[..]));
            }
        }
        (Verb::Write, Some(slab)) => {
            slab.extend((command.index..).zip(pages.chunks(PAGE_BYTES).map(<[u8]>::to_vec)));
        }
        (Verb::Release, _) => drop(slabs.remove(&command.handle)),
        _ => {}
    }
    (Status::Done, read)
}

#[derive(Clone)]
pub struct Simulation(Arc<Mutex<Network>>);

impl Simulation {
    pub fn new(seed: u64, servers: usize) -> Self {
        let hosts = (0..servers).map(|_| Host::default()).collect();
        let (now, warnings, wires) = Default::default();
        let network = Network { now, dice: Dice(seed), hosts, warnings, wires, last_wire: 0 };
        Self(Arc::new(Mutex::new(network)))
    }

    pub fn network(&self) -> MutexGuard<'_, Network> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

impl World for Simulation {
    fn now(&self) -> Duration {
        self.network().now
    }

    fn wait(&self, _: &[(RawFd, i16)], limit: Duration) {
        self.network().pass(limit.clamp(Duration::from_micros(100), Duration::from_millis(10)));
    }

    fn warn(&self, text: &str) {
        self.network().warnings.push(text.into());
    }
}

pub struct FakeTransport(pub Simulation, pub usize);

impl Transport for FakeTransport {
    fn open(self: Arc<Self>, &attach: &Attach) -> Result<Box<dyn Link>, Fault> {
        let (mut network, server) = (self.0.network(), self.1);
        if network.hosts[server].condition == Condition::Dead {
            return Err(Fault::Absent);
        }
        let (seated, dropped, fault, inbox, outbox) = Default::default();
        network.last_wire += 1;
        let id = network.last_wire;
        network.wires.insert(id, Wire { server, attach, seated, dropped, fault, inbox, outbox });
        Ok(Box::new(FakeLink(self.0.clone(), id)))
    }
}

struct FakeLink(Simulation, u64);

impl Link for FakeLink {
    unsafe fn submit(&mut self, command: Command) {
        // SAFETY: the caller lends the buffer.
        let pages =
            || unsafe { std::slice::from_raw_parts(command.buffer, command.bytes()) }.to_vec();
        let pages = if command.verb == Verb::Write { pages() } else { Vec::new() };
        self.0.network().wires.get_mut(&self.1).unwrap().inbox.push_back((command, pages));
    }

    fn poll(&mut self, replies: &mut Vec<Reply>) -> Result<bool, Fault> {
        let Network { wires, dice, .. } = &mut *self.0.network();
        let wire = wires.get_mut(&self.1).unwrap();
        wire.fault.clone().map_or(Ok(()), Err)?;
        for (command, status, pages) in wire.outbox.extract_if(.., |_| dice.below(3) > 0) {
            if !pages.is_empty() {
                // SAFETY: the buffer is lent until this reply.
                unsafe { command.buffer.copy_from(pages.as_ptr(), pages.len()) };
            }
            replies.push(Reply { id: command.id, status });
        }
        Ok(false)
    }

    fn arm(&mut self, _: &mut Vec<(RawFd, i16)>) -> bool {
        false
    }

    fn vitals(&self) -> Vitals {
        let network = self.0.network();
        let draining =
            network.hosts[network.wires[&self.1].server].condition == Condition::Draining;
        Vitals { free_slabs: CAPACITY_SLABS, draining, identity: 0 }
    }
}

impl Drop for FakeLink {
    fn drop(&mut self) {
        self.0.network().wires.get_mut(&self.1).unwrap().dropped = true;
    }
}
