//! Which CPU a connection's thread runs on, and whether it spins.
//!
//! Waking a thread on another CPU costs several times a whole round trip on one. So the thread of
//! a local demand lane, whose client has nothing else to do, follows that client from CPU to CPU.
//! The thread of a local bulk lane keeps off its client's CPU, to copy in parallel with it. So does
//! that of a demand lane while a [`Trial`] shows that it need not be woken.

use crate::trial::{Trial, WAKE_UP};
use farmem_store::wire::{NO_CPU, Request};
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
    allowed: libc::cpu_set_t,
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
        // SAFETY: zeros are an empty set, which the call fills.
        let (known, allowed) = unsafe {
            let mut set = std::mem::zeroed();
            (libc::sched_getaffinity(0, size_of_val(&set), &raw mut set) == 0, set)
        };
        let rule = match (is_local && known, is_demand) {
            (false, _) => Rule::Anywhere,
            (true, true) => Rule::Follow,
            (true, false) => Rule::Avoid,
        };
        if is_demand {
            farmem_store::host::shorten_time_slice();
        }
        // SAFETY: it only reads the set.
        let has_choice = rule == Rule::Follow && unsafe { libc::CPU_COUNT(&allowed) } > 1;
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
        let mut set = self.allowed;
        // SAFETY: `cpu` is within the set, and the kernel refuses a set that is empty.
        unsafe {
            if cpu < 8 * size_of_val(&set) && libc::CPU_ISSET(cpu, &set) {
                if self.rule == Rule::Follow {
                    libc::CPU_ZERO(&mut set);
                    libc::CPU_SET(cpu, &mut set);
                } else {
                    libc::CPU_CLR(cpu, &mut set);
                }
            }
            libc::sched_setaffinity(0, size_of_val(&set), &raw const set);
        }
    }

    /// Begins a wait for the client. Gives the time until which to look before sleeping.
    pub fn begin_wait(&mut self) -> Option<Instant> {
        let Some(trial) = &mut self.trial else {
            return (self.rule != Rule::Follow).then(|| Instant::now() + SPIN);
        };
        let clocks = || (Instant::now(), cpu_time());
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

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec.cast_unsigned(), time.tv_nsec.try_into().unwrap_or(0))
}
