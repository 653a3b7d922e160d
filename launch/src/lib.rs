//! Starts a program with the runtime preloaded, for `farmem run` and the tools that record.
//!
//! Whatever can be refused is refused before the program starts. The program then finds its
//! descriptors and signal dispositions as `env` would leave them.
//!
//! ```no_run
//! use farmem_launch::{Flags, Launch};
//!
//! let flags = Flags { local: Some("64M".into()), ..Flags::default() };
//! let status = match Launch::prepare(&flags) {
//!     Ok(launch) => farmem_launch::exec(launch.command("sort".as_ref(), &[])),
//!     Err(error) => farmem_launch::fail(&error),
//! };
//! ```

pub mod child;
#[doc(hidden)]
pub mod detached;
mod exit;
mod flags;
mod inheritance;
mod job_flags;
mod launch;
pub mod library;
mod membership;
mod reach;
mod stats;

pub use exit::{exec, fail, fail_to_start, parse_arguments, warn};
pub use farmem_settings::Error;
pub use flags::Flags;
pub use job_flags::JobFlags;
pub use launch::{Launch, check_servers};
pub use reach::find_program;
