//! The trace format of `fltrace`, and the recorder that writes it from inside the pager.
//!
//! Every process under farmem loads this crate. It has no constructor, and does nothing until a
//! [`TraceFile`] is opened.

mod allocations;
mod faults;
mod file;
pub mod format;
mod hinted;
mod mapping;
mod own_memory;
mod stack;

use std::os::unix::fs::MetadataExt;

pub use allocations::note_allocation;
pub use faults::{FaultRecorder, Trap};
pub use file::{Process, TraceFile};
pub use hinted::{HintRecorder, Miss};
pub use stack::FarPages;

/// The variable that names the trace, and so turns the recorder on.
pub const VARIABLE: &str = "FARMEM_FLTRACE";

/// The clock of a trace.
pub fn now_ns() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) };
    (time.tv_sec * 1_000_000_000 + time.tv_nsec).cast_unsigned()
}

/// When a file was last changed, as [`format::Module`] holds it.
pub fn modified_ns(status: &std::fs::Metadata) -> i64 {
    status.mtime().saturating_mul(1_000_000_000).saturating_add(status.mtime_nsec())
}
