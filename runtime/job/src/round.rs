//! One round: measure the job, set its capacity, and divide that among the members.

use crate::cgroup::Use;
use crate::division::{self, Standing};
use crate::layout::{Header, UNLIMITED};
use crate::limits::{Limits, Reading, Source};
use crate::survey::{Entry, Survey, evictable_shared_bytes};
use crate::tuning::{self, *};
use crate::{Job, admission, history, now_ms, processes};
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

/// A round that has taken this long was interrupted, and another may begin.
const ABANDONED_MS: i64 = 50;
/// Rounds and walks take at most about one part in this many of a CPU.
const DUTY: i64 = 20;
/// How quickly the average of what cannot be paged follows it.
const AVERAGE_MS: i64 = 50;
/// How quickly room for the page cache is taken back once no file is being read again.
const CACHE_DECAY_MS: i64 = 4000;
/// For how long room is kept for a program out of reach to start in.
const SET_ASIDE_MS: i64 = 1000;

/// Runs a round, unless one is under way, and says whether it did.
pub fn run(job: &Job, memfd: RawFd, limits: &mut Limits) -> bool {
    let (header, began_ms) = (job.header(), now_ms());
    let holder = header.round_lock_ms.get();
    if (began_ms - holder).abs() < ABANDONED_MS || !header.round_lock_ms.replace(holder, began_ms) {
        return false;
    }
    if header.swept_ms.age_ms() >= QUIET_PERIOD_MS || job.spare_bytes() < LARGE_CLAIM_BYTES {
        job.sweep(memfd);
    }
    let pid_namespace = processes::pid_namespace();
    if let Some((survey, reading, took)) = measure(job, pid_namespace, limits) {
        walk(header, &survey, &reading, pid_namespace);
        if header.round_lock_ms.get() == began_ms {
            conclude(job, &survey, &reading, took);
        }
    }
    header.round_lock_ms.replace(began_ms, 0);
    true
}

/// Reads the members and the limits, again if the members' memory changed much in between.
fn measure<'a>(
    job: &'a Job,
    pid_namespace: i64,
    limits: &mut Limits,
) -> Option<(Survey<'a>, Reading, Duration)> {
    let (mut attempts, mut quickest) = (0, Duration::MAX);
    loop {
        let began = Instant::now();
        let (mut survey, reading) = (Survey::take(job, pid_namespace), limits.read()?);
        survey.note_drift();
        (attempts, quickest) = (attempts + 1, quickest.min(began.elapsed()));
        if attempts == 3 || survey.sum(|entry| entry.drift.abs()) <= MIB {
            return Some((survey, reading, quickest));
        }
    }
}

/// Now and then, counts what a cgroup's figures would have told, if the job has to go without them.
fn walk(header: &Header, survey: &Survey<'_>, reading: &Reading, pid_namespace: i64) {
    let began_ms = now_ms();
    let has_figures = reading.cgroup_limit().is_some() && !header.asked_limit.is_set();
    if has_figures || began_ms < header.next_walk_ms.get() {
        return;
    }
    let leader = (header.pid_namespace.get() == pid_namespace).then(|| header.leader.get());
    let members = survey.0.iter().filter_map(|entry| entry.pid).collect();
    let (outside, shmem) = processes::outside_bytes(leader, &members);
    header.outside.set(outside);
    header.shmem.set(shmem);
    header.next_walk_ms.set(began_ms + (DUTY * (now_ms() - began_ms)).clamp(50, 2000));
}

/// One limit, and the margin that is kept under it.
#[derive(Clone, Copy)]
struct Bound {
    source: Source,
    usage: Use,
    margin: i64,
}

impl Bound {
    fn room(&self) -> i64 {
        self.usage.limit - self.usage.used - self.margin
    }
}

