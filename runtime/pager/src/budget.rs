//! How the pager learns what it may hold, and says what it does hold.

use std::time::Duration;

/// The limit on one process's local memory.
pub trait Budget: Sync {
    /// All that the process may hold now: its pages, the pager's buffers and metadata, and the store's
    /// local memory. It is asked often, and the pager evicts down to it.
    fn allowance_bytes(&self) -> usize;

    /// Tries to raise the allowance by `bytes`, before the pager evicts to make room. Says whether it rose.
    fn request(&self, _bytes: usize) -> bool {
        false
    }

    /// Hears of the process's state: several times a second, more often while few pages have left,
    /// and after each batch of evictions that began above the allowance.
    fn report(&self, _usage: &Usage) {}

    /// How much may stay local of the pages that a fork shares. `None` once no relative is left, and
    /// they then count against the allowance again.
    fn shared_allowance_bytes(&self) -> Option<usize> {
        None
    }

    /// Hears that so many shared bytes are about to count against the allowance again.
    fn note_unshared(&self, _bytes: usize) {}

    /// How soon the pager must look at the allowance again, though nothing faults.
    fn review_period(&self) -> Duration {
        Duration::MAX
    }
}

/// What one process holds, and what paging has cost it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// All that counts against the allowance.
    pub held_bytes: usize,
    /// The program's pages that are local and could leave.
    pub resident_bytes: usize,
    /// Its pages that cannot leave. They are not part of `held_bytes`.
    pub unevictable_bytes: usize,
    /// Its pages that a fork shares. They are not part of `held_bytes` either.
    pub shared_bytes: usize,
    /// Its pages that are both local and in the store.
    pub duplicate_bytes: usize,
    /// Its pages that the store holds, some of which are local too.
    pub far_bytes: usize,
    /// Whether the store has refused more pages.
    pub store_is_full: bool,
    /// The faults and hinted misses so far.
    pub faults: u64,
    /// How long the program's threads have waited for the pager, summed over threads.
    pub stalled_ns: u64,
    /// An estimate of how long workers have held the locks that they share.
    pub locked_ns: u64,
    /// About how much more memory would have halved the fetches so far.
    pub more_to_halve_bytes: usize,
    /// About how much more would have saved them all.
    pub more_to_fit_bytes: usize,
}
