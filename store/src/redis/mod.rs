//! Slabs in Redis or Valkey.
//!
//! All keys of one transport share a hash tag, so a link talks to one node, and follows a redirect
//! or a failover by breaking. A cluster is several transports. Every key has a lease, and so none
//! outlives a crash.

mod backlog;
mod cluster;
mod conversation;
mod dial;
mod errors;
mod health;
mod inspect;
mod keeper;
mod link;
mod pipe;
mod route;
mod scripts;
mod seed;
mod sweeper;
mod tls;
mod transport;

pub use inspect::warnings;
pub use sweeper::Sweeper;

pub(crate) use inspect::explain_silence;
pub(crate) use seed::{Seed, read_environment};
