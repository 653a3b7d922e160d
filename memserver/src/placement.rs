//! Which CPU a connection's thread runs on, and whether it spins.
//!
//! Waking a thread on another CPU costs several times a whole round trip on one. So the thread of
//! a local demand lane, whose client has nothing else to do, follows that client from CPU to CPU.
//! The thread of a local bulk lane keeps off its client's CPU, to copy in parallel with it. So does
//! that of a demand lane while a [`Trial`] shows that it need not be woken.

use crate::trial::{Trial, WAKE_UP};
use farmem_store::wire::{NO_CPU, Request};
use farmem_sys::cpus::Cpus;
use farmem_sys::thread;
use std::time::{Duration, Instant};

/// About what falling asleep and being woken would cost.
const SPIN: Duration = Duration::from_micros(50);
const TRIAL_SPIN: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    Anywhere,
    Follow,
    Avoid,
}

pub struct Placement {
    rule: Rule,
    allowed: Cpus,
    client_cpu: u16,
    /// The pages that were asked for since the last wait.
    pages: u32,
    /// For a local demand lane with a choice of CPUs.
    trial: Option<Trial>,
    /// The time and this thread's CPU time when it last began to wait, unless it has slept since.
    awake_at: Option<(Instant, Duration)>,
}

impl Placement {
    pub fn new(is_local: bool, is_demand: bool) -> Self {
        let allowed = Cpus::allowed();
        let rule = match (is_local && allowed.count() > 0, is_demand) {
            (false, _) => Rule::Anywhere,
            (true, true) => Rule::Follow,
            (true, false) => Rule::Avoid,
        };
        if is_demand {
            thread::shorten_time_slice();
        }
        let has_choice = rule == Rule::Follow && allowed.count() > 1;
        let trial = has_choice.then(Trial::default);
        Self { rule, allowed, client_cpu: NO_CPU, pages: 0, trial, awake_at: None }
    }

    pub fn observe(&mut self, request: &Request) {
        let client_cpu = request.cpu.get();
        self.pages = self.pages.saturating_add(request.pages.get().into());
        if client_cpu != self.client_cpu && self.rule != Rule::Anywhere {
            self.client_cpu = client_cpu;
            self.move_for(client_cpu.into());
        }
    }

    #[cold]
    fn move_for(&self, cpu: usize) {
        // The kernel refuses a set that is empty.
        match (self.allowed.contains(cpu), self.rule) {
            (true, Rule::Follow) => Cpus::only(cpu).confine(0),
            _ => self.allowed.without(cpu).confine(0),
        };
    }

    /// Begins a wait for the client. Gives the time until which to look before sleeping.
    pub fn begin_wait(&mut self) -> Option<Instant> {
        let Some(trial) = &mut self.trial else {
            return (self.rule != Rule::Follow).then(|| Instant::now() + SPIN);
        };
        let clocks = || (Instant::now(), thread::cpu_time(0));
        let now = trial.is_on().then(clocks);
        let before = std::mem::replace(&mut self.awake_at, now);
        trial.note(
            std::mem::take(&mut self.pages),
            before.zip(now).map_or(WAKE_UP, |(before, now)| {
                (now.0 - before.0).saturating_sub(now.1.saturating_sub(before.1))
            }),
        );
        let rule = if trial.is_on() { Rule::Avoid } else { Rule::Follow };
        if std::mem::replace(&mut self.rule, rule) != rule {
            self.move_for(self.client_cpu.into());
        }
        (rule == Rule::Avoid).then(|| Instant::now() + TRIAL_SPIN)
    }

    pub fn note_sleep(&mut self) {
        self.awake_at = None;
    }
}
