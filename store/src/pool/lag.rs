//! Noticing within milliseconds that a server has stopped answering, so that no fault waits for it.
//!
//! A server *lags* while some lane waits for it and no lane hears from it. After a short lag it is
//! *slow*, and reads go to its replicas. After a longer one it is *late*: writes go on without it,
//! which costs it those slabs, and it gets no new ones. Its next answer ends both. Nothing is rebuilt
//! on its account until the deadline has passed.

#![forbid(unsafe_code)]

use super::Timing;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::Duration;

/// How often a lane that waits looks at the time. It is above the kernel's tick, and so costs no timer.
pub(super) const LAG_PERIOD: Duration = Duration::from_millis(5);
/// The most that one gap between polls counts, since this machine may be the one that is busy.
pub(super) const LONGEST_GAP: Duration = Duration::from_millis(12);
const LEAST_SLOW: Duration = Duration::from_millis(15);

const SLOW: u8 = 1;
const LATE: u8 = 2;

#[derive(Default, zerocopy::FromZeros)]
pub(super) struct Lag {
    level: AtomicU8,
    /// When the lag began, while there is a level.
    since_ns: AtomicU64,
    /// The longest lag of late. Both limits stay above it, so that a slow link is not taken for a fault.
    usual_ns: AtomicU64,
    /// Counts the times that any lane has heard from the server.
    heard: AtomicU64,
}

impl Lag {
    pub fn is_slow(&self) -> bool {
        self.level.load(SeqCst) >= SLOW
    }

    pub fn is_late(&self) -> bool {
        self.level.load(SeqCst) >= LATE
    }

    /// For how long it has been lagging, if it is late.
    pub fn late_for(&self, now: Duration) -> Option<Duration> {
        self.is_late().then(|| now.saturating_sub(Duration::from_nanos(self.since_ns.load(SeqCst))))
    }

    pub fn heard(&self) -> u64 {
        self.heard.load(Relaxed)
    }

    /// The lags at which it is slow, and late.
    pub fn limits(&self, timing: Timing) -> [Duration; 2] {
        let usual = Duration::from_nanos(self.usual_ns.load(Relaxed)) * 3 / 2;
        [LEAST_SLOW.min(timing.lag), timing.lag].map(|least| least.max(usual))
    }

    /// Records that a lane has waited for `lag`.
    #[cold]
    pub fn note_wait(&self, lag: Duration, now: Duration, timing: Timing) {
        let [slow, late] = self.limits(timing);
        let level = u8::from(lag >= slow) + u8::from(lag >= late);
        if level > self.level.load(SeqCst) && self.level.fetch_max(level, SeqCst) == 0 {
            self.since_ns.store(nanoseconds(now.saturating_sub(lag)), SeqCst);
        }
    }

    /// Records an answer after `lag`. Says whether the server was late until now.
    pub fn note_answer(&self, lag: Duration, now: Duration, timing: Timing) -> bool {
        self.heard.fetch_add(1, Relaxed);
        if lag < LAG_PERIOD && !self.is_slow() {
            return false;
        }
        let ([slow, late], level) = (self.limits(timing), self.level.swap(0, SeqCst));
        let whole = now.saturating_sub(Duration::from_nanos(self.since_ns.load(SeqCst)));
        // One lag raises the limits by half at most, however many lanes have seen it.
        let lesson = match level {
            0 if lag < slow => lag,
            1.. if whole < timing.deadline => whole.min(late).min(slow * 4),
            _ => Duration::ZERO,
        };
        self.usual_ns.fetch_max(nanoseconds(lesson), Relaxed);
        level >= LATE
    }

    /// Lowers the limits a little. It is called with each heartbeat.
    pub fn forget_some(&self) {
        self.usual_ns.store(self.usual_ns.load(Relaxed) / 16 * 15, Relaxed);
    }

    pub fn copy_from(&self, other: &Self) {
        self.level.store(other.level.load(SeqCst), SeqCst);
        self.since_ns.store(other.since_ns.load(SeqCst), SeqCst);
        self.usual_ns.store(other.usual_ns.load(Relaxed), Relaxed);
    }
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}
