//! The real pool against a simulated network. A failure prints its seed, which repeats it exactly.
//!
//! `FARMEM_SIMULATION_SEEDS=N` runs more seeds.

mod network;
mod workload;

use super::server::Listing;
use super::slab::State;
use super::{Endpoint, Member, Origin, Plan, Protection, Timing, World};
use crate::{ErrorKind, Result, SlabId};
use network::{Condition, FakeTransport, Simulation};
use std::sync::Arc;
use std::time::Duration;
use workload::{SLABS, Workload};

const DEADLINE: Duration = Duration::from_secs(2);

struct Run {
    simulation: Simulation,
    workload: Workload,
    seed: u64,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {}; warnings: {:#?}", self.seed, self.simulation.network().warnings);
        }
    }
}

impl Run {
    /// Writes wait for every replica, so that the network's own delays cost no copy.
    fn new(seed: u64, servers: usize, replicas: usize) -> Self {
        Self::with_lag(seed, servers, replicas, DEADLINE)
    }

    fn with_lag(seed: u64, servers: usize, replicas: usize, lag: Duration) -> Self {
        let simulation = Simulation::new(seed, servers);
        let endpoint = |index| Endpoint {
            name: format!("server-{index}"),
            optional: false,
            start_hint: "",
            transport: Arc::new(FakeTransport(simulation.clone(), index)),
        };
        let plan = Plan {
            members: (0..servers)
                .map(|it| Member { origin: Origin::default(), endpoint: endpoint(it) })
                .collect(),
            source: None,
            replicas,
            protection: if seed.is_multiple_of(2) {
                Protection::Checksum
            } else {
                Protection::Encryption
            },
            timing: Timing { deadline: DEADLINE, lag },
            world: Arc::new(simulation.clone()),
        };
        Self { workload: Workload::new(&simulation, plan, seed), simulation, seed }
    }

    fn roll(&self, bound: u32) -> u32 {
        self.simulation.network().dice.below(bound)
    }

    fn set(&self, server: usize, condition: Condition) {
        self.simulation.network().hosts[server].condition = condition;
    }

    fn work(&mut self, milliseconds: u32) -> Result<()> {
        let end = self.simulation.now() + Duration::from_millis(milliseconds.into());
        while self.simulation.now() < end {
            self.workload.stir()?;
            self.workload.step()?;
        }
        Ok(())
    }

    /// Whether every slab has just its replicas, ready, alike, and on servers that are well.
    fn is_whole(&self) -> bool {
        let (pool, network) = (&self.workload.pool, self.simulation.network());
        (0..SLABS).all(|id| {
            let copies = pool.copies(pool.slabs.held(SlabId(id)).unwrap().0);
            let contents = copies.iter().filter(|copy| copy.is(State::Ready)).filter_map(|copy| {
                let host = Some(&network.hosts[copy.server()])
                    .filter(|it| it.condition == Condition::Well)?;
                let contents =
                    host.sessions.values().find_map(|slabs| slabs.get(&copy.handle()))?;
                Some((copy.server(), contents))
            });
            let contents: std::collections::BTreeMap<_, _> = contents.collect();
            let mut neighbours = contents.values().zip(contents.values().skip(1));
            assert!(neighbours.all(|(one, other)| one == other), "the copies of slab {id} differ");
            contents.len() == pool.replicas && copies.count() == pool.replicas
        })
    }

    /// Starts nothing more until all is whole, which must not take long.
    fn heal(&mut self) -> Result<()> {
        let start = self.simulation.now();
        while !(self.workload.is_idle() && self.is_whole()) {
            assert!(self.simulation.now() - start < DEADLINE * 8, "the pool does not heal");
            self.workload.step()?;
        }
        Ok(())
    }

