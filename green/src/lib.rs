//! Green threads, in which a hint that misses lets other threads run.
//!
//! A Rust program links this crate and calls [`spawn`]. A C program includes
//! `hints/include/farmem_green.h`, and gets the copy in `libfarmem.so`. It is compiled against the
//! layout of [`Green`], which therefore never changes. Nothing starts until the first spawn.
//!
//! ```
//! // SAFETY: the thread uses no thread-local.
//! let thread = unsafe { farmem_green::spawn(|| 6 * 7) }?;
//! assert_eq!(thread.join().ok(), Some(42));
//! # Ok::<(), std::io::Error>(())
//! ```

mod ending;
mod fiber;
mod io;
mod local;
mod locks;
mod mailbox;
mod poller;
mod scheduler;
mod signal;
mod stacks;
mod stalls;
mod thread;
mod waits;
mod workers;

pub use io::Yielding;
pub use thread::{JoinHandle, Thread, sleep, spawn, yield_now};
#[doc(hidden)]
pub use waits::Waits;
pub use workers::{hint_all, is_starting, set_workers};

use std::ffi::{c_int, c_void};

use ending::Ending;
use farmem_hints::abi::Hint;
use local::keeping_errno;

/// The body of a green thread.
pub type Body = unsafe extern "C" fn(argument: *mut c_void) -> *mut c_void;

/// What `libfarmem.so` exports as `farmem_green_v1`. No call changes `errno`.
#[repr(C)]
pub struct Green {
    /// The size of this structure in the running release.
    pub size: usize,
    /// Brings in the pages of a hint that failed the hit test. A green thread runs others meanwhile.
    pub miss: extern "C" fn(&Hint),
    /// Starts a green thread and stores its handle, or returns an error number. `ENOSYS` means that
    /// this process cannot have green threads, and should use an OS thread.
    pub spawn: unsafe extern "C" fn(thread: *mut *mut Thread, Body, argument: *mut c_void) -> c_int,
    /// Waits for a green thread, and returns its result.
    pub join: extern "C" fn(Box<Thread>) -> *mut c_void,
    /// Lets other threads run.
    pub yield_now: extern "C" fn(),
}

impl Green {
    /// The table to export.
    pub const TABLE: Self =
        Self { size: size_of::<Self>(), miss, spawn: spawn_for_c, join, yield_now: yield_for_c };
}

extern "C" fn miss(hint: &Hint) {
    workers::miss_or_block(hint);
}

unsafe extern "C" fn spawn_for_c(
    thread: *mut *mut Thread,
    body: Body,
    argument: *mut c_void,
) -> c_int {
    let argument = argument.expose_provenance();
    let ending = Ending::new();
    let handle = Thread(ending.clone());
    // SAFETY: the caller vouches for the body and its argument, as with `pthread_create`.
    let run = move || ending.announce(unsafe { body(argument as *mut c_void) }.expose_provenance());
    match keeping_errno(|| workers::spawn(run)) {
        Ok(()) => {
            // SAFETY: the caller gives a place for the handle.
            unsafe { thread.write(Box::into_raw(Box::new(handle))) };
            0
        }
        Err(error) => error.raw_os_error().unwrap_or(libc::EAGAIN),
    }
}

extern "C" fn join(thread: Box<Thread>) -> *mut c_void {
    keeping_errno(|| thread.0.wait() as *mut c_void)
}

extern "C" fn yield_for_c() {
    yield_now();
}
