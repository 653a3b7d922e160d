//! What the links of one transport have learnt of its node: who it is, whether it takes writes, and
//! how many replicas confirm them.

#![forbid(unsafe_code)]

use crate::pool::Timing;
use crate::resp::reply::Value;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};
use twox_hash::XxHash3_64;

/// What a node says of itself when a link attaches or pings.
pub(super) struct Report {
    pub free_slabs: u32,
    /// Those that keep up.
    pub replicas: u32,
    /// How long the session's keys will last, if it has any.
    pub lasts: Option<Duration>,
    pub refuses_writes: bool,
    /// Zero if it was not asked for, or is not known.
    pub identity: u64,
}

impl Report {
    pub fn read(value: &Value<'_>) -> Option<Self> {
        use Value::{Number, Text};
        let [Number(free), Number(replicas), Number(lasts_ms), Text(refusal), rest @ ..] =
            value.items()
        else {
            return None;
        };
        Some(Self {
            free_slabs: count(*free),
            replicas: count(*replicas),
            lasts: u64::try_from(*lasts_ms).ok().map(Duration::from_millis),
            refuses_writes: !refusal.is_empty(),
            identity: match rest {
                [Text(run_id)] if *run_id != b"0" => XxHash3_64::oneshot(run_id),
                _ => 0,
            },
        })
    }
}

pub(super) fn count(number: i64) -> u32 {
    u32::try_from(number.max(0)).unwrap_or(u32::MAX)
}

/// A time that may be unset.
struct Moment {
    origin: Instant,
    /// Plus one.
    ms: AtomicU64,
}

impl Moment {
    fn new() -> Self {
        Self { origin: Instant::now(), ms: AtomicU64::new(0) }
    }

    fn mark(&self) {
        self.ms.store(u64::try_from(self.origin.elapsed().as_millis() + 1).unwrap_or(0), SeqCst);
    }

    fn clear(&self) {
        self.ms.store(0, SeqCst);
    }

    fn age(&self) -> Option<Duration> {
        let at = Duration::from_millis(self.ms.load(SeqCst).checked_sub(1)?);
        Some(self.origin.elapsed().saturating_sub(at))
    }
}

pub(super) struct Health {
    /// The node that took the last link.
    identity: AtomicU64,
    is_refusing: AtomicBool,
    /// Whether the pages should leave, until writes are taken again.
    is_failing: AtomicBool,
    /// Shared with the transport of a child that is being forked, whose refusal binds us too.
    refused_at: Arc<Moment>,
    has_warned: AtomicBool,
    replicas: AtomicU32,
    /// Since when too few have confirmed a write, and when we last went on without them.
    short_since: Moment,
    gave_up_at: Moment,
}

impl Health {
    pub fn new() -> Self {
        Self {
            identity: 0.into(),
            is_refusing: false.into(),
            is_failing: false.into(),
            refused_at: Arc::new(Moment::new()),
            has_warned: false.into(),
            replicas: 0.into(),
            short_since: Moment::new(),
            gave_up_at: Moment::new(),
        }
    }

    pub fn for_child(&self) -> Self {
        Self {
            identity: self.identity().into(),
            is_refusing: self.is_refusing().into(),
            is_failing: self.is_failing().into(),
            refused_at: self.refused_at.clone(),
            has_warned: self.has_warned.load(Relaxed).into(),
            replicas: self.replicas().into(),
            ..Self::new()
        }
    }

    pub fn identity(&self) -> u64 {
        self.identity.load(SeqCst)
    }

    pub fn is_refusing(&self) -> bool {
        self.is_refusing.load(SeqCst)
    }

    pub fn is_failing(&self) -> bool {
        self.is_refusing() && self.is_failing.load(Relaxed)
    }

    pub fn has_refused_within(&self, span: Duration) -> bool {
        self.refused_at.age().is_some_and(|age| age < span)
    }

    /// How many replicas must confirm a write.
    pub fn replicas(&self) -> u32 {
        self.replicas.load(Relaxed)
    }

    pub fn learn(&self, report: &Report, timing: Timing) {
        if report.identity != 0 && self.identity.swap(report.identity, SeqCst) != report.identity {
            self.replicas.store(0, Relaxed);
            self.short_since.clear();
            self.gave_up_at.clear();
        }
        if self.gave_up_at.age().is_none_or(|age| age > timing.patience() * 3) {
            self.replicas.fetch_max(report.replicas, Relaxed);
        }
        if report.refuses_writes {
            self.note_refusal();
        } else if self.is_refusing.swap(false, SeqCst) {
            self.is_failing.store(false, Relaxed);
            self.has_warned.store(false, Relaxed);
        }
    }

    pub fn note_refusal(&self) {
        self.refused_at.mark();
        self.is_refusing.store(true, SeqCst);
    }

    pub fn note_failing(&self) {
        self.is_failing.store(true, Relaxed);
    }

    /// True once for each spell of refusals.
    pub fn should_warn(&self) -> bool {
        !self.has_warned.swap(true, Relaxed)
    }

    /// Whether writes that `confirmed` replicas have, of the `wanted`, count as done.
    ///
    /// A replica that stops confirming may have been made the primary, and then what we write here
    /// is lost. So it is done without only once there has been time to hear of that.
    pub fn accepts(&self, confirmed: u32, wanted: u32, timing: Timing) -> bool {
        match self.short_since.age() {
            _ if confirmed >= wanted.min(self.replicas()) => {}
            Some(age) if age >= timing.deadline * 2 => {
                self.replicas.store(confirmed, Relaxed);
                self.gave_up_at.mark();
            }
            Some(_) => return false,
            None => {
                self.short_since.mark();
                return false;
            }
        }
        self.short_since.clear();
        true
    }
}
