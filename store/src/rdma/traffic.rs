//! Counts of what this process has asked of its RDMA devices.

#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static TOTALS: [AtomicU64; 4] = [const { AtomicU64::new(0) }; 4];

/// An amount of RDMA work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Pages read or written.
    pub pages: u64,
    /// Work requests.
    pub work_requests: u64,
    /// Those of them that asked for a completion.
    pub signalled: u64,
    /// Calls of `ibv_post_send`, each of which rings one doorbell.
    pub doorbells: u64,
}

impl Traffic {
    /// What all lanes have posted since the last call.
    pub fn take() -> Self {
        let [pages, work_requests, signalled, doorbells] =
            TOTALS.each_ref().map(|total| total.swap(0, Relaxed));
        Self { pages, work_requests, signalled, doorbells }
    }

    pub(super) fn record(self) {
        let Self { pages, work_requests, signalled, doorbells } = self;
        for (total, count) in TOTALS.iter().zip([pages, work_requests, signalled, doorbells]) {
            total.fetch_add(count, Relaxed);
        }
    }
}
