//! Reads the registers and memory of this process's blocked threads, without disturbing them.
//!
//! | Module | Gives |
//! |---|---|
//! | [`counter`] | A thread's registers at its page fault, where `perf_event_open` is allowed |
//! | [`rseq`] | Its registers at an earlier fault, with no privilege |
//! | [`reader`] | Memory, by a way that cannot trap |
//!
//! Nothing here takes a lock of the program's or sends a signal. This crate is a part of farmem's
//! runtime, and its items may change with any release.

pub mod counter;
mod file;
mod maps;
pub mod reader;
pub mod rseq;
mod signals;
mod thread;

pub use thread::thread_pointer;
