//! The account as it lies in shared memory. All zeros are valid, and so is any other content: a
//! process may have died in the middle of any change, and may run as another user.

use crate::now_ms;
use crate::tuning::{FLOOR_BYTES, HUNGER_MS, OTHER_BYTES};
use farmem_sys::{call, int};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU32};

/// The name of the memfd, with the version of this layout.
pub const MEMFD_NAME: &std::ffi::CStr = c"farmem-job-v1";
pub const MAGIC: i64 = 0x0001_626f_6a66;
/// No value is larger, so no sum over the slots overflows.
pub const UNLIMITED: i64 = 1 << 48;
pub const SLOTS: usize = 8192;
pub const MISS_BUCKETS: usize = 320;

/// One shared number. Every access is sequentially consistent: of two members that raise their
/// charges at once, at least one sees the other's.
#[repr(transparent)]
pub struct Value(AtomicI64);

impl Value {
    pub fn get(&self) -> i64 {
        self.0.load(SeqCst).clamp(-UNLIMITED, UNLIMITED)
    }

    pub fn is_set(&self) -> bool {
        self.get() != 0
    }

    pub fn set(&self, value: impl Into<i64>) {
        self.0.store(value.into(), SeqCst);
    }

    /// Returns the new value.
    pub fn add(&self, change: i64) -> i64 {
        self.0.fetch_add(change, SeqCst).saturating_add(change).clamp(-UNLIMITED, UNLIMITED)
    }

    pub fn raise(&self, value: i64) {
        self.0.fetch_max(value, SeqCst);
    }

    pub fn lower(&self, value: i64) {
        self.0.fetch_min(value, SeqCst);
    }

    /// Says whether it held `old`.
    pub fn replace(&self, old: i64, new: i64) -> bool {
        self.0.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }

    pub fn set_to_now(&self) {
        self.set(now_ms());
    }

    /// How far from now the time that it holds is.
    pub fn age_ms(&self) -> i64 {
        (now_ms() - self.get()).abs()
    }
}

#[repr(C)]
pub struct Account {
    pub header: Header,
    pub history: History,
    pub slots: [Slot; SLOTS],
}

const _: () = assert!(size_of::<Slot>() == 256 && size_of::<Account>() == 0x20_0d00);

#[repr(C, align(256))]
pub struct Header {
    pub magic: Value,
    /// The job's first process, and its PID namespace.
    pub leader: Value,
    pub pid_namespace: Value,
    /// A hash of the cgroup that the job started in.
    pub cgroup: Value,
    /// What the user asked for: bytes, or thousandths if negative, or zero for no more than is found.
    pub asked_limit: Value,
    /// Whether the job is only watched, and has no limit.
    pub is_unlimited: Value,

    pub slots_used: Value,
    /// With this many slots in use, those of the dead are looked for before another is taken.
    pub sweep_at_slots: Value,
    pub last_token: Value,

    /// When the round that is under way began, or zero.
    pub round_lock_ms: Value,
    /// The slot whose agent runs the rounds.
    pub balancer: Value,
    pub measured_ms: Value,
    pub period_ms: Value,
    pub swept_ms: Value,

    pub limit: Value,
    pub source: Value,
    pub capacity: Value,
    /// When the job last needed more than its capacity, so that pages had to leave.
    pub short_ms: Value,
    /// When anything last happened that calls for frequent rounds.
    pub active_ms: Value,

    /// How many processes may start soon, and how many have lately.
    pub permits: Value,
    pub arrivals: Value,
    pub arrivals_halved_ms: Value,
    pub forced_admission_ms: Value,
    /// Room that is kept for programs out of reach that are just starting, and since when.
    pub set_aside: Value,
    pub set_aside_ms: Value,

    /// What cannot be paged: now, and as a moving average.
    pub unpageable: Value,
    pub unpageable_average: Value,
    /// Room that is kept for the page cache, and the count of its refaults at the last round.
    pub cache_reserve: Value,
    pub refaults: Value,
    /// Whether the job has shared memory in a file, which the kernel pages.
    pub has_spilled_shmem: Value,
    /// What the last walk over the job's processes found outside the members' anonymous memory.
    pub outside: Value,
    pub next_walk_ms: Value,
    pub local: Value,
    pub shmem: Value,
}

/// What is remembered for the user.
#[repr(C, align(256))]
pub struct History {
    pub started_ms: Value,
    pub programs_managed: Value,
    pub programs_out_of_reach: Value,
    pub pagers_started: Value,
    pub peak_total: Value,
    pub peak_local: Value,
    pub peak_unpageable: Value,
    pub peak_far: [Value; 3],
    pub faults: Value,
    /// The waits of all members, added up.
    pub waited_us: Value,
    /// The current window: its start, and `waited_us` then.
    pub window_ms: Value,
    pub window_waited_us: Value,
    /// The time stalled in earlier windows, and the share of the last one.
    pub stalled_ms: Value,
    pub stalled_percent: Value,
    /// The start of the period that is being judged for thrashing, and `stalled_ms` then.
    pub judged_ms: Value,
    pub judged_stalled_ms: Value,
    pub warned_of_thrashing: Value,
    pub warned_of_exhaustion: Value,
    /// The kills for memory that the cgroup had seen when the job began.
    pub earlier_kills: Value,
    /// Misses, by the limit under which they would not have happened.
    pub misses: [Value; MISS_BUCKETS],
}

