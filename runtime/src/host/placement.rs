//! Where the pager's threads run, and how they stand with the scheduler.
//!
//! A new thread takes after its creator, which may be pinned to a CPU, real-time or niced. The pager
//! serves the whole process, so its threads take after the process as it was when it started.

use farmem_sys::cpus::Cpus;
use farmem_sys::thread;

/// A thread's CPUs, scheduling class and niceness.
pub struct Placement {
    pub cpus: Cpus,
    attributes: Option<libc::sched_attr>,
}

impl Placement {
    /// The calling thread's.
    pub fn current() -> Self {
        Self { cpus: Cpus::allowed(), attributes: thread::attributes(0).ok() }
    }

    /// Gives it to a thread, as far as the process has the right to. Says whether the class is its own.
    pub fn apply(&self, thread: i32) -> bool {
        self.cpus.confine(thread);
        let Some(own) = self.attributes else { return thread::set_idle_class(thread, false) };
        let _ = thread::set_niceness(thread, own.sched_nice);
        thread::set_class(thread, own.sched_policy.cast_signed(), own.sched_priority.cast_signed())
            .is_ok()
    }

    /// Whether a thread could leave `SCHED_IDLE` again. That takes the same right as a lower niceness,
    /// which the calling thread, one of the pager's, tries.
    pub fn can_leave_idle_class(&self) -> bool {
        let niceness = self.attributes.map_or(0, |own| own.sched_nice);
        thread::set_niceness(0, niceness - 1)
            .and_then(|()| thread::set_niceness(0, niceness))
            .is_ok()
    }
}