/// The limit that leaves the job least room. `own` is what the job uses, and `held` what pagers and
/// claims cover of that.
fn tightest(header: &Header, reading: &Reading, own: i64, held: i64) -> Bound {
    let bound = |source, usage: Use| {
        // A small job takes a part of the margin. So another in the same cgroup gives way to it.
        let margin = margin_bytes(usage.limit);
        let relief = (usage.limit / 4 - held).clamp(0, margin / 3);
        Bound { source, usage, margin: margin - relief }
    };
    let asked = match header.asked_limit.get() {
        0 => None,
        bytes @ 1.. => Some(bytes),
        share => Some(
            reading.cgroup_limit().unwrap_or(reading.machine.limit) / 1000 * (-share).min(1000),
        ),
    };
    // Nothing kills a job that passes this one, so its margin is small.
    let asked = asked.map(|limit| {
        let usage = Use { limit, used: own, shmem: header.shmem.get(), ..Use::default() };
        Bound { source: Source::User, usage, margin: (limit / 64).min(64 * MIB) }
    });
    let others = reading.cgroups.iter().map(|&usage| bound(Source::Cgroup, usage)).chain(asked);
    others.fold(
        bound(Source::Machine, reading.machine),
        |a, b| if b.room() < a.room() { b } else { a },
    )
}

fn conclude(job: &Job, survey: &Survey<'_>, reading: &Reading, took: Duration) {
    let header = job.header();
    let elapsed_ms = header.measured_ms.age_ms();
    let (held, shared) = (survey.sum(|entry| entry.standing.held), survey.shared_bytes());
    let own = survey.anonymous_bytes() + header.outside.get();
    let bound = tightest(header, reading, own, held + shared);
    let (limit, local) = match bound.source {
        Source::Machine => ((own + bound.room()).max(own), own),
        Source::Cgroup => (bound.usage.limit, bound.usage.used),
        Source::User => (bound.usage.limit, own),
    };
    // The kernel's figures are newer than the survey. Pages that came meanwhile are no cause for alarm,
    // and pages that left are in `held` and must not count as room too.
    let drift = |sign: i64| match bound.source {
        Source::User => 0,
        _ => survey.sum(|entry| (sign * entry.drift).max(0)),
    };
    let beside = local - held - shared - if bound.source == Source::Cgroup { drift(1) } else { 0 };
    let rise = (beside - header.unpageable.get()).max(0);
    let unpageable = (beside - survey.sum(|entry| entry.freeing).min(rise)).max(0);
    // A process that has ended is still charged for what the kernel is freeing, and will not grow again.
    let ended = |entry: &Entry<'_>| {
        if entry.anonymous == 0 { entry.freeing.min(entry.slot.charge()) } else { 0 }
    };
    let held = held + survey.sum(ended).min(rise) - drift(-1);
    let growth = growth(header, unpageable, elapsed_ms).min(limit / 4);
    let set_aside =
        if header.set_aside_ms.age_ms() < SET_ASIDE_MS { header.set_aside.get() } else { 0 };
    let untouched_shmem = (survey.sum(|entry| entry.slot.shmem.get()) - bound.usage.shmem).max(0);
    let reserves =
        growth.max(set_aside).max(untouched_shmem) + cache_reserve(header, &bound, elapsed_ms);
    // What a fork shares of each pager's own memory may be copied at any moment.
    let copies =
        survey.sum(|entry| i64::from(entry.standing.is_paging && entry.shared > 0)) * MIB / 2;
    let available =
        (held + bound.room()).min(bound.usage.limit - bound.margin) - copies.min(limit / 8);
    let floors = survey.sum(|entry| entry.standing.floor);
    let capacity = match header.is_unlimited.is_set() {
        true => UNLIMITED,
        // The reserves are a precaution, and must leave the job something to work with.
        false => (available - reserves).max(available.min(floors + WORKING_BYTES)),
    };

    header.capacity.set(capacity);
    survey.0.iter().for_each(|entry| _ = entry.slot.unmeasured.add(-entry.unmeasured));
    header.limit.set(limit);
    header.source.set(bound.source as i64);
    header.local.set(local);
    header.unpageable.set(unpageable);
    if bound.source == Source::Cgroup {
        header.shmem.set(bound.usage.shmem);
    }
    apply(header, survey, capacity);
    limit_sharing(survey, capacity, floors);
    admission::set_permits(header, survey, capacity, bound.room() + bound.margin);
    history::record(job, survey);

    if growth > 0 || survey.0.iter().any(|entry| entry.standing.want > 0 || entry.standing.is_busy)
    {
        header.active_ms.set_to_now();
    }
    let fastest = if header.active_ms.age_ms() < 1000 { MIN_PERIOD_MS } else { QUIET_PERIOD_MS };
    let affordable = i64::try_from(took.as_micros()).unwrap_or(0) * DUTY / 1000;
    let safe = (job.spare_bytes() + bound.margin) / GROWTH_BYTES_A_MS;
    header.period_ms.set(safe.max(fastest).max(affordable.min(QUIET_PERIOD_MS)).min(MAX_PERIOD_MS));
    header.measured_ms.set_to_now();
}

