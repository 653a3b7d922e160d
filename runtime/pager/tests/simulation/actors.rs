//! The threads of the pager and of the program, as `runtime/src/dispatch` and `hinted.rs` drive them.

use crate::simulator::one_in;
use crate::simulator::scheduler::{self, notify, sleep, wait};
use crate::world::{PATIENCE, World};
use farmem_hints::abi::Hint;
use farmem_pager::{HintContext, Pending, Supplier};
use farmem_pages::{PAGE_BYTES, Page, Run};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const SUPPLIER_SLEEP: Duration = Duration::from_millis(200);
const SHORT_SLEEP: Duration = Duration::from_micros(50);

pub fn handler(world: &World, rank: usize) {
    let process = world.process;
    let mut handler = process.handler(rank);
    let most_faults = if one_in(3) { 1 } else { usize::MAX };
    loop {
        let longest = process.serve(&mut handler, most_faults);
        wait(longest, || process.kernel.memory().has_unread_faults());
        if rank > 0 && one_in(500) {
            // It loses its thread for a while, and keeps its markers.
            while !process.shared(|scope| handler.rest(scope)) {
                sleep(process.serve(&mut handler, 0).min(SHORT_SLEEP));
            }
            sleep(Duration::from_millis(fastrand::u64(..20)));
        }
    }
}

pub fn supplier(world: &World) {
    let (pager, host) = (world.process.pager, world.process.host);
    let mut supplier = Supplier::new(pager);
    loop {
        let pass = pager.config.gate.enter();
        let longest = pass.map_or(SHORT_SLEEP, |pass| supplier.step(&pass, scheduler::now()));
        wait(longest.min(SUPPLIER_SLEEP), || host.wants_supplier.swap(false, Relaxed));
    }
}

/// Reads and writes in phases: at random, in a few pages that all threads share, or by strides.
pub fn program_thread(world: &World, thread: i32, accesses: usize, hinter: Option<Hinter<'_>>) {
    let (heap, mut left) = (world.process.heap, accesses);
    while left > 0 {
        let (count, write_odds) =
            (fastrand::usize(1..=left.min(600)), [0, 1, 2, 30][fastrand::usize(..4)]);
        // Threads often walk the same pages together.
        let mut page = if one_in(2) { heap.first } else { world.any_page() };
        let (kind, stride) = (fastrand::u8(..4), [1, 1, 1, -1, 2, 7][fastrand::usize(..6)]);
        for _ in 0..count {
            page = match kind {
                0 => world.any_page(),
                1 => heap.first + fastrand::usize(..32) * 37 % heap.len(),
                _ => Some(page.offset(stride))
                    .filter(|&it| heap.contains(it))
                    .unwrap_or_else(|| world.any_page()),
            };
            let write = one_in(write_odds);
            hinter.iter().for_each(|hinter| hinter.hint(page, write));
            if world.touch(thread, page, write) && write && one_in(50) {
                world.process.kernel.memory().write(page, 0);
            }
        }
        left -= count;
        if one_in(8) {
            sleep(Duration::from_millis(fastrand::u64(..150)));
        }
    }
    world.working.set(world.working.get() - 1);
    notify();
}

/// The hints of the `nth` thread to make any.
pub struct Hinter<'a> {
    pub world: &'a World,
    pub nth: usize,
}

impl Hinter<'_> {
    /// Runs `work` as if under the lock of the thread's own worker, or of them `all`.
    fn locked<T>(&self, own: usize, all: bool, work: impl FnOnce(HintContext<'_>) -> T) -> T {
        let (process, locked) = (self.world.process, &self.world.locked_workers);
        let bits = if all { u32::MAX } else { 1 << own };
        process.shared(|scope| {
            wait(Duration::MAX, || locked.get() & bits == 0);
            locked.set(locked.get() | bits);
            let outcome = work(process.hints.context(scope, own));
            locked.set(locked.get() & !bits);
            notify();
            outcome
        })
    }

    fn with_context<T>(&self, all: bool, work: impl FnOnce(HintContext<'_>) -> T) -> T {
        let (hints, gate) = (self.world.process.hints, self.world.process.pager.config.gate);
        let own = hints.index_for(self.nth);
        gate.enter().inspect(|pass| hints.open_lanes(own, pass));
        let outcome = self.locked(own, all, work);
        while let Some(longest) = self.locked(own, false, |it| it.finish_writes(&mut Vec::new())) {
            sleep(longest.min(SHORT_SLEEP));
        }
        outcome
    }

    /// Makes some kind of hint, and may not wait for it.
    fn hint(&self, page: Page, write: bool) {
        let (world, process) = (self.world, self.world.process);
        if one_in(40) {
            let runs: Vec<Run> = (0..fastrand::u8(1..8)).map(|_| world.any_run(24)).collect();
            return self.with_context(false, |it| it.bring_ahead(runs.into_iter()));
        } else if one_in(200) {
            return self.with_context(false, |it| it.prefault(world.any_run(64)));
        } else if process.pager.table().existing(page).is_some_and(|word| word.touch(write)) {
            return;
        }
        let hint = Hint {
            address: page.address(),
            size: if one_in(8) { fastrand::usize(..40 * PAGE_BYTES) } else { 1 },
            rdahead: if one_in(4) { fastrand::i32(-40..80) } else { 0 },
            ev_prio: fastrand::u8(..3),
            write,
            site: std::ptr::null(),
        };
        if self.with_context(false, |it| it.begin(&hint)) || one_in(8) {
            return;
        }
        let began = scheduler::elapsed();
        while let Some(pending) = self.with_context(true, |it| it.advance(&hint)) {
            assert!(scheduler::elapsed() - began < PATIENCE, "a hint on {page:?} never ends");
            let _waiting = match pending {
                Pending::Read(index) => Some(process.hints.wait_on(index)),
                Pending::Busy => None,
            };
            sleep(SHORT_SLEEP);
        }
    }
}
