//! Finding the program to run, and what keeps it out of farmem's reach.

use farmem_settings::Error;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The executable file that `execvp` would run for `program`.
pub fn find_program(program: &OsStr) -> Option<PathBuf> {
    farmem_reach::find_program(program, std::env::var_os("PATH").as_deref().map(OsStr::as_bytes))
}

/// Why `program`, or the interpreter of its script, will keep all of its memory local.
pub(crate) fn obstacle(program: &OsStr) -> Option<Error> {
    farmem_reach::obstacle(&find_program(program)?, None)
}
