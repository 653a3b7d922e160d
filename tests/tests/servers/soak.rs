//! Seeded mixes of maintenance and failures, under a forking program that checks its memory.

use crate::hosts::{Hosts, label};
use crate::{await_state, drain, finish, start, survey, survivor};
use farmem_tests::{Memserver, bin_dir};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::thread::sleep;
use std::time::Duration;

const STEPS: usize = 3;

struct Dice(DefaultHasher);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        bound.hash(&mut self.0);
        self.0.finish() % bound
    }

    fn take(&mut self, servers: &mut Vec<Memserver>) -> Memserver {
        servers.remove(self.below(servers.len() as u64).try_into().unwrap())
    }
}

fn run(seed: u64) {
    let mut dice = Dice(DefaultHasher::new());
    seed.hash(&mut dice.0);
    let (replicas, mut hosts) = ([2, 1, 3, 2][(seed % 4) as usize], Hosts::new());
    let count = u64::from(replicas) + dice.below(2);
    let mut named: Vec<_> = (0..count).map(|_| hosts.start()).collect();
    hosts.publish(&named);
    let mut run = survivor(seed, &[hosts.url()], replicas).env("FARMEM_DEADLINE_MS", "1000");
    // A replica that is passed over for lagging is one failure, and only three copies allow two.
    if replicas == 3 {
        run = run.env("FARMEM_LAG_MS", "");
    }
    run = run.env("FARMEM_ENCRYPT", ["on", "off"][usize::from(dice.below(2) == 0)]);
    if dice.below(3) == 0 {
        run = run.flags(["--spill", bin_dir().to_str().unwrap()]);
    }
    let program = start(&hosts.known_to(run));
    let mut added = Vec::new();
    for _ in 0..STEPS {
        sleep(Duration::from_millis(dice.below(200)));
        let step = ["drain", "add", "freeze", "kill"]
            [usize::try_from(dice.below(if replicas > 1 { 4 } else { 3 })).unwrap()];
        println!("seed {seed}, {replicas} replicas: {step}");
        match step {
            "add" if added.is_empty() => {
                added.push(Memserver::start("512M"));
                survey(&program, &["add", &added[0].url()]);
            }
            "add" => {
                survey(&program, &["remove", &added[0].url()]);
                added.clear();
            }
            "freeze" => {
                let server = dice.take(&mut named);
                server.process.signal(libc::SIGSTOP);
                sleep(Duration::from_millis(dice.below(1500)));
                server.process.signal(libc::SIGCONT);
                named.push(server);
            }
            // Either way it comes back at a new address.
            _ => {
                let server = dice.take(&mut named);
                if step == "kill" {
                    survey(&program, &["--wait"]);
                    drop(server);
                } else {
                    drain(server, &program);
                }
                let successor = hosts.start();
                let label = label(&successor);
                named.push(successor);
                hosts.publish(&named);
                await_state(&program, &label, "up");
            }
        }
    }
    finish(program);
}

/// `FARMEM_SOAK_SEEDS=FIRST..END` picks other seeds.
#[test]
fn a_job_outlives_drains_new_addresses_additions_kills_and_freezes() {
    let seeds = std::env::var("FARMEM_SOAK_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let (first, end): (u64, u64) = (first.parse().unwrap(), end.parse().unwrap());
    std::thread::scope(|scope| {
        for offset in 0..4 {
            scope.spawn(move || (first + offset..end).step_by(4).for_each(run));
        }
    });
}
