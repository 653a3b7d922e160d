//! A thread that serves faults on one CPU, while nothing else wants that CPU.

use super::shift::Shift;
use super::{Books, Desk};
use crate::lock;
use crate::process::threads::{self, Cpus};
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

/// They serve one fault at a time, so more would only wait for each other.
pub const MAX_COMPANIONS: usize = 4;

/// No CPU. Any other is stored as its number plus one.
const NOWHERE: u32 = 0;
/// About the longest that one fault holds the books.
const TURN: Duration = Duration::from_micros(40);
/// How long the holder of the books is watched, to see if it runs.
const GLANCE: Duration = Duration::from_micros(2);

#[derive(Default)]
#[repr(align(64))]
pub struct Companion {
    pub thread: AtomicI32,
    /// Where it is on duty; a futex.
    post: AtomicU32,
    /// Where it was last posted.
    home: AtomicU32,
    /// Whether it is confined to `home`, in `SCHED_IDLE`.
    pinned: AtomicBool,
    pub rounds: AtomicU64,
    /// Whether it holds a lock, or a wake-up that others cannot make.
    pub obliged: AtomicBool,
}

impl Companion {
    pub fn home(&self) -> Option<usize> {
        (self.home.load(Relaxed) as usize).checked_sub(1)
    }

    pub fn is_on_duty(&self) -> bool {
        self.post.load(SeqCst) != NOWHERE
    }

    /// Puts it on duty on `cpu`, or takes it off.
    pub fn post_to(&self, cpu: Option<usize>) {
        let post = cpu.map_or(NOWHERE, |cpu| crate::fit(cpu + 1));
        if post != NOWHERE && self.home.swap(post, Relaxed) != post {
            // Its old CPU may be too busy for it to move itself.
            self.lend(&Cpus::only(post as usize - 1));
        }
        if self.post.swap(post, SeqCst) == NOWHERE && post != NOWHERE {
            threads::futex_wake(&self.post);
        }
    }

    /// Lets it run on `cpus` until its next round.
    fn lend(&self, cpus: &Cpus) {
        cpus.confine(self.thread.load(Relaxed));
        self.pinned.store(false, SeqCst);
    }

    /// Gets it out of the way, and out of a class in which it could hold up an exit.
    pub fn release(&self) {
        if self.home().is_some() {
            // Leaving `SCHED_IDLE` may take a privilege. Without it, another CPU has to do.
            threads::set_idle_class(self.thread.load(Relaxed), false);
            self.lend(&Cpus::allowed());
        }
    }

    fn pin(&self) {
        if !self.pinned.swap(true, SeqCst)
            && let Some(cpu) = self.home()
            && Cpus::only(cpu).confine(0)
        {
            threads::set_idle_class(0, true);
        }
    }

    fn is_running(&self) -> bool {
        let cpu_time = || threads::cpu_time(self.thread.load(Relaxed));
        let (before, began) = (cpu_time(), Instant::now());
        while began.elapsed() < GLANCE {
            std::hint::spin_loop();
        }
        cpu_time() != before
    }
}

impl Desk {
    /// The life of the companion at `index`.
    pub fn companion(&'static self, index: usize) -> ! {
        let own = &self.companions[index];
        own.thread.store(threads::current_id(), Relaxed);
        let mut shift = Shift::new(self, Some(index));
        loop {
            while !own.is_on_duty() {
                threads::futex_wait(&own.post, NOWHERE, None);
            }
            if !self.is_relieving() {
                own.pin();
            }
            shift.step();
        }
    }

    /// Takes the books for the companion at `index`.
    ///
    /// A holder that the program has preempted is brought to this CPU, which is free. Otherwise a
    /// long wait is slept through, since every page that the holder moves interrupts a running thread.
    pub(super) fn take_turn(&self, index: usize) -> MutexGuard<'_, Books> {
        let mut began = None;
        let books = loop {
            if let Ok(books) = self.books.try_lock() {
                break books;
            }
            if began.get_or_insert_with(Instant::now).elapsed() > TURN {
                let holder = self.holder.load(Relaxed);
                if holder != index && !self.is_relieving() && !self.companions[holder].is_running()
                {
                    self.companions[holder].lend(&Cpus::only(threads::current_cpu()));
                }
                break lock(&self.books);
            }
            std::hint::spin_loop();
        };
        self.holder.store(index, Relaxed);
        books
    }
}
