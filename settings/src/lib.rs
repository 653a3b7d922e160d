//! What the runtime and its tools agree on: settings, statistics and live status.
//!
//! This crate is linked into `libfarmem.so`, so it stays small and starts no threads.

mod choices;
mod error;
mod job;
mod settings;
pub mod size;
pub mod stats;
pub mod status;
pub mod var;

pub use choices::{Disabled, Policy, parse_switch};
pub use error::Error;
pub use job::{Compress, JobSettings, Limit, Spill};
pub use settings::{Settings, parse_budget};

/// The smallest budget that a program can run in.
pub const MIN_LOCAL_BYTES: u64 = 4 << 20;

/// The budget of a process that was given none: more than it can map.
pub const NO_BUDGET_BYTES: u64 = 1 << 50;

/// The exit status of farmem's own failures, as for `env`.
pub const FAILURE_STATUS: i32 = farmem_sys::report::FAILURE_STATUS;
