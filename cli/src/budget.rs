//! `farmem budget`: raises or lowers the budget of a running program.

use crate::programs::Program;
use farmem_launch::Error;
use farmem_settings::parse_budget;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The process, as `farmem top` lists it
    pid: u32,

    /// Its new budget of local memory, such as 512M or 2G
    #[arg(allow_hyphen_values = true)]
    size: String,
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let bytes = parse_budget(&arguments.size)?;
    Program::find(arguments.pid)?.set_budget(bytes)?;
    Ok(ExitCode::SUCCESS)
}
