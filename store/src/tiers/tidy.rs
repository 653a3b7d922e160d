//! What a lane holds for itself: counting it, and giving it up when the lane falls idle.

#![forbid(unsafe_code)]

use super::lane::TieredLane;
use super::{RAM, Shared};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How often a lane looks for what it no longer needs, and the steward for what a discard freed.
pub(super) const TIDY_PERIOD: Duration = Duration::from_millis(200);

pub(super) struct Tidiness {
    tidied_at: Duration,
    /// Whether a request has come since then.
    pub was_used: bool,
    /// What the lane has added to the shared count of buffers.
    pub counted_bytes: usize,
}

impl Tidiness {
    pub fn new(shared: &Shared) -> Self {
        Self { tidied_at: shared.now(), was_used: false, counted_bytes: 0 }
    }
}

impl TieredLane {
    /// Now and then, gives up what the lane has not used since the last time.
    pub(super) fn tidy(&mut self) {
        let now = self.shared.now();
        if now < self.tidiness.tidied_at + TIDY_PERIOD {
            return;
        }
        self.tidiness.tidied_at = now;
        self.close_targets(false);
        self.buffers.shed(&self.shared, false);
        if self.is_steward && self.choose_cold() {
            // There may be more, as soon as this one is done.
            self.tidiness.tidied_at = Duration::ZERO;
        }
        if !std::mem::take(&mut self.tidiness.was_used) && !self.has_background_work() {
            self.shed_all();
        }
    }

    pub(super) fn shed_all(&mut self) {
        self.appender.close_all(&self.shared);
        // The steward finds the outbox's segments, as the oldest in RAM.
        self.appender.outbox.drain(..).for_each(|it| self.shared.logs[RAM].unpin(it.segment));
        self.demotion.is_flushing = false;
        self.shared.share.report(std::mem::take(&mut self.tally));
        self.buffers.shed(&self.shared, true);
        (self.packer, self.unpacker) = Default::default();
        if self.is_steward {
            self.free_empty(true);
        }
    }

    pub(super) fn count_buffers(&mut self) {
        let packer = self.packer.as_ref().map_or(0, |packer| packer.bytes());
        let bytes = self.buffers.bytes() + packer + self.unpacker.bytes();
        if bytes != self.tidiness.counted_bytes {
            self.shared
                .buffer_bytes
                .fetch_add(bytes.wrapping_sub(self.tidiness.counted_bytes), Relaxed);
            self.tidiness.counted_bytes = bytes;
        }
    }
}
