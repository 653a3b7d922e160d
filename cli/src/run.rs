//! `farmem run`: becomes the program, with the runtime preloaded.

use farmem_launch::{Error, Flags, JobFlags, Launch};
use std::ffi::OsString;
use std::process::ExitCode;

#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "\
The program keeps its process id (except under --summary), standard streams, signals and exit status. farmem's own \
failures exit 125; 126 means that the program cannot be run, and 127 that it was not found."
)]
pub(crate) struct Arguments {
    #[command(flatten)]
    job: JobFlags,

    #[command(flatten)]
    flags: Flags,

    #[command(flatten)]
    reports: crate::job::ReportFlags,

    #[command(flatten)]
    tape: crate::tape::RunFlags,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let launch = Launch::prepare_job(&arguments.flags, &arguments.job)?;
    let mut command = launch.try_command(&arguments.command[0], &arguments.command[1..])?;
    arguments.tape.apply(&launch.settings, &mut command)?;
    crate::sweeper::start(&launch.settings)?;
    crate::job::run(&launch, &arguments.job, &arguments.reports, command)
}
