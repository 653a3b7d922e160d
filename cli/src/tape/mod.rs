//! `farmem tape`, and the flags of `farmem run` that use its tapes.

mod plan;
mod progress;
mod record;
mod replay;

use farmem_launch::Error;
pub(crate) use replay::RunFlags;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a program, and write down the order in which it touches its pages
    Record(record::Arguments),
    /// Turn a trace into a tape for a budget
    Plan(plan::Arguments),
}

pub(crate) fn main(command: &Command) -> Result<ExitCode, Error> {
    match command {
        Command::Record(arguments) => record::main(arguments),
        Command::Plan(arguments) => plan::main(arguments),
    }
}

/// Reports on standard error, because standard output is the recorded program's.
fn report(summary: &str, next: &str) {
    _ = io::stderr().write_all(format!("farmem: {summary}\n  next: {next}\n").as_bytes());
}

/// Refuses an output that a finished file could not simply replace.
fn check_output(path: &Path) -> Result<(), Error> {
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        let cause = format!("the output {} is not a regular file", path.display());
        return Err(Error::new(cause, "give -o the name of a file"));
    }
    Ok(())
}

/// What a trace remembers of the command that was typed.
fn command_name(program: &OsStr) -> String {
    Path::new(program).file_name().unwrap_or_default().to_string_lossy().into_owned()
}
