//! `farmem budget`: raises or lowers the limit of a running job, or the budget of one process.

use crate::programs::Program;
use farmem_launch::Error;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any process of the job, as `farmem top` lists it
    pid: u32,

    /// The job's new limit, such as 2G, 80% or auto. Under --local, that process's new budget
    #[arg(allow_hyphen_values = true)]
    size: String,

    /// Change the job's limit, though the process has a budget from --local too
    #[arg(long)]
    job: bool,
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let program = Program::find(arguments.pid);
    if arguments.job || program.as_ref().is_ok_and(Program::has_only_a_limit) {
        program?.set_limit(arguments.size.parse()?)?.iter().for_each(|it| farmem_launch::warn(it));
    } else {
        let bytes = farmem_settings::parse_budget(&arguments.size)?;
        program?.set_budget(bytes)?;
    }
    Ok(ExitCode::SUCCESS)
}
