//! Giving a forked child a pager of its own.
//!
//! The child inherits the page words and the ledger as plain memory, and shares the slabs, which are
//! frozen first. It does not inherit the userfaultfd's registration: until [`child`] has run, a far
//! page reads as zeros there. So the caller goes through these steps:
//!
//! 1. [`halt_eviction`], after which whatever is touched stays resident;
//! 2. touch everything that libc will touch in the child before its fork handlers run;
//! 3. [`seal`], after which no fault is served;
//! 4. fork, and call [`parent`] or [`child`].

use super::{foreign_malloc, local_heap, owner, report, shield};
use crate::address_space::{self, GATE, Space};
use crate::dispatch::Inheritance;
use crate::host::{membership, readiness, setup};
use crate::job;
use crate::paging::Paging;
use crate::sharded_lock::WriteGuard;
use farmem_pager::Pager;
use farmem_pages::Run;
use farmem_store::Heir;
use farmem_store::descriptors::Snapshot;
use farmem_sys::{registry, spare};
use farmem_uffd::sys;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::time::Duration;

/// How much of a stack that is on the heap must be resident, below and above the caller's frame.
const STACK_BELOW_BYTES: usize = 32 << 10;
const STACK_ABOVE_BYTES: usize = 16 << 10;
const DRAIN_SLEEP: Duration = Duration::from_micros(50);

/// The parent's descriptors, and the child's hold on the slabs.
type Bequest = (Box<Snapshot>, farmem_store::Result<Box<dyn Heir>>);

struct Sealed {
    heap: local_heap::Held,
    space: WriteGuard<'static, Space>,
    paging: Option<Bequest>,
}

thread_local! {
    // `ManuallyDrop` spares each thread the registration of a destructor.
    static SEALED: RefCell<Option<ManuallyDrop<Sealed>>> = const { RefCell::new(None) };
    static ENTERED: Cell<Option<ManuallyDrop<shield::Entered>>> = const { Cell::new(None) };
}

/// Waits until the job has room for a child. Then stops pages from leaving, and waits until every
/// write is acknowledged. Makes the caller's stack resident, and what glibc keeps in a heap of the
/// program's own.
pub fn halt_eviction() {
    halt_eviction_after(|| job::fork::prepare(Space::mapped_bytes, Space::start_if_able));
}

fn halt_eviction_after(prepare: fn()) {
    ENTERED.set(Some(ManuallyDrop::new(shield::Entered::new())));
    shield::on_own_stack(prepare);
    GATE.shut();
    let here = 0_u8;
    shield::on_own_stack(|| {
        // Taking the write lock waits out the evictions that had begun.
        while !GATE.is_clear()
            || address_space::write().pager().is_some_and(|pager| pager.ledger.is_writing())
            || crate::space::start::is_under_way()
        {
            std::thread::sleep(DRAIN_SLEEP);
        }
        foreign_malloc::glibcs_records().into_iter().for_each(populate);
    });
    keep_stack(&raw const here as usize);
}

/// After [`halt_eviction`], makes a stack resident around `frame`.
pub fn keep_stack(frame: usize) {
    keep(frame.saturating_sub(STACK_BELOW_BYTES), STACK_BELOW_BYTES + STACK_ABOVE_BYTES);
}

/// After [`halt_eviction`], makes bytes resident and writable without a fault.
pub fn keep(address: usize, bytes: usize) {
    shield::on_own_stack(move || populate(Run::covering(address, bytes)));
}

fn populate(run: Run) {
    let space = address_space::read();
    let managed: Vec<_> = space.regions.within(run).filter(|_| space.pager().is_some()).collect();
    drop(space);
    for (part, _) in managed {
        // SAFETY: this changes no contents.
        let _ = unsafe { sys::madvise(part.extent(), libc::MADV_POPULATE_WRITE) };
    }
}

