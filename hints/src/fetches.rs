//! The runtime's calls for event loops and schedulers, which have many misses in flight at once.
//!
//! The first release lacks them, so they have a symbol of their own. `include/farmem_queue.h` mirrors
//! the table, which only ever grows at the end.

use core::ffi::{CStr, c_int};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use crate::layout::Hint;

const SYMBOL: &CStr = c"farmem_fetches_v1";

static INSTALLED: AtomicPtr<Fetches> = AtomicPtr::new(ptr::null_mut());

/// The runtime's side of a queue.
#[repr(C)]
pub struct Queue([u8; 0]);

/// What to sleep on until pages may have arrived.
#[repr(C)]
#[derive(Debug, Default)]
pub struct Sleep {
    /// The longest sleep.
    pub limit_ns: u64,
    /// How many entries of the arrays count.
    pub count: usize,
    /// The descriptors.
    pub descriptors: [c_int; 15],
    /// The `poll(2)` events of each.
    pub events: [i16; 15],
}

/// The calls. None changes `errno`. One thread at a time may use a queue.
#[repr(C)]
#[derive(Debug)]
pub struct Fetches {
    /// The size of this structure in the running release.
    pub size: usize,
    /// Makes a queue, and stores its descriptor, which the caller closes after the queue. On failure
    /// it gives null, and stores the negated error number.
    pub open: extern "C" fn(descriptor: &mut c_int) -> *mut Queue,
    /// Frees a queue.
    pub close: unsafe extern "C" fn(*mut Queue),
    /// Queues the reads that a hint needs. True if there is nothing to wait for.
    pub attempt: unsafe extern "C" fn(*mut Queue, &Hint) -> bool,
    /// Sends what is queued, maps what has arrived, and resets the descriptor.
    pub collect: unsafe extern "C" fn(*mut Queue),
    /// The runtime's `poll` for `count` hints that have begun. It stores a verdict for each.
    pub poll_all: unsafe extern "C" fn(*const Hint, done: *mut bool, count: usize, &mut Sleep),
}

/// Sends this program's calls to a runtime that is linked into it.
pub fn install(table: &'static Fetches) {
    // Release: pairs with the Acquire in `table`.
    INSTALLED.store(ptr::from_ref(table).cast_mut(), Ordering::Release);
}

/// The calls, if the runtime has them. It may search for the symbol, so keep the result.
pub fn table() -> Option<&'static Fetches> {
    let installed = INSTALLED.load(Ordering::Acquire);
    let table = if installed.is_null() { crate::link::symbol(SYMBOL).cast() } else { installed };
    // SAFETY: it is null, or a static table in a program or a library that is never unloaded.
    unsafe { table.as_ref() }
}
