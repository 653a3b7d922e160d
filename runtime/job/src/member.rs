//! A process's place in the account, its claims, and what it hands to a forked child.

use crate::layout::Slot;
use crate::lease::Lease;
use crate::tuning::*;
use crate::{Job, now_ms, processes, signed};
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

/// One process of a job. Dropping it gives its credit back, as `exec` and death do.
///
/// Unless a method says otherwise, its caller has the program's table of descriptors.
pub struct Member {
    pub(crate) job: &'static Job,
    pub(crate) slot: &'static Slot,
    pub(crate) index: usize,
    lease: Lease,
    /// The pager's totals that the account has been told of: faults, and microseconds waited.
    pub(crate) reported: [AtomicU64; 2],
}

impl Member {
    /// Takes a slot, unless the job has thousands of members already.
    pub fn join(job: &'static Job) -> Option<Self> {
        let member = Self::reserve(job)?;
        member.slot.family.set(member.lease.token);
        member.become_caller();
        Some(member)
    }

    fn reserve(job: &'static Job) -> Option<Self> {
        let memfd = job.checked(job.descriptor().as_raw_fd());
        let lease = Lease::take(memfd, job.header().last_token.add(1).max(1));
        let (index, slot) = job.take_slot(lease.token)?;
        slot.pid_namespace.set(-1);
        slot.pid.set(std::process::id());
        slot.is_busy.set(true);
        Some(Self { job, slot, index, lease, reported: Default::default() })
    }

    /// Makes this the calling process's membership. A forked child calls it on what it was left.
    pub fn become_caller(&self) {
        self.lease.set_inherited(false);
        self.slot.pid.set(std::process::id());
        self.slot.pid_namespace.set(processes::pid_namespace());
    }

    /// Whether a process whose accessible mappings come to `mapped_bytes` has to be a member.
    pub fn is_needed(mapped_bytes: u64) -> bool {
        signed(mapped_bytes) > UNCLAIMED_BYTES
    }

    /// Makes the claim cover `mapped_bytes`. If it says no, the process must start its pager.
    pub fn claim(&self, mapped_bytes: u64) -> bool {
        let (header, claim) = (self.job.header(), (signed(mapped_bytes) - UNCLAIMED_BYTES).max(0));
        // If it is asked to page, it grows before it shrinks.
        let claim = claim + eviction_reserve_bytes(claim);
        let more = claim - self.slot.allowance.get();
        if more <= 0 {
            self.slot.allowance.set(claim);
            return true;
        }
        // Others in the cgroup or on the machine may have grown since the last round.
        let age_ms = header.measured_ms.age_ms();
        if age_ms > SILENCE_MS || age_ms > QUIET_PERIOD_MS && more > self.job.spare_bytes() / 8 {
            self.job.measure();
        }
        if self.take(more) {
            return true;
        }
        self.job.measure();
        self.take(more)
            || claim <= SMALL_CLAIM_BYTES && self.take_soon(more, || true)
            || self.take_once_freed(more)
    }

    /// Waits for `bytes`, in a job that has no pager and whose living members leave room for them.
    ///
    /// A parent can learn that its child has ended before the kernel has freed the child's memory, or
    /// taken it off the cgroup's figures. The next command should not have to page for that.
    fn take_once_freed(&self, bytes: i64) -> bool {
        let is_alive = |slot: &&Slot| {
            crate::processes::anonymous_bytes(slot.pid.get()).is_some_and(|held| held > 0)
        };
        let should_fit = || {
            let limit = self.job.header().limit.get();
            let claimed: i64 = self.job.members().filter(is_alive).map(Slot::charge).sum();
            claimed + bytes <= limit - margin_bytes(limit)
                && self.job.members().all(|slot| !slot.is_paging.is_set())
        };
        let began_ms = now_ms();
        while now_ms() - began_ms < FREEING_MS && should_fit() {
            std::thread::sleep(Duration::from_millis(2));
            self.job.measure();
            if self.take(bytes) {
                return true;
            }
        }
        false
    }

    /// Makes the claim cover `mapped_bytes`, whether or not the job has room.
    pub fn overdraw(&self, mapped_bytes: u64) {
        self.slot.allowance.raise(signed(mapped_bytes) - UNCLAIMED_BYTES);
    }

    /// Notes how much of the shared memory that this process has made stays in RAM, and gives the
    /// figure for the whole job. The pagers make room for it.
    pub fn claim_shmem(&self, bytes: u64) -> u64 {
        let more = signed(bytes) - self.slot.shmem.get();
        self.slot.shmem.set(signed(bytes));
        if more > self.job.spare_bytes().max(MIB) {
            self.job.wait_for_evictions();
        }
        let claimed: i64 = self.job.members().map(|slot| slot.shmem.get()).sum();
        crate::unsigned(claimed.max(self.job.header().shmem.get()))
    }

