//! Messages and exit statuses, which follow those of `env`.

use farmem_settings::FAILURE_STATUS;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Parses the command line. A mistake in it exits 125, which no program's status is taken for.
pub fn parse_arguments<Arguments: clap::Parser>() -> Arguments {
    Arguments::try_parse().unwrap_or_else(|error| {
        _ = error.print();
        std::process::exit(if error.use_stderr() { FAILURE_STATUS } else { 0 })
    })
}

/// Replaces this process by `command`. Returns only if that fails, after saying why.
pub fn exec(mut command: Command) -> ExitCode {
    let error = command.exec();
    fail_to_start(command.get_program(), &error)
}

/// Says why `program` did not start, and returns 126 or 127.
pub fn fail_to_start(program: &OsStr, error: &io::Error) -> ExitCode {
    let (status, fix) = match error.kind() {
        io::ErrorKind::NotFound if crate::find_program(program).is_some() => {
            (NOT_FOUND, "install its interpreter, or mend its #! line (CRLF line ends break it)")
        }
        io::ErrorKind::NotFound => (NOT_FOUND, "check its name, or give its path"),
        _ => (CANNOT_RUN, "name an executable file that you may run"),
    };
    say(format_args!("cannot run {program:?}: {error}\n  fix: {fix}"));
    ExitCode::from(status)
}

/// Reports one of our own failures, and returns 125.
pub fn fail(error: &dyn Display) -> ExitCode {
    say(error);
    u8::try_from(FAILURE_STATUS).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Reports something that does not stop the run.
pub fn warn(warning: &dyn Display) {
    say(format_args!("warning: {warning}"));
}

/// A standard error that is full or gone must not change the exit status, so this cannot panic.
fn say(message: impl Display) {
    let path = std::env::args_os().next().map(std::path::PathBuf::from).unwrap_or_default();
    let name = path.file_name().unwrap_or("farmem".as_ref()).display();
    _ = io::stderr().write_all(format!("{name}: {message}\n").as_bytes());
}
