//! Holding the pager still for a `fork` or an `mremap`.
//!
//! While the gate is shut no eviction begins, and no call into the store begins outside the address
//! space's lock. Whoever shuts it then waits for those that had begun: for evictions by taking the
//! write lock, and for calls by [`Gate::is_clear`].

use super::{AtomicUsize, Ordering::SeqCst};

/// Counts who wants the pager still, and who is inside the store.
#[derive(Default)]
pub struct Gate {
    /// `SHUT` for each that wants it still, and 1 for each pass.
    counts: AtomicUsize,
}

const SHUT: usize = 1 << 32;

/// The right to call into the store without the address space's lock, until it is dropped.
pub struct Pass<'a>(&'a Gate);

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.0.counts.fetch_sub(1, SeqCst);
    }
}

impl Gate {
    /// Shuts it until the matching [`Gate::open`].
    pub fn shut(&self) {
        self.counts.fetch_add(SHUT, SeqCst);
    }

    /// Undoes one [`Gate::shut`].
    pub fn open(&self) {
        self.counts.fetch_sub(SHUT, SeqCst);
    }

    /// Opens it in a forked child, where the threads that shut it do not exist.
    pub fn reset(&self) {
        self.counts.store(0, SeqCst);
    }

    /// Whether anybody wants the pager still.
    pub fn is_shut(&self) -> bool {
        self.counts.load(SeqCst) >= SHUT
    }

    /// Whether no pass is held.
    pub fn is_clear(&self) -> bool {
        self.counts.load(SeqCst).is_multiple_of(SHUT)
    }

    /// A pass, unless it is shut.
    pub fn enter(&self) -> Option<Pass<'_>> {
        let admit = |counts| (counts < SHUT).then_some(counts + 1);
        self.counts.fetch_update(SeqCst, SeqCst, admit).ok().map(|_| Pass(self))
    }
}
