//! The constants that shape a job's behaviour, each with its reason.

pub const MIB: i64 = 1 << 20;

/// What the allocator maps before a program has asked for anything, and hardly touches. It is not
/// claimed, so that the many small processes of a script need no slot.
pub const UNCLAIMED_BYTES: i64 = 9 * MIB;
/// The lowest allowance: enough for a pager's buffers and the pages of any one instruction.
pub const FLOOR_BYTES: i64 = 2 * MIB;
/// The allowance that a new pager waits for, since its store takes buffers with the first evictions.
pub const STARTING_BYTES: i64 = 2 * FLOOR_BYTES;
/// A claim up to this waits for others to make room, since a pager would save little of it.
pub const SMALL_CLAIM_BYTES: i64 = 8 * MIB;
/// A claim above this can always be asked to page, so that a lowered limit is obeyed.
pub const LARGE_CLAIM_BYTES: i64 = 32 * MIB;
/// With less than this for each busy member, more of them would only slow the job.
pub const WORKING_BYTES: i64 = 16 * MIB;
/// What a new process takes before it has claimed anything.
pub const ARRIVAL_BYTES: i64 = 2 * MIB;
/// About what a process has beside its claim or allowance: stacks, static data, a pager's threads.
pub const OTHER_BYTES: i64 = 2 * MIB;
/// Shortfalls below this are noise in the kernel's figures.
pub const NOISE_BYTES: i64 = MIB / 4;

/// How fast memory that nobody has claimed is assumed to grow. It sets the time between rounds.
pub const GROWTH_BYTES_A_MS: i64 = 4 * MIB;
/// The time between rounds: while room is short, while it is short but nothing moves, and at most.
pub const MIN_PERIOD_MS: i64 = 2;
pub const QUIET_PERIOD_MS: i64 = 10;
pub const MAX_PERIOD_MS: i64 = 200;
/// A member counts as wanting memory for this long after it was refused some.
pub const HUNGER_MS: i64 = 50;
/// The longest wait for credit that can be had without evicting, or for a small claim.
pub const BRIEF_WAIT_MS: i64 = 50;
/// How long a claim waits for the kernel to free the memory of a process that has ended.
pub const FREEING_MS: i64 = 250;
/// A member whose agent has been silent for this long is stopped, and gives nothing back.
pub const SILENCE_MS: i64 = 1000;
/// While there is no room, one waiting process goes ahead this often: the others may depend on it.
pub const FORCED_ADMISSION_MS: i64 = 2000;
/// The same for a process that is about to page, which would take room from those at work.
pub const FORCED_PAGER_MS: i64 = 8000;

/// A job that has waited for memory for this share of [`THRASHING_MS`] is thrashing.
pub const THRASHING_PERCENT: i64 = 50;
pub const THRASHING_MS: i64 = 10_000;

/// What is kept free under a limit that the kernel enforces, for growth between two rounds.
pub fn margin_bytes(limit_bytes: i64) -> i64 {
    (limit_bytes / 16).clamp(6 * MIB, 1024 * MIB).min(limit_bytes / 4)
}

/// By how much an allowance rises at once.
pub fn step_bytes(limit_bytes: i64) -> i64 {
    (limit_bytes / 256).clamp(MIB / 2, 32 * MIB)
}

/// What a store's buffers take as a process that holds so much begins to evict.
pub fn eviction_reserve_bytes(held_bytes: i64) -> i64 {
    (held_bytes / 12).clamp(0, 7 * MIB / 2)
}