    /// Whether the claim is so large that the job must be able to ask for it back.
    pub fn needs_standby(&self) -> bool {
        let (claim, limit) = (self.slot.allowance.get(), self.job.header().limit.get());
        let is_fixed = |slot: &&Slot| !slot.is_paging.is_set() && !slot.can_start.is_set();
        claim > LARGE_CLAIM_BYTES.min(limit / 16).max(2 * FLOOR_BYTES)
            || claim > 2 * FLOOR_BYTES
                && self.job.members().filter(is_fixed).map(Slot::charge).sum::<i64>() > limit / 4
    }

    /// Says whether a thread stands by to start the pager when the [`Agent`](crate::Agent) orders it.
    pub fn set_standby(&self, stands_by: bool) {
        self.slot.heartbeat_ms.set_to_now();
        self.slot.can_start.set(stands_by);
    }

    /// Wakes this process's agent. Any thread may call it.
    pub fn wake_agent(&self) {
        self.slot.ring();
    }

    /// Adds `bytes` to the allowance if the job can spare them. Any thread may call it.
    pub(crate) fn take(&self, bytes: i64) -> bool {
        if self.job.spare_bytes() < bytes {
            return false;
        }
        self.slot.allowance.add(bytes);
        let spare = self.job.spare_bytes();
        if spare < 0 {
            self.slot.allowance.add(-bytes);
        } else if spare < self.job.header().period_ms.get() * GROWTH_BYTES_A_MS / 4 {
            self.job.wake_balancer();
        }
        spare >= 0
    }

    /// Tells the next rounds that `bytes` were refused.
    pub(crate) fn want(&self, bytes: i64) {
        self.slot.wanted.set(bytes);
        self.slot.refused_ms.set_to_now();
        let header = self.job.header();
        // The balancer may have died.
        if header.measured_ms.age_ms() > header.period_ms.get() + QUIET_PERIOD_MS {
            self.slot.ring();
        }
    }

    /// [`take`](Self::take), after a brief wait for others to make room while `is_likely`.
    pub(crate) fn take_soon(&self, bytes: i64, is_likely: impl Fn() -> bool) -> bool {
        let began_ms = now_ms();
        self.want(bytes);
        self.job.wake_balancer();
        while now_ms() - began_ms < BRIEF_WAIT_MS && is_likely() {
            std::thread::sleep(Duration::from_micros(500));
            if self.take(bytes) {
                self.slot.wanted.set(0);
                return true;
            }
            self.want(bytes);
        }
        false
    }

    /// Waits for room for a pager, and takes its least allowance even if none comes.
    pub fn make_room_for_pager(&self) {
        self.slot.is_busy.set(false);
        self.slot.wanted.set(0);
        // One that has been asked to page gives room, and takes none.
        if self.slot.allowance.get() <= SMALL_CLAIM_BYTES && !self.slot.must_start.is_set() {
            self.job.admit_or_force(FORCED_PAGER_MS);
        }
        self.slot.is_busy.set(true);
        let more = STARTING_BYTES - self.slot.allowance.get();
        let has_room = || {
            self.want(more);
            self.take(more) || self.job.header().measured_ms.age_ms() > SILENCE_MS
        };
        if more > 0 {
            self.job.wait_for_room(FORCED_ADMISSION_MS, has_room);
            self.slot.allowance.raise(FLOOR_BYTES);
            self.slot.wanted.set(0);
        }
    }

    /// Before a fork, takes a slot for the child. The parent drops it afterwards.
    ///
    /// Without a pager it then needs a [claim](Self::claim), since either process may write to
    /// every page. With one it needs [room for a pager](Self::make_room_for_pager).
    pub fn reserve_child(&self) -> Option<Self> {
        let child = Self::reserve(self.job)?;
        child.slot.family.set(self.slot.family.get());
        if !self.is_paging() {
            let anonymous = processes::anonymous_bytes("self").unwrap_or(0);
            [self.slot, child.slot].iter().for_each(|slot| slot.shared.set(anonymous));
        }
        Some(child)
    }

    /// Lets the next fork inherit this membership, which came from [`reserve_child`](Self::reserve_child).
    pub fn pass_to_child(&self) {
        self.lease.set_inherited(true);
    }

    /// Gives up the slot. What the process holds then counts as memory that cannot be paged.
    pub fn retire(&self) {
        self.slot.token.replace(self.lease.token, 0);
    }

    /// Whether it has started to page.
    pub fn is_paging(&self) -> bool {
        self.slot.is_paging.is_set()
    }
}
