//! The two things that a job is told, once each: that it is thrashing, and that it cannot go on.

use crate::tuning::*;
use crate::{Job, Source, unsigned};
use farmem_settings::size;

fn shown(bytes: i64) -> String {
    size::display(unsigned(bytes + MIB / 2) >> 20 << 20)
}

/// What there is to say after a round.
pub fn check(job: &Job) -> Option<String> {
    exhaustion(job).or_else(|| thrashing(job))
}

fn exhaustion(job: &Job) -> Option<String> {
    let header = job.header();
    let (limit, source) = (header.limit.get(), Source::from_number(header.source.get()));
    let pagers = || job.members().filter(|slot| slot.is_paging.is_set());
    let stuck: i64 = pagers().filter(|it| it.is_store_full.is_set()).map(|it| it.held.get()).sum();
    let others = || pagers().filter(|slot| !slot.is_store_full.is_set());
    let floors: i64 = others().map(|slot| slot.held.get().min(FLOOR_BYTES)).sum();
    let (unpageable, shmem) = (header.unpageable.get(), header.shmem.get());
    // The kernel kills without notice, so growth that will reach the limit before the next round counts.
    let growth = (unpageable - header.unpageable_average.get()).clamp(0, limit / 2) / 4;
    let fixed = unpageable + stuck + floors;
    let is_exhausted = match source {
        _ if header.is_unlimited.is_set() => false,
        Source::Cgroup => fixed + growth > limit - margin_bytes(limit) / 2,
        Source::User => fixed > limit,
        // Other programs may be the cause, and the job's floors are little to the machine.
        _ => fixed > LARGE_CLAIM_BYTES && header.capacity.get() < stuck - MIB,
    };
    if !is_exhausted || !job.history().warned_of_exhaustion.replace(0, 1) {
        return None;
    }

    job.history().peak_unpageable.raise(fixed);
    let locked = pagers().map(|slot| slot.unevictable.get()).sum::<i64>().min(unpageable);
    let shmem = shmem.min(unpageable - locked);
    let causes = [
        (
            stuck,
            "has nowhere to go, because every tier is full",
            "give --spill a directory with room, or add a --server",
        ),
        (locked, "is locked or pinned", "have the program lock less memory"),
        (shmem, "is shared memory or files in a tmpfs", "keep those files on a disk"),
        (
            unpageable - locked - shmem + floors,
            "is stacks, static data, programs out of reach and the kernel's own",
            "run fewer processes at once, and use dynamic builds of large programs",
        ),
    ];
    let parts = causes.iter().filter(|(bytes, ..)| *bytes >= MIB);
    let parts: String =
        parts.map(|(bytes, what, _)| format!("\n  {} {what}", shown(*bytes))).collect();
    let fix = causes.iter().max_by_key(|(bytes, ..)| *bytes).map_or("", |(.., fix)| fix);
    let outcome = match source {
        Source::User => "The job goes on, above its limit.",
        _ => "If that grows, the kernel will kill the job.",
    };
    Some(format!(
        "the job is out of memory: its limit is {} ({}), and {} cannot be paged. {outcome}{parts}\n  \
         fix: raise the limit, or {fix}",
        shown(limit),
        source.phrase(),
        shown(fixed),
    ))
}

impl Job {
    /// What to say if the kernel has killed a process for memory, and the job has not been warned.
    pub fn explain_kills(&self) -> Option<String> {
        let history = self.history();
        let (limit, source) = self.limit().filter(|(_, source)| *source == Source::Cgroup)?;
        let has_killed = crate::limits::Limits::default().kills() > history.earlier_kills.get();
        (has_killed && history.warned_of_exhaustion.replace(0, 1)).then(|| {
            format!(
                "the job ran out of memory, and the kernel killed a process: its limit is {} ({}), \
                 and what cannot be paged grew past {} faster than room could be made\n  \
                 fix: raise the limit, or keep less in stacks, static data, a tmpfs or static programs",
                size::display(limit),
                source.phrase(),
                shown(history.peak_unpageable.get().max(self.header().unpageable.get())),
            )
        })
    }
}

fn thrashing(job: &Job) -> Option<String> {
    let history = job.history();
    let (elapsed_ms, stalled_ms) = (history.judged_ms.age_ms(), history.stalled_ms.get());
    let percent = 100 * (stalled_ms - history.judged_stalled_ms.get()) / elapsed_ms.max(1);
    if percent < THRASHING_PERCENT && elapsed_ms > 1000 {
        history.judged_ms.set_to_now();
        history.judged_stalled_ms.set(stalled_ms);
        return None;
    }
    if elapsed_ms < THRASHING_MS || !history.warned_of_thrashing.replace(0, 1) {
        return None;
    }
    let fix = match crate::history::better_limits(history) {
        Some((half, all)) => {
            format!(
                "a limit of about {} would halve the stalls, and {} end them",
                shown(half),
                shown(all)
            )
        }
        None => "raise the limit, or run fewer processes at once".into(),
    };
    Some(format!(
        "warning: the job is thrashing: it has waited for memory for {}% of the last {} s\n  fix: {fix}",
        percent.min(100),
        elapsed_ms / 1000,
    ))
}
