//! Holding new processes back while the job has no room for them.
//!
//! Each process takes memory that cannot be paged, and a pager needs some to get anywhere. So a job
//! that starts a hundred compilers at once gets through them a few at a time.

use crate::layout::{Header, UNLIMITED};
use crate::survey::Survey;
use crate::tuning::*;
use crate::{Job, now_ms};
use std::time::Duration;

/// This many busy members are always let in, so that a pipeline can run in a small limit.
const ALWAYS_BUSY: i64 = 6;
/// A process that arrived this long ago counts half. By then the rounds see what it takes.
const HALF_LIFE_MS: i64 = 10;
const POLL: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_millis(50);

/// `headroom` is what the kernel would let the job add.
pub fn set_permits(header: &Header, survey: &Survey<'_>, capacity: i64, headroom: i64) {
    let is_tight = capacity - survey.sum(|entry| entry.slot.charge()) < WORKING_BYTES;
    let is_busy = |it: &crate::division::Standing| it.allowance > 0 && (it.is_busy || it.want > 0);
    let busy = survey.sum(|entry| is_busy(&entry.standing).into());
    let places = ((capacity + survey.shared_bytes()) / WORKING_BYTES).max(ALWAYS_BUSY) - busy;
    let permits = headroom / ARRIVAL_BYTES;
    header.permits.set(match is_tight {
        _ if header.is_unlimited.is_set() => UNLIMITED,
        // Nothing kills a job for passing this limit, so waiting would only delay it.
        true if header.source.get() == crate::Source::User as i64 => places,
        true => permits.min(places),
        false => permits,
    });
}

impl Job {
    /// Waits until there is room for one more process.
    pub fn admit(&self) {
        self.admit_or_force(FORCED_ADMISSION_MS);
    }

    /// Waits for a permit. Without any, one waiting process goes ahead every `forced_ms`.
    pub(crate) fn admit_or_force(&self, forced_ms: i64) {
        let header = self.header();
        self.wait_for_room(forced_ms, || {
            let halved_ms = header.arrivals_halved_ms.get();
            let halvings = (now_ms() - halved_ms).abs() / HALF_LIFE_MS;
            if halvings > 0 && header.arrivals_halved_ms.replace(halved_ms, now_ms()) {
                header.arrivals.set(header.arrivals.get().max(0) >> halvings.min(63));
            }
            // Without rounds, nobody would ever let it in.
            let is_unwatched = header.measured_ms.age_ms() > SILENCE_MS;
            let has_room = is_unwatched || header.arrivals.get() < header.permits.get();
            header.arrivals.add(has_room.into());
            has_room
        });
    }

    /// Waits until `has_room`, which it says, or until this process's turn to go ahead without.
    pub(crate) fn wait_for_room(&self, forced_ms: i64, mut has_room: impl FnMut() -> bool) -> bool {
        let (header, began_ms, mut pause) = (self.header(), now_ms(), POLL);
        while !has_room() {
            let last_ms = header.forced_admission_ms.get();
            // Once the job has been told that it is out of memory, waiting has been tried.
            let is_hopeless =
                self.history().warned_of_exhaustion.is_set() && job_is_overdrawn(self);
            let is_due = now_ms() - last_ms.max(began_ms) >= forced_ms;
            if is_hopeless || is_due && header.forced_admission_ms.replace(last_ms, now_ms()) {
                return false;
            }
            if pause == POLL {
                self.wake_balancer();
            }
            std::thread::sleep(pause);
            pause = (pause + pause / 8).min(MAX_POLL);
        }
        true
    }

    /// Counts a program that starts with the runtime in it.
    pub fn count_managed(&self) {
        self.history().programs_managed.add(1);
    }

    /// Counts a program that farmem cannot reach. Nothing will slow its growth, so the pagers make
    /// room before it starts. Allocates nothing.
    pub fn expect_out_of_reach(&self) {
        let header = self.header();
        self.history().programs_out_of_reach.add(1);
        header.set_aside.set(header.limit.get() / 2);
        header.set_aside_ms.set_to_now();
        self.wait_for_evictions();
    }

    /// Notes that the job has shared memory in a file, so that the page cache needs room.
    pub fn note_spilled_shmem(&self) {
        self.header().has_spilled_shmem.set(true);
    }

    /// Gives the pagers a moment to make the room that has just been asked for.
    pub(crate) fn wait_for_evictions(&self) {
        let (header, began_ms) = (self.header(), now_ms());
        let can_shrink = self.members().any(|it| it.is_paging.is_set() || it.can_start.is_set())
            && !self.history().warned_of_exhaustion.is_set();
        let has_room = || header.measured_ms.get() > began_ms && !job_is_overdrawn(self);
        self.wake_balancer();
        while can_shrink && now_ms() - began_ms < FORCED_ADMISSION_MS && !has_room() {
            std::thread::sleep(POLL);
            self.wake_balancer();
            if header.set_aside_ms.age_ms() < SILENCE_MS / 2 {
                header.set_aside_ms.set_to_now();
            }
        }
    }
}

fn job_is_overdrawn(job: &Job) -> bool {
    job.spare_bytes() < -MIB
}
