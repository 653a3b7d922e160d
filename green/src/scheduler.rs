//! One worker's loop, and the ways in which its green threads wait.
//!
//! A round runs each ready thread once. Then the reads that they queued leave together, and pages,
//! mail, timers and descriptors are all looked at, so none of them starves another.
//!
//! A green thread never changes workers: compilers keep the address of `errno` and of other
//! thread-locals across a call.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::fiber::{self, Fiber};
use crate::mailbox::{Mailbox, Message};
use crate::poller::Poller;
use farmem_hints::abi::{Hint, Runtime};
use farmem_hints::fetches::{self, Fetches, Sleep};

/// How often to try a descriptor that epoll will not watch.
const RETRY: Duration = Duration::from_millis(1);
/// A thread gives way after this many transfers, even if none had to wait.
const TRANSFERS_A_TURN: u32 = 16;

/// A child of `fork` inherits the scheduler without its workers.
pub static FORKED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static RUNNING: Cell<Option<Running>> = const { Cell::new(None) };
}

#[derive(Default)]
struct Thread {
    /// Absent while it runs, and once it has ended.
    fiber: Option<Fiber>,
    is_parked: bool,
    /// How many of its hints are among the misses.
    awaited_hints: usize,
}

#[derive(Default)]
struct Threads {
    all: Vec<Thread>,
    vacant: Vec<usize>,
    ready: VecDeque<usize>,
}

impl Threads {
    fn start(&mut self, fiber: Fiber) {
        let number = self.vacant.pop().unwrap_or(self.all.len());
        self.all.resize_with(self.all.len().max(number + 1), Thread::default);
        self.all[number].fiber = Some(fiber);
        self.ready.push_back(number);
    }

    fn wake(&mut self, number: usize) {
        if std::mem::take(&mut self.all[number].is_parked) {
            self.ready.push_back(number);
        }
    }
}

/// The threads that wait for pages, and their hints.
#[derive(Default)]
struct Misses {
    threads: Vec<usize>,
    hints: Vec<Hint>,
    done: Vec<bool>,
    sleep: Sleep,
}

impl Misses {
    fn poll(&mut self, fetches: &Fetches, all: &mut Threads) {
        let Self { threads, hints, done, sleep } = self;
        done.resize(hints.len(), false);
        // SAFETY: both arrays have this length.
        unsafe { (fetches.poll_all)(hints.as_ptr(), done.as_mut_ptr(), hints.len(), sleep) };
        let (mut verdicts, mut again) = (done.iter(), done.iter());
        for number in threads.extract_if(.., |_| verdicts.next() == Some(&true)) {
            all.all[number].awaited_hints -= 1;
            all.ready.extend((all.all[number].awaited_hints == 0).then_some(number));
        }
        hints.retain(|_| again.next() == Some(&false));
    }
}

/// No cell stays borrowed across a switch.
struct Scheduler {
    mailbox: &'static Mailbox,
    fetches: Option<&'static Fetches>,
    threads: RefCell<Threads>,
    misses: RefCell<Misses>,
    timers: RefCell<BTreeSet<(Instant, usize)>>,
    poller: RefCell<Poller>,
    transfers: Cell<u32>,
}

/// Makes the calling thread the worker of `mailbox`.
pub fn work(mailbox: &'static Mailbox) -> ! {
    mailbox.thread.store(farmem_sys::thread::current_id(), Relaxed);
    let (threads, misses, timers, transfers) = Default::default();
    let (fetches, poller) = (fetches::table(), RefCell::new(Poller::new(mailbox)));
    let scheduler = Scheduler { mailbox, fetches, threads, misses, timers, poller, transfers };
    let scheduler: &Scheduler = Box::leak(Box::new(scheduler));
    loop {
        let ready = scheduler.threads.borrow().ready.len();
        (0..ready).for_each(|_| scheduler.run_next());
        scheduler.gather();
    }
}

impl Scheduler {
    fn run_next(&'static self) {
        let mut threads = self.threads.borrow_mut();
        let number = threads.ready.pop_front().expect("the round was counted");
        let fiber = threads.all[number].fiber.take().expect("a ready thread is suspended");
        drop(threads);
        let switches = self.mailbox.switches.load(Relaxed);
        self.mailbox.switches.store(switches + 1, Relaxed);
        self.transfers.set(0);
        RUNNING.set(Some(Running { scheduler: self, number }));
        let suspended = fiber.resume();
        RUNNING.set(None);
        self.mailbox.switches.store(switches + 2, Relaxed);
        let mut threads = self.threads.borrow_mut();
        if suspended.is_none() {
            threads.vacant.push(number);
            self.mailbox.population.fetch_sub(1, Relaxed);
        }
        threads.all[number].fiber = suspended;
    }

