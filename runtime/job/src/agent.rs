//! The work that a member does in the background: running rounds, and hearing their outcome.

use crate::limits::Limits;
use crate::tuning::*;
use crate::{Member, alarms, now_ms, processes, round};
use farmem_sys::thread;
use std::os::fd::RawFd;
use std::time::Duration;

/// How often the process is judged busy or idle.
const ACTIVITY_MS: i64 = 100;
/// It is busy if it used a CPU for more than one part in this many of that time.
const BUSY_SHARE: u32 = 25;

/// What the process has to do after a [step](Agent::step).
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Orders {
    /// Start the pager.
    pub start_pager: bool,
    /// Have the pager look at its allowances again.
    pub review: bool,
    /// Print this.
    pub warning: Option<String>,
    /// The job's figures are new.
    pub has_measured: bool,
}

/// A member's background work, on a thread whose files the program cannot see.
pub struct Agent<'a> {
    member: &'a Member,
    memfd: RawFd,
    limits: Limits,
    rings: u32,
    /// When activity was last judged, and the program's CPU time then.
    judged: (i64, Duration),
    was_cut: bool,
}

impl<'a> Agent<'a> {
    /// `memfd` is the job's descriptor in the calling thread's table.
    pub fn new(member: &'a Member, memfd: RawFd) -> Self {
        let (limits, judged) = (Limits::default(), (now_ms(), others_cpu_time()));
        Self {
            member,
            memfd,
            limits,
            rings: member.slot.rings().wrapping_sub(1),
            judged,
            was_cut: false,
        }
    }

    /// Sleeps until there may be something to do, for a fifth of a second at most, and does it.
    pub fn step(&mut self) -> Orders {
        let (job, slot) = (self.member.job, self.member.slot);
        slot.sleep(self.rings, self.due_in_ms().clamp(1, MAX_PERIOD_MS));
        let has_rung = std::mem::replace(&mut self.rings, slot.rings()) != self.rings;
        slot.heartbeat_ms.set_to_now();
        let is_paging = self.member.is_paging();
        self.was_cut |= has_rung && is_paging;
        self.judge_activity();

        let is_urgent = has_rung && self.is_balancer() && job.header().measured_ms.age_ms() > 0;
        let has_measured =
            (is_urgent || self.due_in_ms() <= 0) && round::run(job, self.memfd, &mut self.limits);
        if has_measured {
            job.header().balancer.set(self.own_index());
        }
        let is_over = slot.charge() - slot.unmeasured.get() > slot.allowance.get()
            || slot.shared.get()
                > if self.member.is_alone() { 0 } else { slot.shared_allowance.get() };
        Orders {
            start_pager: !is_paging && slot.must_start.is_set(),
            review: is_paging && is_over,
            warning: has_measured.then(|| alarms::check(job)).flatten(),
            has_measured,
        }
    }

    fn own_index(&self) -> i64 {
        self.member.index.try_into().unwrap_or(0)
    }

    fn is_balancer(&self) -> bool {
        self.member.job.header().balancer.get() == self.own_index()
    }

    /// When this agent is to run a round. The others step in if the balancer is late.
    fn due_in_ms(&self) -> i64 {
        let header = self.member.job.header();
        let is_starved = self.member.slot.want(now_ms()) > 0;
        let grace_ms = match self.is_balancer() {
            true => 0,
            false if is_starved => QUIET_PERIOD_MS,
            false => QUIET_PERIOD_MS * (2 + self.own_index() % 8),
        };
        header.period_ms.get().max(MIN_PERIOD_MS) + grace_ms - header.measured_ms.age_ms()
    }

    fn judge_activity(&mut self) {
        let (slot, (then_ms, cpu_then)) = (self.member.slot, self.judged);
        let elapsed_ms = now_ms() - then_ms;
        if elapsed_ms < ACTIVITY_MS {
            return;
        }
        self.judged = (now_ms(), others_cpu_time());
        let elapsed = Duration::from_millis(elapsed_ms.unsigned_abs());
        // Evicting takes CPU time too, but is no sign that the program is running.
        let may_be_running = !std::mem::take(&mut self.was_cut) || slot.is_busy.is_set();
        let has_run = self.judged.1.saturating_sub(cpu_then) > elapsed / BUSY_SHARE;
        slot.is_busy.set(has_run && may_be_running || slot.stalled_at_ms.age_ms() < elapsed_ms);
        if !self.member.is_paging() {
            // For a balancer in another PID namespace.
            let private = processes::anonymous_bytes("self").unwrap_or(0) - slot.shared.get();
            slot.held.set(private.min(slot.allowance.get()));
        }
    }
}

/// The CPU time of the process, less that of the calling thread.
fn others_cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &raw mut time) };
    let all = Duration::new(time.tv_sec.unsigned_abs(), time.tv_nsec.try_into().unwrap_or(0));
    all.saturating_sub(thread::cpu_time(0))
}
