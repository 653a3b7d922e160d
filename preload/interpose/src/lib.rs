//! farmem as a program's allocator: the `malloc` and `mmap` families, descriptors and `fork`.
//!
//! `libfarmem.so` is this crate, preloaded. A Rust program can link it instead, and then needs no
//! launcher: the `FARMEM_*` variables configure it, and without them it is plain jemalloc.
//!
//! ```no_run
//! #[global_allocator]
//! static ALLOCATOR: farmem_interpose::Allocator = farmem_interpose::Allocator;
//! # fn main() {}
//! ```

mod allocators;
mod clone;
mod credentials;
mod descriptors;
mod error_text;
mod exec;
mod fork;
mod heap;
mod jemalloc_api;
mod loader;
mod malloc;
mod mappings;
mod next;
mod pinning;
mod repeatable;
mod restrictions;
mod sizing;
mod streams;
mod syscall;
mod transfers;
mod warned;

pub use heap::Allocator;

use farmem_hints::abi;
use farmem_runtime::{fetch_queue, hinted, process, tape};
use farmem_sys::arch::rseq::thread_pointer;
use farmem_uffd::sys;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[unsafe(export_name = "farmem_runtime_v1")]
static RUNTIME: abi::Runtime = hinted::RUNTIME;

#[unsafe(export_name = "farmem_fetches_v1")]
static FETCHES: farmem_hints::fetches::Fetches = fetch_queue::FETCHES;

#[unsafe(export_name = "farmem_tape_v1")]
static TAPE: farmem_hints::tape::Calls = tape::CALLS;

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

extern "C" fn start() {
    fork::register_handlers();
    process::shield::run(|| {
        next::resolve_all();
        allocators::get();
        exec::configure();
    });
    process::owner::claim();
    process::configure();
    abi::install(&RUNTIME);
    farmem_hints::fetches::install(&FETCHES);
    farmem_hints::tape::install(&TAPE);
    if tape::is_on() {
        repeatable::stop_decay();
    }
}

/// Turns a system call's result into libc's: -1 and `errno` on failure.
fn to_c(result: sys::Result) -> isize {
    result.map_or_else(|errno| fail(errno.0), usize::cast_signed)
}

/// The same, for the calls that return an `int`.
fn to_c_int(result: sys::Result) -> i32 {
    low_int(to_c(result).cast_unsigned())
}

fn errno() -> i32 {
    // SAFETY: every thread has an `errno`.
    unsafe { *libc::__errno_location() }
}

/// How far `errno` lies from the thread pointer, which is the same in every thread. Zero until known.
static ERRNO_OFFSET: AtomicUsize = AtomicUsize::new(0);

#[cold]
fn find_errno_offset() -> usize {
    // SAFETY: the call has no requirements.
    let offset = (unsafe { libc::__errno_location() } as usize).wrapping_sub(thread_pointer());
    ERRNO_OFFSET.store(offset, Relaxed);
    offset
}

/// Runs `work`, and puts `errno` back. Every `malloc` and `free` does this, so it makes no call to libc.
#[inline]
fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    let offset = Some(ERRNO_OFFSET.load(Relaxed)).filter(|&offset| offset != 0);
    let errno = thread_pointer().wrapping_add(offset.unwrap_or_else(find_errno_offset)) as *mut i32;
    // SAFETY: every thread has an `errno`, which stays in its place.
    unsafe {
        let before = *errno;
        let result = work();
        *errno = before;
        result
    }
}

fn fail(errno: i32) -> isize {
    // SAFETY: every thread has an `errno`.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// An `int` that was passed in a whole register.
#[expect(clippy::cast_possible_truncation, reason = "the upper half holds anything")]
fn low_int(register: usize) -> i32 {
    (register as u32).cast_signed()
}
