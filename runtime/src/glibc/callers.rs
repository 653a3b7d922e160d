//! Which allocations must stay local because of who makes them.
//!
//! glibc touches some of its own heap records in a forked child before any handler of ours can run,
//! and on the pager's threads: thread-local storage tables, link maps, the blocks behind
//! `pthread_setspecific`, name-service state and the like. So these go to the local heap:
//!
//! - everything that the dynamic loader allocates;
//! - small `calloc`s by libc;
//! - the first few small allocations of each call site in libc, which covers its one-off records
//!   and leaves `strdup` and `getline` to far memory. Some of those blocks go to the program, which may
//!   free them through a linked allocator's own functions. So with such an allocator this is left out.

use super::libraries;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};

const SMALL_BYTES: usize = 16 << 10;
const SMALL_ZEROED_BYTES: usize = 512;
const LOCAL_CALLS_A_SITE: u8 = 16;
/// Call sites are told apart by their offset in libc, to this precision.
const SITE_BYTES: usize = 128;

/// The code of a library. Until it is known, it covers every address.
struct Code {
    start: AtomicUsize,
    bytes: AtomicUsize,
}

impl Code {
    const fn unknown() -> Self {
        Self { start: AtomicUsize::new(0), bytes: AtomicUsize::new(usize::MAX) }
    }

    #[inline]
    fn offset_of(&self, address: usize) -> Option<usize> {
        // Acquire: pairs with the Release in `locate`.
        let bytes = self.bytes.load(Acquire);
        Some(address.wrapping_sub(self.start.load(Relaxed))).filter(|&offset| offset < bytes)
    }
}

static LOADER: Code = Code::unknown();
static LIBC: Code = Code::unknown();
static CALLS: [AtomicU8; 1 << 14] = [const { AtomicU8::new(0) }; 1 << 14];

/// Whether an allocation that returns to `caller` belongs in the local heap. `is_linked` says
/// whether the program links an allocator.
#[inline]
pub fn need_local(caller: usize, bytes: usize, zeroed: bool, is_linked: fn() -> bool) -> bool {
    (LIBC.offset_of(caller).is_some() || LOADER.offset_of(caller).is_some())
        && judge(caller, bytes, zeroed, is_linked)
}

/// Whether `address` is in libc's code.
pub fn is_in_libc(address: usize) -> bool {
    offset_in_libc(address).is_some()
}

fn offset_in_libc(address: usize) -> Option<usize> {
    if LIBC.bytes.load(Relaxed) == usize::MAX {
        locate();
    }
    LIBC.offset_of(address)
}

#[inline(never)]
fn judge(caller: usize, bytes: usize, zeroed: bool, is_linked: fn() -> bool) -> bool {
    let Some(offset) = offset_in_libc(caller) else { return LOADER.offset_of(caller).is_some() };
    let count = |calls| (calls < LOCAL_CALLS_A_SITE).then(|| calls + 1);
    zeroed && bytes <= SMALL_ZEROED_BYTES
        || bytes <= SMALL_BYTES
            && !is_linked()
            && CALLS[offset / SITE_BYTES % CALLS.len()]
                .fetch_update(Relaxed, Relaxed, count)
                .is_ok()
}

#[cold]
fn locate() {
    for (code, name) in [(&LOADER, libraries::LOADER), (&LIBC, libraries::LIBC)] {
        let found = libraries::first_segment(name, libc::PT_LOAD, libc::PF_X).unwrap_or_default();
        code.start.store(found.start, Relaxed);
        code.bytes.store(found.len(), Release);
    }
}
