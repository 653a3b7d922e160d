//! The link to a memory server over RDMA.
//!
//! Pages move by one-sided reads and writes on a queue pair. Everything that needs the server's CPU
//! anyway (the key, sessions, slabs, forks, signs of life) goes over an ordinary TCP link beside it,
//! which also carries the [`call`]s that admit the queue pair and fetch the slabs' keys.

pub mod call;
mod dial;
pub mod isolation;
mod link;
mod pipe;
mod staging;
mod traffic;
pub mod verbs;

pub(crate) use link::RdmaTransport;
pub use traffic::Traffic;
