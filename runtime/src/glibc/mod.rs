//! Everything that relies on glibc's internals. `docs/glibc.md` lists it, with what would break.
//!
//! Nothing here knows of the pager.

pub mod callers;
pub(crate) mod libraries;
pub(crate) mod loader;
pub mod streams;
pub(crate) mod thread_count;

pub use loader::{lookup, note_linked_allocator};
