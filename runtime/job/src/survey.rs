//! What each member holds at one moment, by its own word and by the kernel's.

use crate::division::Standing;
use crate::layout::Slot;
use crate::tuning::{FLOOR_BYTES, SILENCE_MS};
use crate::{Job, now_ms, processes};

/// One member, in bytes.
pub struct Entry<'a> {
    pub slot: &'a Slot,
    pub standing: Standing,
    pub family: i64,
    /// Its process id, if that means anything in the caller's namespace.
    pub pid: Option<i64>,
    /// Its private anonymous memory, shared pages included.
    pub anonymous: i64,
    /// The part of that which is not in `standing.held`, because relatives have it too.
    pub shared: i64,
    pub unmeasured: i64,
    /// What it has just lost, as by `exit` or `exec`, and the kernel may still be freeing.
    pub freeing: i64,
    /// How `anonymous` has changed since, as of [`Survey::note_drift`].
    pub drift: i64,
    pub responds: bool,
}

/// The members, with each family together.
pub struct Survey<'a>(pub Vec<Entry<'a>>);

impl<'a> Survey<'a> {
    pub fn take(job: &'a Job, pid_namespace: i64) -> Self {
        let now = now_ms();
        let mut entries: Vec<_> =
            job.members().map(|slot| Entry::of(slot, pid_namespace, now)).collect();
        entries.sort_by_key(|entry| entry.family);
        for family in entries.chunk_by_mut(|a, b| a.family == b.family) {
            // Where each relative has claimed a copy of its own, the original is in one of the claims.
            if family.iter().all(|entry| !entry.standing.is_paging) {
                family[0].shared = 0;
            }
            for entry in family {
                let standing = &mut entry.standing;
                // The kernel's figure is the fresher, but includes stacks and static data.
                let pageable = entry.anonymous
                    - entry.shared
                    - entry.slot.unevictable.get()
                    - entry.slot.other.get();
                standing.held = pageable.clamp(0, (entry.slot.charge() - entry.unmeasured).max(0));
            }
        }
        Self(entries)
    }

    /// Looks at each member's memory again. This thread can lose its CPU at any point of a round,
    /// while the members go on filling and evicting.
    pub fn note_drift(&mut self) {
        for entry in &mut self.0 {
            let now = entry.pid.and_then(processes::anonymous_bytes);
            entry.drift = now.map_or(0, |now| now - entry.anonymous);
        }
    }

    pub fn families(&self) -> impl Iterator<Item = &[Entry<'a>]> {
        self.0.chunk_by(|a, b| a.family == b.family)
    }

    pub fn sum(&self, of: impl Fn(&Entry<'a>) -> i64) -> i64 {
        self.0.iter().map(of).sum()
    }

    /// The pages that forks share and pagers could evict, counted once.
    pub fn shared_bytes(&self) -> i64 {
        self.families().map(evictable_shared_bytes).sum()
    }

    /// The members' anonymous memory, with shared pages counted once.
    pub fn anonymous_bytes(&self) -> i64 {
        let once = |family: &[Entry<'_>]| {
            let is_claimed = family.iter().all(|entry| !entry.standing.is_paging);
            family.iter().map(|entry| entry.shared).max().filter(|_| !is_claimed).unwrap_or(0)
        };
        self.sum(|entry| (entry.anonymous - entry.shared).max(0))
            + self.families().map(once).sum::<i64>()
    }
}

pub fn evictable_shared_bytes(family: &[Entry<'_>]) -> i64 {
    let pagers = family.iter().filter(|entry| entry.standing.is_paging && entry.responds);
    pagers.map(|entry| entry.shared).max().unwrap_or(0)
}

impl<'a> Entry<'a> {
    fn of(slot: &'a Slot, pid_namespace: i64, now_ms: i64) -> Self {
        // In this order: pages leave `held` before they are entered as `unmeasured`.
        let unmeasured = slot.unmeasured.get();
        let (held, shared, allowance) =
            (slot.held.get(), slot.shared.get().max(0), slot.allowance.get());
        let pid = (slot.pid_namespace.get() == pid_namespace).then(|| slot.pid.get());
        let anonymous = pid.and_then(processes::anonymous_bytes).unwrap_or(held + shared);
        let before = slot.anonymous.get();
        let is_sudden = anonymous < before / 4 && now_ms - slot.anonymous_ms.get() < SILENCE_MS;
        if !is_sudden {
            slot.anonymous.set(anonymous);
            slot.anonymous_ms.set(now_ms);
        }
        let freeing = if is_sudden { before - anonymous } else { 0 };
        let is_paging = slot.is_paging.is_set();
        let responds = (now_ms - slot.heartbeat_ms.get()).abs() < SILENCE_MS;
        let floor = match is_paging {
            true if !responds || slot.is_store_full.is_set() => held,
            true => FLOOR_BYTES,
            false if responds && slot.can_start.is_set() => FLOOR_BYTES.min(allowance),
            false => allowance,
        };
        let (want, is_busy) = (slot.want(now_ms), slot.is_busy.is_set());
        let standing = Standing { allowance, held, floor, want, is_busy, is_paging };
        let (family, shared) = (slot.family.get(), shared.min(anonymous));
        let drift = 0;
        Self {
            slot,
            standing,
            family,
            pid,
            anonymous,
            shared,
            unmeasured,
            freeing,
            drift,
            responds,
        }
    }
}
