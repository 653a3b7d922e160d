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
pub mod events;
mod extent;
pub mod futex;
pub mod local_heap;
pub mod memory;
mod presence;
pub mod registry;
pub mod report;
pub mod shield;
pub mod shm;
pub mod thread;
pub mod unnamed;
mod zones;

pub use call::{Errno, Result, call, call_for_descriptor, forward, int, random};
pub use extent::{Extent, HUGE_BYTES, PAGE_BYTES};
