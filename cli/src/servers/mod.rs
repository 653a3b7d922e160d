//! `farmem servers`: lists or changes the servers of a running job.

pub(crate) mod survey;

use crate::output::print;
use crate::programs::Program;
use farmem_launch::{Error, detached};
use farmem_store::membership::Membership;
use farmem_store::operate::shown;
use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use survey::{Row, State, Survey};

const POLL_PERIOD: Duration = Duration::from_millis(25);
/// How long the job's pagers have to answer. One that waits for a frozen server takes a deadline.
const ANSWER_LIMIT: Duration = Duration::from_secs(5);
/// A process in the middle of a fork shows no pager, so what is awaited must hold for this long.
const STEADY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(after_help = "\
The last line says whether it is safe to take the next server down. Only the job's owner and root may use this.")]
pub(crate) struct Arguments {
    /// Any process of the job, as `farmem top` lists it
    pid: u32,

    #[command(subcommand)]
    change: Option<Change>,

    /// Wait until it is safe to take the next server down
    #[arg(long, global = true)]
    wait: bool,

    /// Stop waiting after so long without progress
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 60)]
    timeout: u32,

    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Change {
    /// Have the job use another server
    Add {
        /// The server, as for `farmem run --server`
        url: String,
    },
    /// Move the job's pages off a server, and wait until they have left
    Remove {
        /// The server, as it was named
        url: String,
    },
}

pub(crate) fn main(arguments: &Arguments) -> Result<ExitCode, Error> {
    let membership = open(arguments.pid)?;
    let generation = match &arguments.change {
        None => membership.ask_for_reports(),
        Some(Change::Add { url }) => membership.add(url),
        Some(Change::Remove { url }) => membership.remove(url),
    };
    let generation = generation.map_err(|error| Error::new(error.cause, error.fix))?;
    ensure_resolver(arguments.pid);

    let is_removal = matches!(arguments.change, Some(Change::Remove { .. }));
    let slabs_left = |survey: &Survey| match () {
        () if arguments.wait => survey.draining_slabs + survey.short_slabs,
        () if is_removal => survey.draining_slabs,
        () => 0,
    };
    let must_finish = is_removal || arguments.wait;
    let (limit, steady) = match must_finish {
        true => (Duration::from_secs(arguments.timeout.into()), STEADY),
        false => (ANSWER_LIMIT, Duration::ZERO),
    };
    let (mut least, mut progressed_at, mut busy_at) = (u64::MAX, Instant::now(), Instant::now());
    let (survey, is_done) = loop {
        let survey = take_survey(&membership, generation);
        let is_done = survey.silent.is_empty() && slabs_left(&survey) == 0;
        if survey.silent.is_empty() && slabs_left(&survey) < least {
            (least, progressed_at) = (slabs_left(&survey), Instant::now());
        }
        busy_at = if is_done { busy_at } else { Instant::now() };
        if if is_done { busy_at.elapsed() >= steady } else { progressed_at.elapsed() >= limit } {
            break (survey, is_done);
        }
        std::thread::sleep(POLL_PERIOD);
    };
    match arguments.json {
        true => print(&format_args!("{:#}", survey.json()))?,
        false => print(&survey.lines().join("\n"))?,
    }
    if must_finish && !is_done { Err(stuck(&survey, limit)) } else { Ok(ExitCode::SUCCESS) }
}

fn open(pid: u32) -> Result<Membership, Error> {
    Membership::of_process(pid).or_else(|error| {
        Program::find(pid)?;
        Err(match error.kind() {
            ErrorKind::PermissionDenied => Error::new(
                format!("cannot see the servers of process {pid}: permission denied"),
                "run this as the user who started the job, or as root",
            ),
            _ => Error::new(
                format!("process {pid} has no list of servers"),
                "start the job with at least one --server, and this release of farmem",
            ),
        })
    })
}

/// The job may have had no name until now, or its resolver may have been killed.
fn ensure_resolver(pid: u32) {
    if let Some(resolver) = Membership::of_process(pid).ok().and_then(Membership::into_resolver) {
        // SAFETY: this process has one thread, and the resolver uses only what is kept.
        if let Err(error) = unsafe { detached::start(&resolver.descriptors(), |_| resolver.run()) }
        {
            let cause = format!("cannot start the process that looks up the job's names: {error}");
            farmem_launch::warn(&Error::new(cause, "raise the limit on processes"));
        }
    }
}

fn take_survey(membership: &Membership, generation: u64) -> Survey {
    let (list, programs) = (membership.list(), Program::with_maps(membership.followers()));
    let mut survey = Survey::of(&programs, generation);
    if programs.iter().all(|program| program.status.is_none()) {
        let unused = |url: &String| Row { url: shown(url), state: State::Unused, slabs: 0 };
        survey.rows = list.servers.iter().map(unused).collect();
    }
    Survey { replicas: list.replicas, ..survey }
}

fn stuck(survey: &Survey, limit: Duration) -> Error {
    let cause = format!("no progress for {} s: {}", limit.as_secs(), survey.verdict());
    let fix = match survey.silent[..] {
        [] => "add a server that has room, with `farmem servers PID add URL`",
        _ => "continue that process if it is stopped; it moves its pages then",
    };
    Error::new(cause, fix)
}
