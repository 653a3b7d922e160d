//! A single-threaded cache server on `farmem-sidecar`.
//!
//! `cache` shows how an application uses items and the Loading Zone, and `server` how it mirrors
//! requests. Neither knows the protocol, so the page-server benchmark runs on them too.

#![forbid(unsafe_code)]

mod batch;
mod cache;
pub mod commands;
mod connection;
mod heap;
mod leap;
pub mod request;
mod server;
mod settings;

pub use cache::Cache;
pub use connection::{Protocol, Step};
pub use settings::Settings;
