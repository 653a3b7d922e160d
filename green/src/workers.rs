//! The OS threads that run green threads: one for each CPU that the program may use.
//!
//! A `may` worker admits new coroutines only once its run queue is empty, so threads that keep
//! yielding would starve a newcomer for ever. While one waits, a yield therefore parks, and the
//! newcomer wakes those that made way for it.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::{io, mem, ptr};

use crate::stacks::{Claim, POOLED_STACKS, STACK_BYTES};
use may::coroutine::{self, Builder, Coroutine};

/// For each worker, the green threads that are queued and have not started. A thread may start before
/// it is counted, so a positive count is certain and the others are not.
static NEWCOMERS: OnceLock<Box<[AtomicIsize]>> = OnceLock::new();
static NEXT_WORKER: AtomicUsize = AtomicUsize::new(0);
/// A child of `fork` inherits the scheduler without its workers.
static FORKED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Which worker this is.
    static WORKER: Cell<Option<usize>> = const { Cell::new(None) };
    static MAKING_WAY: RefCell<Vec<Coroutine>> = const { RefCell::new(Vec::new()) };
    static STARTING: Cell<bool> = const { Cell::new(false) };
}

/// Whether the calling thread is setting the scheduler up.
pub fn is_starting() -> bool {
    STARTING.get()
}

fn newcomers() -> &'static [AtomicIsize] {
    NEWCOMERS.get_or_init(start)
}

/// Queues `body` on the next worker in turn.
pub fn spawn(body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    if FORKED.load(Relaxed) {
        return Err(io::Error::from_raw_os_error(libc::ENOSYS));
    }
    let stack = Claim::new().ok_or(io::Error::from_raw_os_error(libc::EAGAIN))?;
    spawn_on(NEXT_WORKER.fetch_add(1, Relaxed) % newcomers().len(), move || {
        body();
        drop(stack);
    })
}

fn spawn_on(worker: usize, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        admit(worker);
        body();
    };
    // SAFETY: the header states the size of the stack, and the rules for thread-local storage.
    unsafe { Builder::new().id(worker).spawn(run) }?;
    newcomers()[worker].fetch_add(1, Relaxed);
    Ok(())
}

/// The caller's worker, if the caller is a green thread.
fn own_worker() -> Option<usize> {
    WORKER.get().filter(|_| !FORKED.load(Relaxed) && coroutine::is_coroutine())
}

/// Runs the worker's other green threads once. False if the caller is not a green thread.
pub fn step_aside() -> bool {
    let Some(worker) = own_worker() else { return false };
    if newcomers()[worker].load(Relaxed) > 0 {
        MAKING_WAY.with_borrow_mut(|parked| parked.push(coroutine::current()));
        coroutine::park();
    } else {
        coroutine::yield_now();
    }
    true
}

#[inline(never)]
fn admit(worker: usize) {
    WORKER.set(Some(worker));
    newcomers()[worker].fetch_sub(1, Relaxed);
    MAKING_WAY.with_borrow_mut(|parked| parked.drain(..).for_each(|thread| thread.unpark()));
}

/// A green thread that parks.
pub struct Sleeper {
    thread: Coroutine,
    worker: usize,
}

impl Sleeper {
    pub fn current() -> Option<Self> {
        own_worker().map(|worker| Self { thread: coroutine::current(), worker })
    }

    /// A thread resumes on the worker that unparks it, so that is left to its own.
    pub fn wake(self) {
        if own_worker() == Some(self.worker) {
            self.thread.unpark();
        } else {
            spawn_on(self.worker, move || self.thread.unpark()).expect("may refuses no coroutine");
        }
    }
}

fn start() -> Box<[AtomicIsize]> {
    extern "C" fn note_fork() {
        FORKED.store(true, Relaxed);
    }
    // SAFETY: the handler only stores a flag.
    unsafe { libc::pthread_atfork(None, None, Some(note_fork)) };
    let config = may::config();
    config.set_stack_size(STACK_BYTES / size_of::<usize>());
    config.set_pool_capacity(POOLED_STACKS).set_worker_pin(false);
    STARTING.set(true);
    // SAFETY: the coroutine does nothing.
    keeping_crash_handlers(|| unsafe { coroutine::spawn(|| ()) }.wait());
    STARTING.set(false);
    (0..config.get_workers()).map(|_| AtomicIsize::new(0)).collect()
}

/// The first coroutine installs handlers that print to standard output and unwind through C frames.
fn keeping_crash_handlers(first_coroutine: impl FnOnce()) {
    let actions = [libc::SIGSEGV, libc::SIGBUS].map(|signal| {
        // SAFETY: zeros are a valid action, and a null new action only reads the current one.
        unsafe {
            let mut action = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            (signal, action)
        }
    });
    first_coroutine();
    for (signal, action) in actions {
        // SAFETY: it is the action that the program had.
        unsafe { libc::sigaction(signal, &action, ptr::null_mut()) };
    }
}
