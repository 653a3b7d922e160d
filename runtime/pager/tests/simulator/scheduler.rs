//! Simulated time, and the actors that stand for threads.
//!
//! An actor is a coroutine. The fakes call [`pause`] wherever a real thread could be preempted, so other
//! actors run in the middle of the pager's operations, in an order that the seed decides.

use super::one_in;
use generator::{Gn, LocalGenerator, Scope};
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const CALL_TIME: Duration = Duration::from_nanos(500);
const STACK_WORDS: usize = 64 << 10;
/// One preemption in so many lasts as long as a time slice.
const LONG_PREEMPTION_ODDS: u32 = 200;
const TIME_SLICE_US: u64 = 4000;

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static EVENTS: Cell<u64> = const { Cell::new(0) };
    static PREEMPTION_ODDS: Cell<u32> = const { Cell::new(0) };
    /// The running actor's `Scope`.
    static CURRENT: Cell<*mut ()> = const { Cell::new(null_mut()) };
}

/// When an actor can go on: at a time, or once the count of events differs.
#[derive(Clone, Copy, Default)]
struct Resume {
    at: Duration,
    events: Option<u64>,
}

/// The time since the simulation began.
pub fn elapsed() -> Duration {
    NOW.get()
}

pub fn now() -> Instant {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    *EPOCH + elapsed()
}

fn suspend(resume: Resume) {
    let scope = CURRENT.replace(null_mut());
    if scope.is_null() {
        return NOW.set(resume.at);
    }
    // SAFETY: the scope is on this actor's stack, and nothing else refers to it.
    unsafe { (*scope.cast::<Scope<'_, '_, (), Resume>>()).yield_with(resume) };
    CURRENT.set(scope);
}

/// Takes the time of a system call, and may let others run. No real lock that they need may be held.
pub fn pause() {
    NOW.set(elapsed() + CALL_TIME);
    if one_in(PREEMPTION_ODDS.get()) {
        let most_us = if one_in(LONG_PREEMPTION_ODDS) { TIME_SLICE_US } else { 2 };
        sleep(Duration::from_micros(fastrand::u64(..most_us)));
    }
}

pub fn sleep(time: Duration) {
    suspend(Resume { at: elapsed() + time, events: None });
}

/// Sleeps until `is_done`, which is asked after each [`notify`]. False if the time ran out first.
pub fn wait(timeout: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let at = elapsed().saturating_add(timeout);
    while !is_done() {
        if elapsed() >= at {
            return false;
        }
        suspend(Resume { at, events: Some(EVENTS.get()) });
    }
    true
}

/// Says that something has changed for which an actor may be waiting.
pub fn notify() {
    EVENTS.set(EVENTS.get() + 1);
}

#[derive(Default)]
pub struct Actors(Vec<(LocalGenerator<'static, (), Resume>, Resume)>);

impl Actors {
    pub fn spawn(&mut self, life: impl FnOnce() + 'static) {
        let actor = Gn::<()>::new_scoped_opt_local(STACK_WORDS, |mut scope| {
            CURRENT.set((&raw mut scope).cast());
            life();
            CURRENT.set(null_mut());
            Resume { at: Duration::MAX, events: None }
        });
        self.0.push((actor, Resume::default()));
    }

    /// Runs them until `is_over`, preempting at one pause in `preemption_odds`.
    pub fn run(&mut self, preemption_odds: u32, mut is_over: impl FnMut() -> bool) {
        PREEMPTION_ODDS.set(preemption_odds);
        let mut ready = Vec::new();
        while !is_over() {
            let is_ready =
                |it: Resume| it.at <= elapsed() || it.events.is_some_and(|it| it != EVENTS.get());
            ready.clear();
            ready.extend((0..self.0.len()).filter(|&index| is_ready(self.0[index].1)));
            if let Some(&index) = fastrand::choice(&ready) {
                let (actor, resume) = &mut self.0[index];
                *resume = actor.resume().expect("an actor that has ended is never ready");
            } else {
                let next = self.0.iter().map(|(_, resume)| resume.at).min();
                NOW.set(next.filter(|&at| at < Duration::MAX).expect("every actor waits for ever"));
            }
        }
        PREEMPTION_ODDS.set(0);
    }
}
