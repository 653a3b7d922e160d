//! Green threads for C programs, on `may`. `hints/include/farmem_green.h` is the other side.
//!
//! Programs are compiled against the layout of [`Green`], so it only ever grows at the end. Nothing
//! starts until the first spawn.

mod ending;
mod stacks;
mod workers;

pub use workers::is_starting;

use std::ffi::{c_int, c_void};
use std::sync::Arc;

use ending::Ending;
use farmem_hints::abi::{self, Hint};
use farmem_hints::internal::resolve;

/// The body of a green thread.
pub type Body = unsafe extern "C" fn(argument: *mut c_void) -> *mut c_void;

/// A green thread that has not been joined. Its result is the address of a pointer.
pub struct Thread(Arc<Ending>);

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
    pub const TABLE: Self = Self { size: size_of::<Self>(), miss, spawn, join, yield_now };
}

extern "C" fn miss(hint: &Hint) {
    if let Some(runtime) = abi::runtime() {
        resolve(runtime, hint, || keeping_errno(workers::step_aside));
    }
}

unsafe extern "C" fn spawn(thread: *mut *mut Thread, body: Body, argument: *mut c_void) -> c_int {
    let argument = argument.expose_provenance();
    let ending = Arc::<Ending>::default();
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

extern "C" fn yield_now() {
    if !keeping_errno(workers::step_aside) {
        std::thread::yield_now();
    }
}

/// Green threads share their worker's `errno`, so each carries its own across a switch.
fn keeping_errno<T>(switch: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this OS thread's own.
    let saved = unsafe { libc::__errno_location().read() };
    let result = switch();
    // SAFETY: as above.
    unsafe { libc::__errno_location().write(saved) };
    result
}
