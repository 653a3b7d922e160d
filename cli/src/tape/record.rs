//! `farmem tape record`: runs a command in which every process traces itself, and keeps the
//! longest trace. So wrappers and helper processes need no care.

use farmem_launch::child;
use farmem_launch::{Error, Flags, Launch};
use farmem_settings::{size, var};
use farmem_tape::{DEFAULT_MICROSET_PAGES, MAX_MICROSET_PAGES, Trace};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

/// The tracer alone decides what is local.
const UNLIMITED: &str = "64T";
/// Two runs of an oblivious program share more of their touches, even under an interpreter.
const LEAST_LIKENESS: f64 = 0.7;
const MOST_IRREGULAR: f64 = 0.5;

#[derive(clap::Args)]
#[command(after_help = "\
Exits with the program's status. Pages wait in a store inside this machine's RAM, unless \
FARMEM_SERVER names another.")]
pub(crate) struct Arguments {
    /// How many pages stay mapped at once. More is faster, but must fit well within any budget
    /// that you plan for
    #[arg(long, value_name = "PAGES", default_value_t = DEFAULT_MICROSET_PAGES)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_MICROSET_PAGES)))]
    microset: u32,

    /// Where to write the trace
    #[arg(short, long, value_name = "TRACE")]
    output: PathBuf,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let Arguments { microset, output, command: words } = arguments;
    super::check_output(output)?;
    let unwritable = |error: io::Error| {
        let cause = format!("cannot write {}: {error}", output.display());
        Error::new(cause, "choose a file in a directory that exists and is writable")
    };
    let beside = std::path::absolute(output).map_err(unwritable)?.with_file_name("");
    let drafts =
        tempfile::TempDir::with_prefix_in(".farmem-traces-", beside).map_err(unwritable)?;
    let launch = Launch::prepare(&Flags { local: Some(UNLIMITED.into()), ..Flags::default() })?;

    let mut setting = OsString::from(format!("{microset}:"));
    setting.push(drafts.path());
    let mut command = launch.try_command(&words[0], &words[1..])?;
    command.env(var::TAPE_RECORD, setting).env_remove(var::TAPE).env_remove(var::TAPE_AUTO);
    let wait = |child| super::progress::shown(drafts.path(), || child::wait(child));
    let status = match child::start(command).and_then(wait) {
        Ok(status) => status,
        Err(error) => return Ok(farmem_launch::fail_to_start(&words[0], &error)),
    };

    let name = super::command_name(&words[0]);
    let trace = longest(drafts.path(), &name)?;
    let likeness = check_order(&trace, output);
    fs::rename(trace.path(), output).map_err(unwritable)?;
    if !status.success() {
        farmem_launch::warn(&format_args!("{name} ended with {status}; the trace ends there too"));
    }
    let summary = format!(
        "recorded {} touches of pages by {} thread(s) of {}, in {}{likeness}",
        trace.accesses(),
        trace.threads().len(),
        trace.program.name,
        size::display(trace.bytes()),
    );
    let tape = output.with_extension("tape");
    let next = format!("farmem tape plan {} --local SIZE -o {}", output.display(), tape.display());
    super::report(&summary, &next);
    Ok(child::exit_code(status))
}

/// Warns if the order of pages seems to depend on the run. A trace of the same program at `earlier`
/// settles that; what it shows is returned, to end the summary.
fn check_order(trace: &Trace, earlier: &Path) -> String {
    let earlier = Trace::open(earlier).ok().filter(|it| {
        (it.program.fingerprint, it.microset_pages)
            == (trace.program.fingerprint, trace.microset_pages)
    });
    let likeness = earlier.and_then(|earlier| trace.likeness(&earlier).ok());
    let name = &trace.program.name;
    if likeness.is_some_and(|share| share < LEAST_LIKENESS) {
        farmem_launch::warn(&Error::new(
            format!("{name} is not oblivious, or did other work: its order of pages has changed"),
            "run it without a tape, or trace only the part that repeats, with farmem_tape_begin()",
        ));
    } else if likeness.is_none()
        && let Ok(share @ MOST_IRREGULAR..) = trace.irregular_share()
    {
        farmem_launch::warn(&Error::new(
            format!(
                "{name} may not be oblivious: {:.0}% of its touches follow no pattern",
                100.0 * share
            ),
            "to find out, record it again with other input and the same -o",
        ));
    }
    let ending = |share| format!("; {:.0}% are as in the trace that it replaces", 100.0 * share);
    likeness.map(ending).unwrap_or_default()
}

fn longest(drafts: &Path, command: &str) -> Result<Trace, Error> {
    let files = fs::read_dir(drafts).into_iter().flatten().flatten();
    let largest = files.max_by_key(|file| file.metadata().map_or(0, |file| file.len()));
    let file = largest.ok_or_else(|| {
        let fix = "record a dynamically linked program; any warning above names the obstacle";
        Error::new(format!("no process of {command} wrote a trace"), fix)
    })?;
    Trace::seal(&file.path(), command)
}
