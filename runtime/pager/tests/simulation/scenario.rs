//! One seed's machine and program, and what must hold at its end.

use crate::actors::{self, Hinter};
use crate::changes::Change;
use crate::simulator::one_in;
use crate::simulator::process::{Process, Setup};
use crate::simulator::scheduler::{Actors, elapsed, wait};
use crate::simulator::store::Behaviour;
use crate::world::World;
use farmem_pages::{Run, fit};
use farmem_policy::tuning::budget::{BATCHES_A_BUDGET, MIN_BATCH_PAGES, SPARE_BATCHES};
use farmem_settings::Policy;
use farmem_settings::stats::Counter;
use farmem_uffd::Features;
use std::cell::Cell;
use std::time::Duration;

/// The paths that the seeds must reach between them.
pub const EXERCISED: [Counter; 11] = [
    Counter::FaultsBlocking,
    Counter::FaultsHinted,
    Counter::FaultsStolen,
    Counter::FaultsWriteProtect,
    Counter::PagesPrefetched,
    Counter::PagesWritten,
    Counter::PagesZero,
    Counter::PagesReclaimedDirect,
    Counter::EvictedByMove,
    Counter::EvictedByWriteprotect,
    Counter::EvictedByWriteprotectv,
];
const ACCESSES: usize = 8000;
const LAST_THREAD: i32 = 99;
/// No program here runs for nearly so long, in simulated time.
const TIME_LIMIT: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub struct Scenario {
    setup: Setup,
    threads: usize,
    hinting_threads: usize,
    preemption_odds: u32,
    changes: Vec<Change>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub lost_a_page: bool,
    pub filled_the_store: bool,
    pub counts: [u64; EXERCISED.len()],
    took: Duration,
}

fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

fn choose_store() -> Behaviour {
    let most_slabs = one_in(8).then(|| fastrand::usize(..3));
    if one_in(4) {
        return Behaviour { embedded: true, most_slabs, ..Behaviour::default() };
    }
    Behaviour {
        embedded: false,
        latency: Duration::from_micros(pick(&[0, 5, 30, 200])),
        straggler_odds: pick(&[0, 30, 300]),
        allocation_time: Duration::from_micros(pick(&[0, 100, 30_000])),
        most_slabs,
    }
}

impl Scenario {
    pub fn choose() -> Self {
        let (budget_pages, store) = (pick(&[384, 512, 1024, 2200]), choose_store());
        let features = Features {
            move_pages: !one_in(3),
            process_madvise: one_in(2),
            writeprotectv: one_in(3),
        };
        let setup = Setup {
            heap_pages: budget_pages + fastrand::usize(budget_pages / 4..2500),
            budget_pages,
            policy: pick(&Policy::ALL),
            readahead: !one_in(5),
            handlers: fastrand::usize(1..=4),
            features,
            refusal_odds: pick(&[0, 0, 200]),
            store,
        };
        let odds = [
            (Change::Unmap, 3),
            (Change::Remap, 3),
            (Change::Protect, 3),
            (Change::Lock, 4),
            (Change::Fork, 4),
            // No other kernel can tell that a page is pinned.
            (Change::Pin, if features.move_pages || features.writeprotectv { 3 } else { 0 }),
            (Change::Budget, 3),
            (Change::StoreSize, 10),
            (Change::StopRecycling, 6),
            (Change::LosePages, if store.embedded { 0 } else { 10 }),
        ];
        let changes =
            odds.into_iter().filter(|&(_, odds)| one_in(odds)).map(|(it, _)| it).collect();
        let threads = fastrand::usize(1..=8);
        let hinting_threads = if one_in(3) { 0 } else { fastrand::usize(1..=threads) };
        Self { setup, threads, hinting_threads, preemption_odds: pick(&[1, 3, 10, 50]), changes }
    }

    pub fn run(&self) -> Outcome {
        let process = Process::new(self.setup);
        let workers = self.setup.handlers + self.hinting_threads.min(2 * self.setup.handlers);
        // A batch that is copied out is held twice for a moment, and may leave spare frames behind.
        // No budget is larger than the heap.
        let batch_pages = MIN_BATCH_PAGES.max(self.setup.heap_pages / BATCHES_A_BUDGET);
        let world = World::new(process, workers * (1 + SPARE_BATCHES) * batch_pages);
        world.working.set(self.threads);
        world.meddling.set(self.changes.len());
        let mut running = Actors::default();
        running.spawn(|| actors::supplier(world));
        (0..self.setup.handlers)
            .for_each(|rank| running.spawn(move || actors::handler(world, rank)));
        self.changes.iter().for_each(|&change| running.spawn(move || change.repeat(world)));
        for nth in 0..self.threads {
            let hinter = (nth < self.hinting_threads).then_some(Hinter { world, nth });
            let accesses = ACCESSES / self.threads;
            running.spawn(move || actors::program_thread(world, fit(nth + 1), accesses, hinter));
        }
        let is_done: &Cell<bool> = Box::leak(Box::default());
        running.spawn(|| {
            finish(world);
            is_done.set(true);
        });
        running.run(self.preemption_odds, || {
            assert!(elapsed() < TIME_LIMIT, "the program never ends");
            world.check_budget();
            is_done.get() || process.host.loss.get().is_some()
        });
        drop(running);
        if let Some(loss) = process.host.loss.get() {
            assert!(process.store.contents().has_lost, "the pager gave up for nothing: {loss}");
        }
        process.end();
        Outcome {
            lost_a_page: !is_done.get(),
            filled_the_store: world.filled_the_store.get(),
            counts: EXERCISED.map(|counter| process.count(counter)),
            took: elapsed(),
        }
    }
}

/// Once the program is done, checks every page, and that all is given back when the heap goes.
fn finish(world: &World) {
    let Process { pager, kernel, store, heap, .. } = world.process;
    wait(Duration::MAX, || world.working.get() + world.meddling.get() == 0);
    store.contents().behaviour.most_slabs = None;
    world.eventually("the pager stays over its budget", || {
        kernel.memory().unlocked_frames() <= world.allowance_pages()
    });
    heap.pages().for_each(|page| _ = world.touch(LAST_THREAD, page, false));

    world.process.exclusively(|regions| {
        world.process.munmap(regions, *heap);
        pager.forget(Run::ALL);
    });
    world.eventually("credit has leaked", || pager.room_pages() == pager.limit_pages());
    world.eventually("a slot has leaked", || {
        store.contents().used_slots == 0 && pager.usage().far_bytes == 0
    });
    world.eventually("a slab has leaked", || store.contents().slab_count == 0);
    assert_eq!((pager.usage().resident_bytes, pager.usage().unevictable_bytes), (0, 0));
}
