//! What farmem needs of Linux, in a form that is safe inside somebody else's process.
//!
//! System calls are made without libc, whose wrappers farmem replaces, and none touches `errno`.
//! They all pass through [`call`], which does not make a call that a seccomp filter would punish.
//! That is why they are not taken from a library such as rustix.
//!
//! The crate serves farmem's other crates, and may change with them.

pub mod arch;
mod call;
pub mod cpus;
pub mod descriptors;
pub mod directory;
pub mod events;
mod extent;
pub mod futex;
pub mod local_heap;
pub mod memory;
mod presence;
mod raw;
pub mod registry;
pub mod report;
pub mod seccomp;
pub mod shield;
pub mod shm;
pub mod spare;
pub mod standard_error;
pub mod thread;
pub mod unnamed;
mod zones;

pub use call::{call, call_for_descriptor, random};
pub use extent::{Extent, HUGE_BYTES, PAGE_BYTES};
pub use raw::{Errno, Result, forward, int};
