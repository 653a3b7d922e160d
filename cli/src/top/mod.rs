//! `farmem top`: a live view of the programs that run under farmem.

mod jobs;
mod sample;
mod screen;
mod view;

use crate::output::print;
use crate::programs::Program;
use farmem_launch::Error;
use sample::Monitor;
use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

#[derive(clap::Args)]
#[command(after_help = "\
Keys: up and down select a program, + and - change its budget or its job's limit by a quarter, b asks for one, \
and q quits. You see your own programs; root sees all.")]
pub(crate) struct Arguments {
    /// Show only this process
    pid: Option<u32>,

    /// The time between updates
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,

    /// Print the view of one interval and exit, as happens anyway without a terminal
    #[arg(long)]
    once: bool,

    /// Print each program's totals as JSON and exit
    #[arg(long, conflicts_with = "once")]
    json: bool,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.1 to 3600")
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    arguments.pid.map(Program::find).transpose()?;
    let mut monitor = Monitor::new(arguments.pid);
    if arguments.json {
        print(&format_args!("{:#}", view::json(monitor.samples())))?;
    } else if arguments.once || !io::stdout().is_terminal() || !io::stdin().is_terminal() {
        if monitor.samples().iter().any(|sample| sample.pager.is_some()) {
            std::thread::sleep(arguments.interval);
            monitor.refresh();
        }
        print(&view::report(monitor.samples()).join("\n"))?;
    } else {
        screen::run(monitor, arguments.interval).map_err(|error| {
            Error::new(format!("cannot use the terminal: {error}"), "use `farmem top --once`")
        })?;
    }
    Ok(ExitCode::SUCCESS)
}
