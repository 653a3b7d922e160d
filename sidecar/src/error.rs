//! Errors of the sidecar's own.

use farmem_store::{Error, ErrorKind};
use std::io;

/// The failure of a system call that starting up depends on.
pub fn system_error(action: &str, error: &io::Error) -> Error {
    let fix = "raise this process's limits on memory, processes and open files (`ulimit -a`)";
    Error::new(ErrorKind::Config, format!("cannot {action}: {error}"), fix)
}
