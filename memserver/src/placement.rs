//! Which CPU a connection's thread runs on, and whether it spins.
//!
//! Waking a thread on another CPU costs several times a whole round trip on one. So the thread of
//! a local demand lane, whose client has nothing else to do, follows that client from CPU to CPU.
//! The thread of a local bulk lane keeps off its client's CPU, to copy in parallel with it.

use farmem_store::wire::NO_CPU;
use std::time::Duration;

/// About what falling asleep and being woken would cost.
const SPIN: Duration = Duration::from_micros(50);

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
        Self { rule, allowed, client_cpu: NO_CPU }
    }

    pub fn observe(&mut self, client_cpu: u16) {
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

    /// How long to look for the next request before sleeping.
    pub fn spin(&self) -> Option<Duration> {
        (self.rule != Rule::Follow).then_some(SPIN)
    }
}