/// By how much what cannot be paged is about to grow, if it goes on as it has.
fn growth(header: &Header, unpageable: i64, elapsed_ms: i64) -> i64 {
    let before = header.unpageable_average.get();
    let average = before + (unpageable - before) * elapsed_ms.min(AVERAGE_MS) / AVERAGE_MS;
    header.unpageable_average.set(average);
    (2 * (unpageable - average - 2 * tuning::step_bytes(header.limit.get()) - MIB)).max(0)
}

/// Room for mapped files, such as code, while the kernel is evicting them only to read them again.
fn cache_reserve(header: &Header, bound: &Bound, elapsed_ms: i64) -> i64 {
    let Use { limit, mapped_cache, refaults, .. } = bound.usage;
    let (before, earlier_refaults) = (header.cache_reserve.get(), header.refaults.get());
    let refaulted =
        if earlier_refaults > 0 { (refaults - earlier_refaults).max(0) << 12 } else { 0 };
    let decay = before / CACHE_DECAY_MS * elapsed_ms.min(CACHE_DECAY_MS);
    let reserve = (before - decay + refaulted).min(mapped_cache).min(limit / 2).max(0);
    header.refaults.set(refaults);
    header.cache_reserve.set(reserve);
    if header.has_spilled_shmem.is_set() { reserve.max(limit / 8) } else { reserve }
}

fn apply(header: &Header, survey: &Survey<'_>, capacity: i64) {
    let standings: Vec<Standing> = survey.0.iter().map(|entry| entry.standing).collect();
    let division = division::divide(capacity, &standings);
    if division.is_short {
        header.short_ms.set_to_now();
    }
    for (entry, ceiling) in survey.0.iter().zip(division.ceilings) {
        let Standing { allowance, is_paging, .. } = entry.standing;
        entry.slot.ceiling.set(ceiling);
        if ceiling < allowance && is_paging {
            entry.slot.lower_allowance(ceiling);
            entry.slot.ring();
        } else if ceiling < allowance - NOISE_BYTES {
            entry.slot.must_start.set(true);
            entry.slot.ring();
        }
    }
}

/// Pages that a fork shares leave last: when they take three quarters of the room from members that
/// are faulting, or the floors no longer fit.
fn limit_sharing(survey: &Survey<'_>, capacity: i64, floors: i64) {
    let shared = survey.shared_bytes();
    let hungry = survey.sum(|entry| (entry.standing.want > 0).into());
    let needed = match hungry {
        0 => floors,
        _ => ((capacity + shared) / 4).max(floors + hungry * WORKING_BYTES / 2),
    };
    let excess = (needed - capacity).min(shared);
    for family in survey.families() {
        let own = evictable_shared_bytes(family);
        let part = i128::from(excess) * i128::from(own) / i128::from(shared.max(1));
        let allowance = match i64::try_from(part) {
            Ok(part) if excess > NOISE_BYTES => (own - part.max(MIB)).max(0),
            _ => UNLIMITED,
        };
        for entry in family {
            let is_alone = family.len() == 1;
            entry.slot.shared_allowance.set(allowance);
            if !entry.standing.is_paging && allowance < own {
                // Its copy would keep the pages in RAM.
                entry.slot.must_start.set(true);
                entry.slot.ring();
            } else if entry.standing.is_paging
                && entry.shared > if is_alone { 0 } else { allowance }
            {
                entry.slot.ring();
            }
        }
    }
}
