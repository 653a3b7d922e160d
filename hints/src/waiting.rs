//! The seam between the pager and a scheduler: how a miss waits for its pages.
//!
//! `begin` only queues the reads. A thread then blocks. A coroutine or a task first steps aside, so
//! that its neighbours queue theirs too, and the first to come back sends them all at once.

use core::pin::Pin;
use core::task::{Context, Poll};
use std::sync::OnceLock;

use crate::abi::{Hint, Runtime};
use crate::link;

static SCHEDULER: OnceLock<fn(&Hint) -> bool> = OnceLock::new();

/// Offers each miss that may switch to `scheduler` first, which says whether it dealt with it.
pub fn install_scheduler(scheduler: fn(&Hint) -> bool) {
    let _ = SCHEDULER.set(scheduler);
}

/// Brings in the pages of a hint that failed the hit test.
///
/// `step_aside` runs other work and returns true, or returns false to have the thread block.
#[inline]
pub fn resolve(runtime: &Runtime, hint: &Hint, mut step_aside: impl FnMut() -> bool) {
    if (runtime.begin)(hint) {
        return;
    }
    while step_aside() {
        if (runtime.poll)(hint) {
            return;
        }
    }
    (runtime.wait)(hint);
}

#[cold]
#[inline(never)]
pub(crate) fn miss(hint: &Hint, block: bool) {
    if !block && SCHEDULER.get().is_some_and(|scheduler| scheduler(hint)) {
        return;
    }
    if let Some(runtime) = link::runtime() {
        resolve(runtime, hint, || !block && yield_coroutine());
    }
}

#[cfg(feature = "may")]
fn yield_coroutine() -> bool {
    // Unwinding is counted per thread, so it must not be interleaved with other coroutines.
    let possible = may::coroutine::is_coroutine() && !std::thread::panicking();
    if possible {
        may::coroutine::yield_now();
    }
    possible
}

#[cfg(not(feature = "may"))]
fn yield_coroutine() -> bool {
    false
}

/// The future of [`hint_fault_async!`](crate::hint_fault_async). It works on any executor, and may be
/// dropped at any time.
#[derive(Debug)]
#[must_use = "the hint does nothing until it is awaited"]
pub struct Arrival {
    missing: Option<Hint>,
    begun: bool,
    block: bool,
}

// SAFETY: the only pointer in a hint is to a static `Site`, which is `Sync`.
unsafe impl Send for Arrival {}
// SAFETY: as for `Send`.
unsafe impl Sync for Arrival {}

impl Arrival {
    #[inline(always)]
    pub(crate) fn new(missing: Option<Hint>, block: bool) -> Self {
        Self { missing, begun: false, block }
    }

    #[cold]
    fn advance(&mut self, hint: &Hint) -> bool {
        let Some(runtime) = link::runtime() else { return true };
        if self.block {
            resolve(runtime, hint, || false);
            return true;
        }
        let step = if self.begun { runtime.poll } else { runtime.begin };
        self.begun = true;
        step(hint)
    }
}

impl Future for Arrival {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Some(hint) = self.missing else { return Poll::Ready(()) };
        if self.advance(&hint) {
            self.missing = None;
            return Poll::Ready(());
        }
        // A read takes less time than a wake-up from another thread, so the task asks to be polled.
        context.waker().wake_by_ref();
        Poll::Pending
    }
}
