//! The harness for end-to-end tests and benchmarks: real binaries, real servers, bounded waits.
//!
//! Everything here panics with an explanation when it cannot do its job.
//!
//! ```no_run
//! use farmem_tests::{Counter, Memserver, Run, c_program};
//!
//! let server = Memserver::start("1G");
//! let program = Run::new(c_program("counters")).arg("64");
//! let paged = program.clone().local("8M").server(server.url()).output();
//! paged.assert_paged().assert_same_as(&program.output());
//! assert!(paged.stat(Counter::PagesWritten) > 1000);
//! ```

mod cases;
mod cgroup;
mod compile;
mod fltrace;
mod locate;
mod nobody;
mod outcome;
mod run;
mod running;
mod server;
mod skips;
mod wait;

pub use cases::{NO_FAST_PATHS, assert_cases_pass};
pub use cgroup::Cgroup;
pub use compile::{Compile, c_program};
pub use farmem_settings::stats::Counter;
pub use fltrace::Recording;
pub use locate::{bin_dir, binary, library, repository};
pub use nobody::Nobody;
pub use outcome::{Outcome, Stats};
pub use run::Run;
pub use running::Running;
pub use server::Memserver;
pub use skips::{kernel_is_at_least, skip};
pub use tempfile::{TempDir, tempdir};
pub use wait::{free_port, wait_for, wait_for_port};
