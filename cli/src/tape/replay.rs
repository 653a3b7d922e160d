//! The tape flags of `farmem run`.
//!
//! A path that leads nowhere is refused. A tape only ever affects speed, so one that is there but
//! cannot be used is a warning, and the program runs without it.

use farmem_launch::{Error, find_program, warn};
use farmem_settings::{Settings, var};
use farmem_tape::{Program, Tape};
use std::path::{Path, PathBuf, absolute};
use std::process::Command;
use std::{env, fs};

#[derive(clap::Args)]
pub(crate) struct RunFlags {
    /// Prefetch by a tape from `farmem tape plan` [env: FARMEM_TAPE]
    #[arg(long, value_name = "FILE")]
    tape: Option<PathBuf>,

    /// Record the program in this directory on its first run, and prefetch by that recording on
    /// later ones [env: FARMEM_TAPE_AUTO]
    #[arg(long, value_name = "DIRECTORY", conflicts_with = "tape")]
    tape_auto: Option<PathBuf>,
}

impl RunFlags {
    /// Checks the flags, or else the variables, and passes them on to `command`.
    pub(crate) fn apply(&self, settings: &Settings, command: &mut Command) -> Result<(), Error> {
        let inherited = env::var_os(var::TAPE_AUTO).filter(|value| !value.is_empty());
        let (tape, auto) = match self {
            Self { tape: None, tape_auto: None } => {
                (settings.tape.clone(), inherited.map(PathBuf::from))
            }
            Self { tape, tape_auto } => (tape.clone(), tape_auto.clone()),
        };
        command.env_remove(var::TAPE).env_remove(var::TAPE_AUTO);
        match (tape, auto) {
            (Some(tape), _) => follow(&tape, command),
            (None, Some(directory)) => automate(&directory, command),
            (None, None) => Ok(()),
        }
    }
}

fn follow(path: &Path, command: &mut Command) -> Result<(), Error> {
    let found = path.metadata().and_then(|_| absolute(path)).map_err(|error| {
        let fix = "check its name, or make one with `farmem tape record` and `farmem tape plan`";
        Error::new(format!("cannot find the tape {}: {error}", path.display()), fix)
    })?;
    let tape = match Tape::open(path) {
        Ok(tape) => tape,
        Err(error) => {
            warn(&Error { cause: format!("{}; running without a tape", error.cause), ..error });
            return Ok(());
        }
    };
    // The command may be a wrapper of the recorded program, so the tape is passed on regardless.
    if super::command_name(command.get_program()) != tape.command
        && let Some(Ok(program)) =
            find_program(command.get_program()).map(|path| Program::at(&path))
        && let Err(error) = tape.check_program(&program)
    {
        warn(&Error { cause: format!("{}; only that one will follow it", error.cause), ..error });
    }
    command.env(var::TAPE, found);
    Ok(())
}

fn automate(directory: &Path, command: &mut Command) -> Result<(), Error> {
    let made =
        fs::create_dir_all(directory).and_then(|()| absolute(directory)).map_err(|error| {
            let cause = format!("cannot keep tapes in {}: {error}", directory.display());
            Error::new(cause, "give --tape-auto a directory that you may write in")
        })?;
    command.env(var::TAPE_AUTO, made);
    Ok(())
}