    /// Finds the threads that can go on, and sleeps if there are none.
    fn gather(&self) {
        let (mut threads, mut misses) = (self.threads.borrow_mut(), self.misses.borrow_mut());
        if let Some(fetches) = self.fetches.filter(|_| !misses.hints.is_empty()) {
            misses.poll(fetches, &mut threads);
        }
        for message in self.mailbox.receive() {
            match message {
                Message::Start(fiber) => threads.start(fiber),
                Message::Wake(number) => threads.wake(number),
            }
        }
        let (mut timers, mut limit) = (self.timers.borrow_mut(), None);
        while let Some(&(deadline, number)) = timers.first() {
            limit = deadline.checked_duration_since(Instant::now());
            if limit.is_some() {
                break;
            }
            timers.pop_first();
            threads.wake(number);
        }
        let limit = if threads.ready.is_empty() { limit } else { Some(Duration::ZERO) };
        let pages = (!misses.hints.is_empty()).then_some(&misses.sleep);
        self.poller.borrow_mut().wait(limit, pages, |number| threads.wake(number));
    }
}

/// The green thread that is running. Only that thread uses the value.
#[derive(Clone, Copy)]
pub struct Running {
    scheduler: &'static Scheduler,
    number: usize,
}

/// The caller, if it is a green thread that can give way.
pub fn running() -> Option<Running> {
    // Unwinding is counted for each OS thread, so it must not be interleaved.
    RUNNING.get().filter(|_| !FORKED.load(Relaxed) && !std::thread::panicking())
}

impl Running {
    /// Green threads share their worker's `errno`, so each carries its own across the switch.
    fn suspend(self) {
        // SAFETY: `RUNNING` is set only while a fiber runs.
        crate::local::keeping_errno(|| unsafe { fiber::suspend() });
    }

    /// Lets the worker's other threads run once.
    pub fn give_way(self) {
        self.scheduler.threads.borrow_mut().ready.push_back(self.number);
        self.suspend();
    }

    /// Counts a transfer, so that a client which never lets its thread wait holds up no other.
    pub fn count_transfer(self) {
        let transfers = &self.scheduler.transfers;
        if transfers.replace(transfers.get() + 1) == TRANSFERS_A_TURN {
            self.give_way();
        }
    }

    /// Begins each hint, and waits for all their pages. A runtime that is too old to collect many at
    /// once is polled.
    pub fn fetch(self, runtime: &Runtime, hints: impl Iterator<Item = Hint>) {
        let mut begun = hints.filter(|hint| !(runtime.begin)(hint));
        let Scheduler { fetches, misses, threads, .. } = self.scheduler;
        if fetches.is_none() {
            for hint in Vec::from_iter(begun) {
                self.give_way();
                while !(runtime.poll)(&hint) {
                    self.give_way();
                }
            }
        } else if let Some(first) = begun.next() {
            for hint in [first].into_iter().chain(begun) {
                misses.borrow_mut().threads.push(self.number);
                misses.borrow_mut().hints.push(hint);
                threads.borrow_mut().all[self.number].awaited_hints += 1;
            }
            self.suspend();
        }
    }

    /// Waits for a [`Waker`] or the deadline. It may return early.
    pub fn park(self, deadline: Option<Instant>) {
        let (Scheduler { threads, timers, .. }, number) = (self.scheduler, self.number);
        timers.borrow_mut().extend(deadline.map(|deadline| (deadline, number)));
        threads.borrow_mut().all[number].is_parked = true;
        self.suspend();
        if let Some(deadline) = deadline {
            timers.borrow_mut().remove(&(deadline, number));
        }
    }

    /// Waits for an event on one of `fds`, or for the deadline. It may return early.
    pub fn park_on(self, fds: &[libc::pollfd], mut deadline: Option<Instant>) {
        let poller = &self.scheduler.poller;
        for entry in fds {
            if !poller.borrow_mut().watch(entry.fd, entry.events, self.number) {
                deadline = deadline.into_iter().chain([Instant::now() + RETRY]).min();
            }
        }
        self.park(deadline);
        fds.iter().for_each(|entry| poller.borrow_mut().forget(entry.fd, self.number));
    }

    pub fn waker(self) -> Waker {
        Waker { mailbox: self.scheduler.mailbox, number: self.number }
    }
}

/// Ends a green thread's park, from any thread. A late wake-up ends some other park early.
#[derive(Clone, Copy)]
pub struct Waker {
    mailbox: &'static Mailbox,
    number: usize,
}

impl Waker {
    pub fn wake(self) {
        match RUNNING.get().filter(|it| std::ptr::eq(it.scheduler.mailbox, self.mailbox)) {
            Some(neighbour) => neighbour.scheduler.threads.borrow_mut().wake(self.number),
            None => self.mailbox.send(Message::Wake(self.number)),
        }
    }
}
