//! The real pager against a fake kernel and a fake store, with races and failures.
//!
//! `SIMULATION_SEEDS` says how many seeds to run, and `SIMULATION_SEED` names the first. A seed decides
//! everything, so a failure comes again with its seed alone.

mod actors;
mod changes;
mod scenario;
#[allow(dead_code, reason = "the example uses the rest")]
#[path = "../simulator/mod.rs"]
mod simulator;
mod solo;
mod world;

use scenario::{Outcome, Scenario};
use simulator::process::{Process, Setup};
use simulator::scheduler::{Actors, sleep};
use std::sync::mpsc;
use std::time::Duration;
use world::World;

const USUAL_SEEDS: u64 = 60;
/// Only a loop or a lock inside the pager can make a seed take this long.
const SEED_LIMIT: Duration = Duration::from_secs(60);

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn run(seed: u64) -> Outcome {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        fastrand::seed(seed);
        let scenario = Scenario::choose();
        println!("seed {seed}: {scenario:?}");
        sender.send(scenario.run())
    });
    let outcome = receiver.recv_timeout(SEED_LIMIT);
    outcome.unwrap_or_else(|_| panic!("seed {seed} failed; SIMULATION_SEED={seed} runs it alone"))
}

#[test]
fn every_seed_keeps_the_contents_the_budget_and_its_progress() {
    let first = variable("SIMULATION_SEED");
    let count = variable("SIMULATION_SEEDS").unwrap_or(first.map_or(USUAL_SEEDS, |_| 1));
    let outcomes: Vec<_> = (first.unwrap_or(0)..).take(farmem_pages::fit(count)).map(run).collect();
    if count < USUAL_SEEDS {
        return;
    }
    assert!(outcomes.iter().any(|it| it.lost_a_page), "no seed lost a page");
    assert!(outcomes.iter().any(|it| it.filled_the_store), "no seed filled the store");
    for (index, counter) in scenario::EXERCISED.iter().enumerate() {
        let total: u64 = outcomes.iter().map(|it| it.counts[index]).sum();
        println!("{counter:?}: {total}");
        assert!(total >= count, "the seeds hardly reach {counter:?}");
    }
}

#[test]
fn a_seed_decides_everything() {
    for seed in 0..3 {
        assert_eq!(run(seed), run(seed));
    }
}

#[test]
fn faults_are_served_while_a_slab_is_slow_to_come() {
    fastrand::seed(0);
    let process = Process::new(Setup::plain(6000, 512));
    let (world, mut running) = (World::new(process, 0), Actors::default());
    world.working.set(1);
    running.spawn(|| actors::supplier(world));
    running.spawn(|| actors::handler(world, 0));
    running.spawn(|| {
        let touch = |run: farmem_pages::Run, write| run.pages().all(|it| world.touch(1, it, write));
        assert!(touch(process.heap.take(4000), true));
        sleep(Duration::from_millis(1));
        let slabs = process.store.contents().slab_count;
        process.store.contents().behaviour.allocation_time = Duration::from_secs(3600);
        assert!(touch(process.heap.skip(4000), true) && touch(process.heap, false));
        assert_eq!(process.store.contents().slab_count, slabs);
        assert!(!process.pager.config.gate.is_clear(), "the supplier is not waiting");
        world.working.set(0);
    });
    running.run(10, || world.working.get() == 0);
}
