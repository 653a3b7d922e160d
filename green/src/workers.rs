//! The OS threads that run green threads: by default, one for each CPU that the program may use.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, thread};

use crate::fiber::{self, Fiber};
use crate::mailbox::{Mailbox, Message};
use crate::scheduler::{self, FORKED, running};
use crate::stalls;
use farmem_hints::Address;
use farmem_hints::abi::{self, Hint};
use farmem_hints::internal::{install_scheduler, resolve};

/// Empty if no worker could be started.
static WORKERS: OnceLock<Vec<&'static Mailbox>> = OnceLock::new();
static WANTED_WORKERS: AtomicUsize = AtomicUsize::new(0);
static NEXT_WORKER: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static STARTING: Cell<bool> = const { Cell::new(false) };
}

/// Whether the calling thread is setting the scheduler up.
pub fn is_starting() -> bool {
    STARTING.get()
}

/// Chooses how many OS threads run the green threads. It has no effect after the first spawn.
pub fn set_workers(count: NonZeroUsize) {
    WANTED_WORKERS.store(count.get(), Relaxed);
}

/// Queues `body` on the next worker in turn.
pub fn spawn(body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    if FORKED.load(Relaxed) {
        return Err(io::Error::from_raw_os_error(libc::ENOSYS));
    }
    let (workers, no_room) =
        (WORKERS.get_or_init(start), io::Error::from_raw_os_error(libc::EAGAIN));
    let turn = NEXT_WORKER.fetch_add(1, Relaxed).checked_rem(workers.len());
    let (turn, fiber) = turn.and_then(|turn| Some((turn, Fiber::new(body)?))).ok_or(no_room)?;
    workers[turn].population.fetch_add(1, Relaxed);
    workers[turn].send(Message::Start(fiber));
    Ok(())
}

/// Brings in the pages of a hint while the worker's other threads run. False if the caller is not a
/// green thread, and nothing was done.
pub fn miss(hint: &Hint) -> bool {
    let Some((thread, runtime)) = running().zip(abi::runtime()) else { return false };
    thread.fetch(runtime, [*hint].into_iter());
    true
}

/// The same for any thread.
pub fn miss_or_block(hint: &Hint) {
    if let Some(runtime) = abi::runtime().filter(|_| !miss(hint)) {
        resolve(runtime, hint, || false);
    }
}

/// Hints a read of each address, and returns once all are local. Their misses share a round trip.
///
/// Unlike after `farmem_hints::prefetch`, the accesses need no further hint.
pub fn hint_all<A: Address>(addresses: &[A]) {
    let Some(runtime) = abi::runtime() else { return };
    let hints = addresses.iter().map(Address::region).map(|(address, size)| Hint {
        address,
        size,
        rdahead: 0,
        ev_prio: 0,
        write: false,
        site: std::ptr::null(),
    });
    // Regions are worked out first, since that is the program's code and might give way.
    let hints = Vec::from_iter(hints).into_iter();
    match running() {
        Some(thread) => thread.fetch(runtime, hints),
        None => Vec::from_iter(hints.filter(|hint| !(runtime.begin)(hint)))
            .iter()
            .for_each(|hint| (runtime.wait)(hint)),
    }
}

fn start() -> Vec<&'static Mailbox> {
    extern "C" fn note_fork() {
        FORKED.store(true, Relaxed);
    }
    STARTING.set(true);
    // SAFETY: the handler only stores a flag.
    unsafe { libc::pthread_atfork(None, None, Some(note_fork)) };
    fiber::prepare();
    install_scheduler(miss);
    let wanted = NonZeroUsize::new(WANTED_WORKERS.load(Relaxed));
    let count = wanted.or_else(|| thread::available_parallelism().ok()).map_or(1, usize::from);
    let workers: Vec<_> = (0..count).map_while(|_| start_worker().ok()).collect();
    stalls::watch(workers.clone());
    STARTING.set(false);
    workers
}

fn start_worker() -> io::Result<&'static Mailbox> {
    let mailbox: &Mailbox = Box::leak(Box::new(Mailbox::new()?));
    thread::Builder::new().name("green-worker".into()).spawn(|| scheduler::work(mailbox))?;
    Ok(mailbox)
}
