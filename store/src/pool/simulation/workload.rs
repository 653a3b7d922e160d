//! Random requests on three lanes, checked against a model of what each slot holds.

use super::network::{Dice, Simulation};
use crate::conformance::{Pages, slot};
use crate::pool::open::PoolStore;
use crate::pool::wires::Wires;
use crate::pool::{Plan, Pool, World};
use crate::{Lane, LaneKind, Op, Request, Result, SlabId, Slot};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub const SLABS: u32 = 4;
/// Few, so that requests and fills collide.
const SLOTS: u32 = 20;
const MAX_IN_FLIGHT: usize = 12;

struct Flight {
    request: Request,
    pages: Pages,
    /// What each page holds, or should. None for a page of a read that nobody wants any more.
    versions: Vec<Option<u64>>,
    started: Duration,
}

impl Flight {
    fn slots(&self) -> Range<u32> {
        self.request.first.0..self.request.first.0 + self.request.pages
    }
}

pub struct Workload {
    pub pool: Arc<Pool>,
    /// The first is the steward. Declared before the buffers that they may be using.
    pub lanes: Vec<Box<dyn Lane>>,
    flights: BTreeMap<u64, Flight>,
    simulation: Simulation,
    dice: Dice,
    /// The version of each slot whose last write has completed.
    versions: BTreeMap<u32, u64>,
    last_tag: u64,
    pub pages_checked: u64,
    pub slowest_read: Duration,
}

impl Workload {
    pub fn new(simulation: &Simulation, plan: Plan, seed: u64) -> Self {
        let pool = Arc::new(Pool::new(plan).unwrap());
        let mut connection = PoolStore(pool.clone()).connection(Wires::new(&pool, LaneKind::Bulk));
        while !pool.servers.iter().all(|server| server.is_up()) {
            simulation.wait(&[], Duration::ZERO);
            connection.lane.poll(&mut Vec::new()).unwrap();
        }
        (0..SLABS).for_each(|slab| connection.lane.allocate(SlabId(slab)).unwrap());
        let others =
            [LaneKind::Demand, LaneKind::Bulk].map(|it| connection.store.open_lane(it).unwrap());
        let lanes = [connection.lane].into_iter().chain(others).collect();
        let (flights, versions, last_tag, pages_checked, slowest_read) = Default::default();
        let (simulation, dice) = (simulation.clone(), Dice(!seed));
        Self {
            pool,
            lanes,
            flights,
            simulation,
            dice,
            versions,
            last_tag,
            pages_checked,
            slowest_read,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.flights.is_empty()
    }

    /// Starts something at random.
    pub fn stir(&mut self) -> Result<()> {
        let (slab, lane, pages) =
            (self.dice.below(SLABS), self.dice.index(3), self.dice.below(4) + 1);
        let first = slot(slab, self.dice.below(SLOTS));
        let run = first.0..first.0 + pages;
        match self.dice.below(300) {
            _ if self.flights.len() >= MAX_IN_FLIGHT => {}
            0 if self.claim(slot(slab, 0).0..slot(slab + 1, 0).0) => {
                self.lanes[lane].release(SlabId(slab));
                self.lanes[0].allocate(SlabId(slab))?;
            }
            1..60 if self.claim(run.clone()) => {
                let version = self.last_tag + 1;
                let versions = vec![Some(version); pages as usize];
                self.launch(lane, Op::Write, first, Pages::of(first, pages, version), versions);
            }
            60..160 if run.clone().all(|slot| self.versions.contains_key(&slot)) => {
                let versions = run.map(|slot| Some(self.versions[&slot])).collect();
                self.launch(lane, Op::Read, first, Pages::new(pages), versions);
            }
            _ => {}
        }
        Ok(())
    }

    /// Gives up the contents of `slots`, unless one is being written.
    fn claim(&mut self, slots: Range<u32>) -> bool {
        let mut writes = self.flights.values().filter(|flight| flight.request.op == Op::Write);
        if writes.any(|write| write.slots().any(|slot| slots.contains(&slot))) {
            return false;
        }
        self.versions.retain(|slot, _| !slots.contains(slot));
        for read in self.flights.values_mut() {
            let claimed =
                read.slots().zip(&mut read.versions).filter(|(slot, _)| slots.contains(slot));
            claimed.for_each(|(_, version)| *version = None);
        }
        true
    }

    fn launch(
        &mut self,
        lane: usize,
        op: Op,
        first: Slot,
        pages: Pages,
        versions: Vec<Option<u64>>,
    ) {
        self.last_tag += 1;
        let request = pages.request(self.last_tag, op, first);
        let started = self.simulation.now();
        self.flights.insert(request.tag, Flight { request, pages, versions, started });
        // SAFETY: the flight keeps the buffer until the completion.
        unsafe { self.lanes[lane].submit(request) };
    }

    /// Lets a little time pass, polls most lanes, and checks what completes.
    pub fn step(&mut self) -> Result<()> {
        self.simulation.network().pass(Duration::from_millis(self.dice.below(20).into()));
        for lane in 0..self.lanes.len() {
            let mut done = Vec::new();
            if self.dice.below(8) > 0 {
                self.lanes[lane].poll(&mut done)?;
            }
            done.into_iter().try_for_each(|it| self.land(it.tag, it.result))?;
        }
        Ok(())
    }

    fn land(&mut self, tag: u64, result: Result<()>) -> Result<()> {
        let mut flight = self.flights.remove(&tag).expect("a request completed twice");
        let wanted = (0..).zip(flight.slots()).zip(&flight.versions);
        for ((index, slot), version) in wanted.filter_map(|(at, version)| Some((at, (*version)?))) {
            result.clone()?;
            if flight.request.op == Op::Write {
                self.versions.insert(slot, version);
            } else {
                assert!(flight.pages.holds(index, Slot(slot), version), "slot {slot} is wrong");
                self.pages_checked += 1;
                self.slowest_read = self.slowest_read.max(self.simulation.now() - flight.started);
            }
        }
        Ok(())
    }
}