/// Freezes the pager's state for the copy.
pub fn seal() {
    shield::on_own_stack(|| {
        let space = address_space::write();
        let paging = space.pager().map(bequeath);
        space.set_fork_advice(Run::ALL, libc::MADV_DOFORK);
        job::fork::seal(paging.is_none().then(|| space.mapped_bytes()));
        SEALED.set(Some(ManuallyDrop::new(Sealed { space, paging, heap: local_heap::hold() })));
    });
}

fn bequeath(pager: &Pager) -> Bequest {
    pager.ledger.freeze_slabs();
    spare::keep(0);
    (Box::new(parents_descriptors()), pager.store.prepare_fork())
}

/// Takes over from `old`, whose threads are gone, and has `start` start the next.
fn inherit(old: &Paging, (parents, heir): Bequest, start: impl FnOnce(Inheritance)) {
    // SAFETY: their owners are the old pager's workers and store, which are never used again.
    unsafe { parents.abandon() };
    let heir = heir.unwrap_or_else(|error| {
        report::fatal(format_args!("a forked child has no far memory: {error}"))
    });
    old.revoke_reads();
    let heirs_descriptors = parents_descriptors();
    start(Inheritance { heir, ledger: old.pager.ledger, features: old.pager.features });
    heirs_descriptors.hand_over();
}

/// Takes back the spare descriptors that [`bequeath`] gave up.
fn keep_spares(space: &Space) {
    if let Some(setup) = setup::current().filter(|_| space.pager().is_some()) {
        readiness::keep_descriptors_for_fork(setup);
    }
}

/// The sheltered descriptors that are of no use to a child.
fn parents_descriptors() -> Snapshot {
    setup::current()
        .into_iter()
        .flat_map(|setup| setup.device.iter().chain(setup.trace.map(|trace| trace.descriptor())))
        .chain(job::descriptor())
        .chain(membership::descriptors())
        .fold(Snapshot::take(), Snapshot::without)
}

fn unseal(finish: impl FnOnce(&mut Space, Option<Bequest>)) {
    shield::on_own_stack(|| {
        let Sealed { heap, mut space, paging } =
            ManuallyDrop::into_inner(SEALED.take().expect("a fork is under way"));
        drop(heap);
        finish(&mut space, paging);
        keep_spares(&space);
    });
    drop(ENTERED.take().map(ManuallyDrop::into_inner));
}

/// Lets the parent go on, whether or not the fork worked.
pub fn parent() {
    unseal(|space, _| {
        space.set_fork_advice(Run::ALL, libc::MADV_DONTFORK);
        space.share(None, true);
        job::fork::parent();
        GATE.open();
    });
}

/// Starts the child's pager, if the parent had one.
pub fn child() {
    unseal(|space, paging| {
        GATE.reset();
        owner::claim();
        registry::descend();
        job::fork::child(paging.is_some());
        let Some((bequest, old)) = paging.zip(space.paging()) else { return space.descend(None) };
        foreign_malloc::check_child(&space.regions);
        inherit(old, bequest, |inheritance| space.descend(Some(inheritance)));
        space.share(None, false);
    });
}

/// Runs `call` with farmem's threads stopped, and then starts a new pager as a child would. Gives
/// `None` if the pager cannot stop.
///
/// The program must have one thread, and `call` must not touch its memory.
pub(super) fn without_pager<T>(call: impl FnOnce() -> T) -> Option<T> {
    halt_eviction_after(|| ());
    let outcome = shield::on_own_stack(move || {
        let mut space = address_space::write();
        let Some(old) = space.paging() else {
            job::stop_threads(|| drop(space));
            let outcome = call();
            let _space = address_space::write();
            job::resume();
            return Some(outcome);
        };
        let bequest = bequeath(old.pager);
        if bequest.1.is_err() {
            keep_spares(&space);
            return None;
        }
        space.stop_watching();
        job::stop_threads(|| drop(space));
        let outcome = call();
        inherit(old, bequest, |inheritance| address_space::write().resume(inheritance));
        keep_spares(&address_space::write());
        Some(outcome)
    });
    GATE.open();
    drop(ENTERED.take().map(ManuallyDrop::into_inner));
    outcome
}
