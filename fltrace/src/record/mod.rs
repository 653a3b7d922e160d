//! `fltrace record`: begins the trace, runs the program, and notes how it ended.
//!
//! The program's own pagers write the faults, so the trace does not depend on this process.

mod begun;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use farmem_fltrace_record::VARIABLE;
use farmem_fltrace_record::format::Header;
use farmem_launch::child;
use farmem_launch::{Flags, Launch};

use self::begun::Begun;
use crate::trace::MAKE_ROOM;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    flags: Flags,
    /// The trace to write
    #[arg(short, long, value_name = "FILE", default_value = "faults.fltrace")]
    output: PathBuf,
    /// Take the stack of only one fault in N
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    sample: u32,
    /// Do not use perf_event_open to read registers
    #[arg(long)]
    no_perf: bool,
    /// The program and its arguments
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(arguments: &Arguments) -> ExitCode {
    let program = &arguments.command[0];
    let prepared = Launch::prepare(&arguments.flags).and_then(|launch| {
        let command = launch.try_command(program, &arguments.command[1..])?;
        let trace = Begun::new(arguments, &launch.settings)?;
        Ok((command, trace))
    });
    let (mut command, trace) = match prepared {
        Ok(prepared) => prepared,
        Err(error) => return farmem_launch::fail(&error),
    };
    command.env(VARIABLE, &trace.path);
    let child = match child::start(command) {
        Ok(child) => child,
        Err(error) => {
            trace.withdraw();
            return farmem_launch::fail_to_start(program, &error);
        }
    };
    trace.discard_earlier();
    let status = match child::wait(child) {
        Ok(status) => status,
        Err(error) => {
            return farmem_launch::fail(&format_args!("cannot await {program:?}: {error}"));
        }
    };
    let name = arguments.output.display();
    match trace.finish(status) {
        Err(error) => farmem_launch::warn(&format_args!("cannot finish {name}: {error}")),
        Ok(Header { lost: 1.., .. }) => farmem_launch::warn(&format_args!(
            "{name} holds only part of the run\n  fix: {MAKE_ROOM}"
        )),
        Ok(Header { chunks: 0, .. }) => {
            farmem_launch::warn(
                &"no faults so far: the program has not outgrown its budget\n  fix: give a smaller --local",
            );
        }
        Ok(_) => _ = writeln!(io::stderr(), "fltrace: wrote {name}\n  next: fltrace report {name}"),
    }
    child::end_like(status)
}
