//! A thread that drives a handler on one CPU.

use crate::host::placement::Placement;
use crate::lock;
use farmem_sys::cpus::Cpus;
use farmem_sys::{events, futex, thread};
use farmem_uffd::Fault;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Mutex, OnceLock};

/// Values of a thread's orders besides a [`Post`].
const OFF_DUTY: u32 = 0;
const END: u32 = 1;

/// Which handler a thread drives, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Post {
    pub rank: usize,
    pub cpu: usize,
    /// Whether it runs in `SCHED_IDLE`.
    pub idle: bool,
}

impl Post {
    fn encode(self) -> u32 {
        crate::fit(self.cpu << 16 | self.rank << 3 | usize::from(self.idle) << 2 | 2)
    }

    fn decode(bits: u32) -> Option<Self> {
        let bits = bits as usize;
        (bits & 2 != 0).then_some(Self {
            rank: (bits & 0xffff) >> 3,
            cpu: bits >> 16,
            idle: bits & 4 != 0,
        })
    }
}

/// Ends a thread's sleep on descriptors.
#[derive(Default)]
pub struct Doorbell {
    /// Made by the sleeper, unless it has no descriptor to spare.
    eventfd: OnceLock<Option<OwnedFd>>,
    /// The rings that have been made, or are about to be, and have not been heard.
    unheard: AtomicU64,
}

impl Doorbell {
    pub fn ring(&self) {
        if let Some(Some(eventfd)) = self.eventfd.get() {
            self.unheard.fetch_add(1, SeqCst);
            events::notify(eventfd.as_fd());
        }
    }

    /// Silences it, and gives what to sleep on. Call before looking for work.
    pub fn listen(&self) -> Option<RawFd> {
        let eventfd = self.eventfd.get_or_init(|| events::eventfd().ok()).as_ref()?;
        if self.unheard.load(SeqCst) > 0 {
            self.unheard.fetch_sub(events::drain(eventfd.as_fd()), SeqCst);
        }
        Some(eventfd.as_raw_fd())
    }
}

/// Room for one fault that another thread has read. It is closed while its owner sleeps.
#[derive(Default)]
pub struct Inbox {
    fault: Mutex<Option<Fault>>,
    state: AtomicU32,
}

impl Inbox {
    const CLOSED: u32 = 0;
    const OPEN: u32 = 1;
    const FULL: u32 = 2;

    fn change(&self, from: u32, to: u32) -> bool {
        self.state.load(SeqCst) == from
            && self.state.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    pub fn open(&self) {
        self.change(Self::CLOSED, Self::OPEN);
    }

    /// False if it holds a fault.
    pub fn close(&self) -> bool {
        self.change(Self::OPEN, Self::CLOSED) || !self.is_full()
    }

    pub fn is_full(&self) -> bool {
        self.state.load(SeqCst) == Self::FULL
    }

    /// True if its owner will see to `fault`.
    pub fn offer(&self, fault: Fault) -> bool {
        let Ok(mut place) = self.fault.try_lock() else { return false };
        self.change(Self::OPEN, Self::FULL) && place.replace(fault).is_none()
    }

    pub fn take(&self) -> Option<Fault> {
        let fault = self.is_full().then(|| lock(&self.fault).take())?;
        self.state.store(Self::OPEN, SeqCst);
        fault
    }
}

/// What others know of one thread.
#[derive(Default)]
#[repr(align(128))]
pub struct PinnedHandler {
    /// Zero until it has started.
    pub thread: AtomicI32,
    /// Its orders; a futex.
    orders: AtomicU32,
    /// The CPU of its last post, plus one.
    home: AtomicUsize,
    /// Whether it has the CPU and the class of its post.
    placed: AtomicBool,
    /// Whether it is in `SCHED_IDLE`.
    idle: AtomicBool,
    pub doorbell: Doorbell,
    /// The thread of the program that was last seen on its CPU, and a place for that one's fault.
    pub follows: AtomicI32,
    pub inbox: Inbox,
    pub rounds: AtomicU64,
    /// Whether it holds a lock, or a wake-up that others cannot make.
    pub obliged: AtomicBool,
}

impl PinnedHandler {
    pub fn is_available(&self) -> bool {
        self.thread.load(Relaxed) != 0 && self.orders.load(SeqCst) != END
    }

    pub fn is_idle_class(&self) -> bool {
        self.idle.load(SeqCst)
    }

    pub fn home(&self) -> Option<usize> {
        self.home.load(Relaxed).checked_sub(1)
    }

    pub fn post(&self) -> Option<Post> {
        Post::decode(self.orders.load(SeqCst))
    }

    /// Puts it on duty, or takes it off.
    pub fn assign(&self, post: Option<Post>) {
        if let Some(Post { cpu, idle, .. }) = post {
            if self.home.swap(cpu + 1, Relaxed) != cpu + 1 {
                // Its old CPU may be too busy for it to move itself.
                Cpus::only(cpu).confine(self.thread.load(Relaxed));
                self.placed.store(false, SeqCst);
            } else if idle != self.is_idle_class() {
                self.placed.store(false, SeqCst);
            }
        }
        self.order(post.map_or(OFF_DUTY, Post::encode));
    }

    /// Has the thread end for good.
    pub fn end(&self) {
        self.order(END);
    }

    fn order(&self, orders: u32) {
        match self.orders.fetch_update(SeqCst, SeqCst, |before| (before != END).then_some(orders)) {
            Ok(before) if before == orders => {}
            Ok(OFF_DUTY) => futex::wake(&self.orders),
            _ => self.doorbell.ring(),
        }
    }

    /// Gets it out of the way, and if the process has the right, out of `SCHED_IDLE`.
    pub fn release(&self, placement: &Placement) {
        if self.is_available() && self.home().is_some() {
            if placement.apply(self.thread.load(Relaxed)) {
                self.idle.store(false, SeqCst);
            }
            self.placed.store(false, SeqCst);
        }
    }

    /// On the thread itself: sleeps until it has a post, or gives `None` if it is to end. A fault that
    /// was passed to it meanwhile goes to `give_up`.
    pub fn await_post(&self, give_up: impl Fn(Fault)) -> Option<Post> {
        loop {
            match self.orders.load(SeqCst) {
                OFF_DUTY | END if !self.inbox.close() => {
                    self.inbox.take().into_iter().for_each(&give_up)
                }
                OFF_DUTY => futex::wait(&self.orders, OFF_DUTY, None),
                orders => return Post::decode(orders),
            }
        }
    }

    /// On the thread itself: takes the CPU and the class of its post.
    pub fn take_place(&self, post: Post, placement: &Placement) {
        if self.placed.load(SeqCst) || self.placed.swap(true, SeqCst) {
            return;
        }
        if !post.idle && self.is_idle_class() && placement.apply(0) {
            self.idle.store(false, SeqCst);
        }
        if Cpus::only(post.cpu).confine(0) && post.idle && thread::set_idle_class(0, true) {
            self.idle.store(true, SeqCst);
        }
    }
}
