//! Whether there is room for another stack. `generator` panics when it cannot map one.

use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub const STACK_BYTES: usize = 256 << 10;
/// Stacks that are kept for reuse.
pub const POOLED_STACKS: usize = 64;
/// Address space that must stay free, for the runtime and for the threads that end joins.
const SPARE_BYTES: usize = 16 << 20;

static CLAIMED: AtomicUsize = AtomicUsize::new(0);

/// A stack and its guard are two mappings. A fifth of the kernel's limit is left for other uses.
static MOST_STACKS: LazyLock<usize> = LazyLock::new(|| {
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    limit.trim().parse().unwrap_or(65_530) * 2 / 5
});

/// The right to one stack.
pub struct Claim(());

impl Claim {
    pub fn new() -> Option<Self> {
        let (others, claim) = (CLAIMED.fetch_add(1, Relaxed), Self(()));
        (others < POOLED_STACKS || others < *MOST_STACKS && can_map(SPARE_BYTES)).then_some(claim)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMED.fetch_sub(1, Relaxed);
    }
}

fn can_map(bytes: usize) -> bool {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_STACK;
    // SAFETY: this maps addresses that were free, and unmaps only those.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), bytes, protection, flags, -1, 0);
        start != libc::MAP_FAILED && libc::munmap(start, bytes) == 0
    }
}