    /// One mishap of one server under load, and the recovery from it.
    fn mishap(&mut self) -> Result<()> {
        let server = self.roll(self.workload.pool.servers.len().try_into().unwrap()) as usize;
        let (kind, time) = (self.roll(7), self.roll(4000));
        match kind {
            0 | 1 => self.simulation.network().kill(server),
            2 | 3 => self.set(server, Condition::Frozen),
            4 => self.set(server, Condition::Draining),
            5 => self.set(server, Condition::Lying),
            _ => (0..10).try_for_each(|_| {
                self.simulation.network().cut(server);
                self.work(time / 10)
            })?,
        }
        self.work(if kind == 3 { time * 7 } else { time })?;
        // Some end at once, and the others only after the pool has done without the server.
        if matches!(kind, 0 | 3 | 4) {
            self.heal()?;
        }
        if kind == 4 {
            self.simulation.network().kill(server);
        }
        self.set(server, Condition::Well);
        self.work(3000)?;
        self.heal()
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("FARMEM_SIMULATION_SEEDS").map_or(60, |count| count.parse().unwrap())
}

#[test]
fn replicas_outlive_any_series_of_single_mishaps() {
    for seed in seeds() {
        let mut run = if seed % 3 == 0 { Run::new(seed, 5, 3) } else { Run::new(seed, 3, 2) };
        run.work(1000).unwrap();
        (0..6).for_each(|_| run.mishap().unwrap());
        assert!(run.workload.pages_checked > 500);
        assert!(run.workload.slowest_read < DEADLINE * 2, "{:?}", run.workload.slowest_read);
    }
}

#[test]
fn passing_over_replicas_that_lag_loses_nothing() {
    for seed in seeds().take(30) {
        // So short that the network's own delays set it off all the time.
        let mut run =
            Run::with_lag(seed, 2 + usize::from(seed % 2 == 0), 2, Duration::from_millis(20));
        for _ in 0..6 {
            let server = run.roll(2) as usize;
            run.set(server, Condition::Frozen);
            run.work(run.roll(1500)).unwrap();
            run.set(server, Condition::Well);
            run.work(run.roll(1500)).unwrap();
        }
        run.heal().unwrap();
    }
}

#[test]
fn servers_are_replaced_one_by_one_under_load() {
    for seed in seeds().take(20) {
        let mut run = Run::new(seed, 3, 1 + usize::from(seed % 2 == 0));
        for _ in 0..6 {
            let (pool, index) = (run.workload.pool.clone(), run.roll(3) as usize);
            pool.servers[index].set_listing(Listing::Removed);
            let start = run.simulation.now();
            while !pool.servers[index].is_retired() {
                assert!(run.simulation.now() - start < DEADLINE * 8, "the drain does not end");
                run.work(50).unwrap();
            }
            run.simulation.network().kill(index);
            run.set(index, Condition::Well);
            assert!(pool.admit(pool.servers[index].member().clone()));
            run.work(1000).unwrap();
            assert!(pool.servers.len() == 3 && pool.servers[index].is_up());
        }
        run.heal().unwrap();
    }
}

#[test]
fn one_server_may_pause_and_drop_connections() {
    for seed in seeds().take(20) {
        let mut run = Run::new(seed, 1, 1);
        for pause in [100, 3000, 15_000] {
            run.work(500).unwrap();
            run.set(0, Condition::Frozen);
            let frozen_at = run.simulation.now();
            while run.simulation.now() - frozen_at < Duration::from_millis(pause) {
                run.workload.step().unwrap();
            }
            run.set(0, Condition::Well);
            run.simulation.network().cut(0);
        }
        run.work(2000).unwrap();
        run.heal().unwrap();
    }
}

#[test]
fn a_stopped_client_blames_nobody() {
    for seed in seeds().take(20) {
        let mut run = Run::new(seed, 3, 2);
        run.simulation.network().warnings.clear();
        for _ in 0..5 {
            run.work(500).unwrap();
            run.simulation.network().now += Duration::from_secs(3600);
        }
        run.heal().unwrap();
        assert_eq!(run.simulation.network().warnings.join("\n"), "");
    }
}

#[test]
fn losing_the_last_copy_is_reported_in_time() {
    for seed in seeds().take(21) {
        let mut run = Run::new(seed, 1, 1);
        run.work(1000).unwrap();
        match seed % 3 {
            0 => run.simulation.network().kill(0),
            1 => run.set(0, Condition::Frozen),
            _ => run.set(0, Condition::Lying),
        }
        let start = run.simulation.now();
        let error = run.work(60_000).unwrap_err();
        assert!(run.simulation.now() - start < Duration::from_secs(30));
        assert!(error.cause.contains("server-0"), "{error}");
        assert_eq!(error.kind == ErrorKind::Corrupt, seed % 3 == 2, "{error}");
    }
}

#[test]
fn a_loss_is_reported_in_time_while_an_allocation_keeps_the_steward_waiting() {
    for seed in seeds().take(20) {
        let mut run = Run::new(seed, 1, 1);
        run.work(1000).unwrap();
        run.heal().unwrap();
        let limit = if seed % 2 == 0 {
            run.simulation.network().kill(0);
            DEADLINE * 3
        } else {
            run.set(0, Condition::Frozen);
            DEADLINE * 12
        };
        let start = run.simulation.now();
        let refusal = run.workload.lanes[2].allocate(SlabId(SLABS)).unwrap_err();
        assert!(refusal.cause.contains("server-0"), "{refusal}");
        let loss = run.work(60_000).unwrap_err();
        assert!(loss.cause.contains("lost: server-0"), "{loss}");
        assert!(run.simulation.now() - start < limit, "{:?}", run.simulation.now() - start);
    }
}
