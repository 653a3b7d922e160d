//! What happens to a program besides its accesses.

use crate::simulator::memory::{PINNED, PRESENT, READ_WRITE, SHARED};
use crate::simulator::scheduler::{self, notify, sleep};
use crate::simulator::{GARBAGE, one_in};
use crate::world::{PATIENCE, World};
use farmem_pager::Scope;
use farmem_pages::regions::Traits;
use farmem_pages::{PAGE_BYTES, Page, Run};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The least that a process of a job is left with.
const MIN_BUDGET_PAGES: usize = 384;
const DEVICE_THREAD: i32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Unmap,
    Remap,
    Protect,
    Lock,
    Fork,
    Pin,
    Budget,
    StoreSize,
    StopRecycling,
    LosePages,
}

impl Change {
    /// Makes this change again and again, until the program is done.
    pub fn repeat(self, world: &World) {
        let period_us = if self == Self::Pin { 200 } else { 1000 << fastrand::u8(..6) };
        loop {
            sleep(Duration::from_micros(fastrand::u64(..period_us)));
            if world.working.get() == 0 {
                break;
            }
            self.make(world);
        }
        world.meddling.set(world.meddling.get() - 1);
        notify();
    }

    fn make(self, world: &World) {
        let process = world.process;
        match self {
            Self::Unmap => {
                let run = world.any_run(if one_in(30) { process.heap.len() } else { 100 });
                process.exclusively(|regions| process.munmap(regions, run));
                sleep(Duration::from_micros(fastrand::u64(..200)));
                process.exclusively(|regions| {
                    process.munmap(regions, run);
                    process.mmap(regions, run);
                });
            }
            Self::Remap => remap(world),
            Self::Protect => for_a_while(world, |it, on| {
                it.protection = if on { libc::PROT_READ } else { READ_WRITE };
            }),
            Self::Lock => for_a_while(world, |it, on| it.locked = on),
            Self::Fork => fork(world),
            Self::Pin => pin(world),
            Self::Budget => {
                let pages = fastrand::usize(MIN_BUDGET_PAGES..process.heap.len());
                process.host.allowance_bytes.store(pages * PAGE_BYTES, Relaxed);
                process.host.spare_bytes.store(fastrand::usize(..100) * PAGE_BYTES, Relaxed);
            }
            Self::StoreSize => {
                process.store.contents().behaviour.most_slabs = Some(fastrand::usize(..4))
            }
            Self::StopRecycling => process.pager.config.frames_reusable.store(false, Relaxed),
            Self::LosePages => process.store.contents().lose_pages(2000),
        }
    }
}

fn remap(world: &World) {
    let (process, from) = (world.process, world.any_run(300));
    let to = Run::new(world.any_page(), from.len());
    if to.within(process.heap) != to || !to.within(from).is_empty() {
        return;
    }
    process.exclusively(|regions| {
        let is_plain = |it: Traits| it.protection == READ_WRITE && !it.locked;
        if process.kernel.memory().mapping_of(from).is_some_and(is_plain) {
            process.munmap(regions, to);
            process.mmap(regions, to);
            process.kernel.memory().move_entries(from, to.first, fastrand::bool());
            process.pager.relocate(from, to.first);
        }
    });
}

/// Switches a property of some pages on, and later off.
fn for_a_while(world: &World, set: fn(&mut Traits, bool)) {
    let (process, run) = (world.process, world.any_run(200));
    for on in [true, false] {
        process.exclusively(|regions| {
            // Only a move finds a pin, and a read-only page cannot be moved.
            if on && run.pages().any(|page| process.kernel.memory().has(page, PINNED)) {
                return;
            }
            process.kernel.memory().mappings.update(run, |traits| set(traits, on));
            if regions.update(run, |traits| set(traits, on)) {
                process.pager.review(regions, run);
                world.excuse();
            }
        });
        sleep(Duration::from_micros(fastrand::u64(..5000)));
    }
}

/// The parent's side of a fork. In a job, it shares its pages until the child has gone.
fn fork(world: &World) {
    let (process, began) = (world.process, scheduler::elapsed());
    let (gate, ledger) = (process.pager.config.gate, process.pager.ledger);
    gate.shut();
    while !gate.is_clear() || process.exclusively(|_| ledger.is_writing()) {
        assert!(scheduler::elapsed() - began < PATIENCE, "a fork waits for ever");
        sleep(Duration::from_micros(50));
    }
    let is_in_a_job = fastrand::bool();
    process.exclusively(|regions| {
        if is_in_a_job {
            world.is_sharing.set(true);
            let pages = fastrand::usize(..world.allowance_pages());
            process.host.shared_bytes.store(pages * PAGE_BYTES + 1, Relaxed);
            process.pager.share(Scope { regions, kernel: &process.kernel }, None);
        }
        assert!(!ledger.is_writing() && gate.is_clear(), "the pager went on behind a shut gate");
        ledger.freeze_slabs();
        let mut memory = process.kernel.memory();
        for page in process.heap.pages() {
            if memory.has(page, PRESENT) && !memory.has(page, PINNED) {
                *memory.entry(page) |= SHARED;
            }
        }
    });
    world.excuse();
    gate.open();
    if is_in_a_job {
        sleep(Duration::from_micros(fastrand::u64(..10_000)));
        process.host.shared_bytes.store(0, Relaxed);
        world.eventually("pages stay shared", || process.pager.usage().shared_bytes == 0);
        world.is_sharing.set(false);
    }
}

/// Has a device write to a page some time after it was pinned.
fn pin(world: &World) {
    let (kernel, page): (_, Page) = (&world.process.kernel, world.any_page());
    if !world.touch(DEVICE_THREAD, page, true) {
        return;
    }
    *kernel.memory().entry(page) |= PINNED;
    sleep(Duration::from_micros(fastrand::u64(..20_000)));
    // The program may have moved it meanwhile, or unmapped it.
    let mut memory = kernel.memory();
    if let Some(page) = world.process.heap.pages().find(|&page| memory.has(page, PINNED)) {
        memory.write(page, fastrand::u32(1..GARBAGE));
        *memory.entry(page) &= !PINNED;
    }
}
