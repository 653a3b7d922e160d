//! What to read ahead, and what to evict.
//!
//! Nothing here makes a system call, reads a clock or takes a lock, so a policy does the same in the
//! simulation as in a program. Every number that it depends on is in [`tuning`].
//!
//! The crate serves farmem's runtime, and may change with it.

#![forbid(unsafe_code)]

pub mod costs;
pub mod eviction;
pub mod readahead;
pub mod tuning;
