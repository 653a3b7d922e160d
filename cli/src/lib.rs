//! The `farmem` command: one module for each subcommand.

mod budget;
mod doctor;
mod job;
mod output;
mod programs;
mod run;
mod servers;
mod sweeper;
mod tape;
mod top;

use clap::{CommandFactory, Parser};
use std::process::ExitCode;

/// Run programs in a fraction of their memory, keeping the rest far away
#[derive(Parser)]
#[command(name = "farmem", version, after_help = "Try: farmem run --summary -- sort big.txt")]
enum Farmem {
    /// Run a job inside its memory limit, keeping what does not fit far away
    Run(Box<run::Arguments>),
    /// Show what this machine allows, and the narrowest fix for the rest
    Doctor(doctor::Arguments),
    /// Watch the jobs and programs that run under farmem
    Top(top::Arguments),
    /// Raise or lower the limit of a running job, or the budget of a program
    Budget(budget::Arguments),
    /// List or change the servers of a running job
    Servers(servers::Arguments),
    /// Record a program's page order once, to prefetch by it ever after
    #[command(subcommand)]
    Tape(tape::Command),
}

/// Runs the `farmem` command.
pub fn main() -> ExitCode {
    let outcome = match farmem_launch::parse_arguments() {
        Farmem::Run(arguments) => run::main(&arguments),
        Farmem::Doctor(arguments) => doctor::main(&arguments),
        Farmem::Top(arguments) => top::main(&arguments),
        Farmem::Budget(arguments) => budget::main(&arguments),
        Farmem::Servers(arguments) => servers::main(&arguments),
        Farmem::Tape(command) => tape::main(&command),
    };
    outcome.unwrap_or_else(|error| farmem_launch::fail(&error))
}

/// The command line, for manual pages and completions.
pub fn command() -> clap::Command {
    Farmem::command()
}
