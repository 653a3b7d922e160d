//! What is remembered of a job for its user: peaks, time stalled, and misses under other limits.

use crate::layout::{History, MISS_BUCKETS};
use crate::survey::Survey;
use crate::tuning::{MIB, margin_bytes};
use crate::{Job, now_ms};

/// Stalls are added up over windows of this length.
const WINDOW_MS: i64 = 250;
/// The histogram of misses has this many buckets to each doubling of the limit, from 16 MiB.
const STEPS: usize = 16;
const LOWEST_BYTES: i64 = 16 * MIB;

/// The pages in each tier. Those that were far at a fork count for each relative.
pub fn far_bytes(job: &Job) -> [i64; 3] {
    std::array::from_fn(|tier| job.members().map(|slot| slot.far[tier].get()).sum())
}

pub fn record(job: &Job, survey: &Survey<'_>) {
    let (header, history, far) = (job.header(), job.history(), far_bytes(job));
    let compressed_ram = survey.sum(|entry| entry.slot.compressed_ram.get());
    history.peak_total.raise(header.local.get() - compressed_ram + far.iter().sum::<i64>());
    history.peak_local.raise(header.local.get());
    history.peak_unpageable.raise(header.unpageable.get().min(header.unpageable_average.get()));
    history.peak_far.iter().zip(far).for_each(|(peak, bytes)| peak.raise(bytes));

    let window_ms = history.window_ms.age_ms();
    if window_ms >= WINDOW_MS {
        let stalled_ms = stalled_in_window_ms(job);
        history.window_waited_us.set(history.waited_us.get());
        history.window_ms.set_to_now();
        history.stalled_ms.add(stalled_ms);
        history.stalled_percent.set(100 * stalled_ms / window_ms);
    }
}

/// How many members have stalled lately; at least one.
fn stalling_members(job: &Job, within_ms: i64) -> i64 {
    let since_ms = now_ms() - within_ms;
    job.members().map(|slot| i64::from(slot.stalled_at_ms.get() >= since_ms)).sum::<i64>().max(1)
}

/// How long the average member that stalled in the current window has waited.
pub fn stalled_in_window_ms(job: &Job) -> i64 {
    let history = job.history();
    let window_ms = history.window_ms.age_ms();
    let waited_ms = (history.waited_us.get() - history.window_waited_us.get()) / 1000;
    (waited_ms / stalling_members(job, window_ms)).clamp(0, window_ms)
}

fn bucket_top_bytes(bucket: usize) -> i64 {
    let step = i64::try_from(bucket % STEPS).unwrap_or(0) + 1;
    (LOWEST_BYTES + step * MIB) << (bucket / STEPS)
}

pub fn record_misses(job: &Job, extra_bytes: i64, count: i64) {
    let header = job.header();
    let base = if header.is_unlimited.is_set() { &header.local } else { &header.limit };
    // A higher limit would be divided among all that are stalling.
    let needed =
        base.get().saturating_add(extra_bytes.saturating_mul(stalling_members(job, WINDOW_MS)));
    let bucket = (0..MISS_BUCKETS).find(|&bucket| bucket_top_bytes(bucket) >= needed);
    job.history().misses[bucket.unwrap_or(MISS_BUCKETS - 1)].add(count);
}

/// The limits under which about half of the misses, and about all of them, would not have happened.
pub fn better_limits(history: &History) -> Option<(i64, i64)> {
    let misses = history.misses.each_ref().map(|count| count.get().max(0));
    let total: i64 = misses.iter().sum();
    let peak = history.peak_total.get();
    let covering = |percent: i64| {
        let mut seen = 0;
        let bucket = misses.iter().position(|count| {
            seen += count;
            seen >= total - total / 100 * (100 - percent)
        });
        bucket_top_bytes(bucket.unwrap_or(MISS_BUCKETS - 1))
            .min(peak + margin_bytes(peak * 16 / 15))
    };
    (total > 0).then(|| (covering(50), covering(98)))
}
