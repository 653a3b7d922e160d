//! The stretches of the address space in which farmem puts its own mappings.
//!
//! They lie below position-independent executables, and above the addresses that runtimes ask for
//! by name. The kernel leaves them empty.

use crate::{HUGE_BYTES, PAGE_BYTES, random};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A random address from which the local heap can grow upward.
pub fn local_heap_start() -> usize {
    const ZONE_START: usize = 0x4e00_0000_0000;
    const RANDOM_BYTES: usize = 1 << 40;
    // Without randomness the address is merely predictable.
    let random = random(libc::GRND_NONBLOCK).map_or(0, usize::from_ne_bytes);
    ZONE_START + random % RANDOM_BYTES / PAGE_BYTES * PAGE_BYTES
}

/// An address to suggest for a mapping of our own, far from where the kernel puts the program's.
/// It is on a huge-page boundary if the mapping could hold a huge page.
///
/// A program with one thread may unmap a range and count on finding it free later.
pub fn address_aside(bytes: usize) -> usize {
    const ZONE_START: usize = 0x5000_0000_0000;
    const ZONE_BYTES: usize = 5 << 40;
    static USED: AtomicUsize = AtomicUsize::new(0);
    let align = if bytes < HUGE_BYTES { PAGE_BYTES } else { HUGE_BYTES };
    let random = (&raw const USED).addr() & !(PAGE_BYTES - 1);
    let padded = bytes.min(ZONE_BYTES).next_multiple_of(PAGE_BYTES) + align - PAGE_BYTES;
    let offset = random.wrapping_add(USED.fetch_add(padded, Relaxed)) % ZONE_BYTES;
    ZONE_START + offset.next_multiple_of(align)
}
