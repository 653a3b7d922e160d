//! Which thread serves faults.
//!
//! Waking a thread on another CPU costs several times the fault itself. So *companions* serve faults
//! on the CPUs of the threads that take them. They run in `SCHED_IDLE`, which makes the kernel treat
//! those CPUs as free and wake each faulter right there. They take turns at the one [`Server`].
//!
//! That class starves on a busy CPU. The *control* thread, at normal priority, therefore watches
//! while companions are on duty, takes the duty back when a fault waits, and keeps it for longer
//! each time. A companion wakes a thread only after it has dropped every lock.

mod companion;
mod shift;
mod watch;

pub use companion::MAX_COMPANIONS;

use super::faulters::Cast;
use super::server::Server;
use crate::pager::Pager;
use crate::process::threads;
use companion::Companion;
use farmem_store::descriptors::Sheltered;
use farmem_uffd::Uffd;
use std::os::fd::AsFd;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Instant;

/// What the thread at work holds.
struct Books {
    server: Server,
    /// Whom the companions were posted for, and when.
    cast: Cast,
    posted_at: Instant,
    progressed_at: Instant,
}

/// What the threads share.
pub struct Desk {
    pager: &'static Pager,
    uffd: Sheltered,
    books: Mutex<Books>,
    /// The companion that took the books last.
    holder: AtomicUsize,
    companions: Vec<Companion>,
    /// 1 while companions have the duty, and else 0; a futex.
    delegated: AtomicU32,
    /// Whether a thread waits whose fault has been read.
    owes: AtomicBool,
    /// Whether the control thread is taking the duty back, which no companion may undo.
    relieving: AtomicBool,
}

impl Desk {
    pub fn new(pager: &'static Pager, uffd: Sheltered, server: Server, companions: usize) -> Self {
        let now = Instant::now();
        let books = Books { server, cast: Cast::Sparse, posted_at: now, progressed_at: now };
        Self {
            pager,
            uffd,
            books: Mutex::new(books),
            holder: AtomicUsize::new(0),
            companions: std::iter::repeat_with(Companion::default).take(companions).collect(),
            delegated: AtomicU32::new(0),
            owes: AtomicBool::new(false),
            relieving: AtomicBool::new(false),
        }
    }

    fn uffd(&self) -> Uffd<'_> {
        Uffd::new(self.uffd.as_fd())
    }

    fn is_delegated(&self) -> bool {
        self.delegated.load(SeqCst) == 1
    }

    fn is_relieving(&self) -> bool {
        self.relieving.load(SeqCst)
    }

    /// Puts a companion on each CPU of `cast`, and no other. With none, the control thread is on duty.
    fn post(&self, books: &mut Books, cast: Cast, now: Instant) {
        let started = || self.companions.iter().filter(|it| it.thread.load(Relaxed) != 0);
        // A crowd is better served by one thread, whose rounds then share wake-ups and round trips.
        let most_threads = started().count() * if self.pager.is_remote() { 1 } else { 2 };
        let mut cpus = books.server.faulters.cpus(cast, most_threads, started().count());
        if self.is_relieving() {
            cpus.clear();
        }
        (books.cast, books.posted_at) = (if cpus.is_empty() { Cast::Sparse } else { cast }, now);
        if self.delegated.swap((!cpus.is_empty()).into(), SeqCst) == 1 && cpus.is_empty() {
            threads::futex_wake(&self.delegated);
        }
        // Waking a companion that is on the right CPU already costs less than moving one.
        let homeless: Vec<_> =
            cpus.iter().filter(|&&cpu| !started().any(|it| it.home() == Some(cpu))).collect();
        let (mut homeless, mut taken) = (homeless.into_iter().copied(), Vec::new());
        let mut spare = Vec::new();
        for companion in started() {
            match companion.home().filter(|home| cpus.contains(home) && !taken.contains(home)) {
                Some(home) => {
                    taken.push(home);
                    companion.post_to(Some(home));
                }
                None => spare.push(companion),
            }
        }
        spare.sort_by_key(|companion| companion.home().is_some());
        spare.into_iter().for_each(|companion| companion.post_to(homeless.next()));
    }
}