#[repr(C, align(256))]
pub struct Slot {
    /// Names the lease of the member, and is zero in a free slot.
    pub token: Value,
    pub pid: Value,
    pub pid_namespace: Value,
    /// The same for members that may share pages since a fork.
    pub family: Value,
    pub is_paging: Value,
    /// Whether a thread stands by to start the pager, and whether it is to.
    pub can_start: Value,
    pub must_start: Value,
    pub heartbeat_ms: Value,
    pub is_busy: Value,

    /// The claim, or with a pager the allowance.
    pub allowance: Value,
    /// How far it may be raised.
    pub ceiling: Value,
    /// The allowance before it was lowered, until the pager has said what it holds.
    pub former_allowance: Value,
    /// What a new pager takes, or has left `held` by being shared, until a round has measured it.
    pub unmeasured: Value,
    /// What was refused, and when.
    pub wanted: Value,
    pub refused_ms: Value,

    pub held: Value,
    pub unevictable: Value,
    pub is_store_full: Value,
    /// Pages that relatives may have too. Without a pager, the memory at the last fork.
    pub shared: Value,
    pub shared_allowance: Value,
    /// Pages in compressed RAM, on servers and on disk; and the RAM that the first take.
    pub far: [Value; 3],
    pub compressed_ram: Value,
    pub stalled_at_ms: Value,
    /// Its anonymous memory at the last round that saw no sudden drop in that, and when.
    pub anonymous: Value,
    pub anonymous_ms: Value,
    /// The part of it that no claim or allowance covers, such as stacks, and when that was measured.
    pub other: Value,
    pub other_ms: Value,
    /// The shared memory that it has made, and that stays in RAM.
    pub shmem: Value,

    bell: AtomicU32,
}

impl Slot {
    /// Blanks what an earlier member left.
    pub fn clear(&self) {
        let zeroed = [
            [&self.is_paging, &self.can_start, &self.must_start, &self.is_busy, &self.allowance],
            [&self.former_allowance, &self.unmeasured, &self.wanted, &self.refused_ms, &self.held],
            [&self.unevictable, &self.is_store_full, &self.shared, &self.pid_namespace, &self.pid],
            [&self.far[0], &self.far[1], &self.far[2], &self.compressed_ram, &self.stalled_at_ms],
        ];
        zeroed.as_flattened().iter().for_each(|value| value.set(0));
        self.shmem.set(0);
        self.anonymous.set(0);
        self.other.set(OTHER_BYTES);
        self.other_ms.set(0);
        self.ceiling.set(UNLIMITED);
        self.shared_allowance.set(UNLIMITED);
        self.heartbeat_ms.set_to_now();
    }

    /// The most that the member may be holding, or may come to hold without asking.
    pub fn charge(&self) -> i64 {
        // In this order: an allowance is noted as the former one before it is lowered.
        let allowance = self.allowance.get();
        let promised = allowance.max(self.former_allowance.get()).max(self.held.get());
        promised.max(0) + self.unmeasured.get().max(0)
    }

    /// Lowers a pager's allowance. The credit returns once the pager has evicted.
    pub fn lower_allowance(&self, bytes: i64) {
        self.former_allowance.raise(self.allowance.get());
        self.allowance.lower(bytes.max(FLOOR_BYTES));
    }

    /// What the member has lately been refused.
    pub fn want(&self, now_ms: i64) -> i64 {
        if (now_ms - self.refused_ms.get()).abs() < HUNGER_MS {
            self.wanted.get().max(0)
        } else {
            0
        }
    }

    pub fn rings(&self) -> u32 {
        self.bell.load(SeqCst)
    }

    /// Wakes the member's agent, from any process.
    pub fn ring(&self) {
        self.bell.fetch_add(1, SeqCst);
        let args = [self.bell.as_ptr() as usize, int(libc::FUTEX_WAKE), 1];
        // SAFETY: waking touches no memory.
        let _ = unsafe { call(libc::SYS_futex, args) };
    }

    /// Sleeps until the bell has rung more often than `rings`, for at most `timeout_ms`.
    pub fn sleep(&self, rings: u32, timeout_ms: i64) {
        let timeout =
            libc::timespec { tv_sec: timeout_ms / 1000, tv_nsec: timeout_ms % 1000 * 1_000_000 };
        let (word, timeout) = (self.bell.as_ptr() as usize, &raw const timeout as usize);
        // SAFETY: both pointers outlive the call.
        let outcome = unsafe {
            call(libc::SYS_futex, [word, int(libc::FUTEX_WAIT), rings as usize, timeout])
        };
        // A seccomp filter may allow only private futexes.
        if outcome == Err(farmem_sys::Errno(libc::EPERM)) {
            std::thread::sleep(std::time::Duration::from_millis(timeout_ms.unsigned_abs()));
        }
    }
}
