//! Standard output for the commands that report.

use farmem_launch::Error;
use std::io::{self, Write};

/// Prints a report and a newline. A reader that has left, such as `head`, is no failure.
pub(crate) fn print(report: &dyn std::fmt::Display) -> Result<(), Error> {
    match writeln!(io::stdout(), "{report}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::new(
            format!("cannot write the output: {error}"),
            "send it somewhere with room",
        )),
        _ => Ok(()),
    }
}
