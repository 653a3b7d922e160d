//! A whole job, as `farmem run` starts it and the other commands show it.

pub(crate) mod advice;
mod metrics;
mod watch;
pub(crate) mod words;

use farmem_job::Job;
use farmem_launch::{Error, JobFlags, Launch};
use farmem_settings::stats::{Figure, StatsFile};
use farmem_settings::var;
use std::env;
use std::os::fd::AsRawFd;
use std::process::{Command, ExitCode};

/// How to show what a job is doing.
#[derive(clap::Args)]
pub(crate) struct ReportFlags {
    /// End with a few lines on how the job used memory. farmem then stays, as the program's parent
    /// [env: FARMEM_SUMMARY]
    #[arg(long)]
    summary: bool,

    /// Serve the job's figures to Prometheus, at /metrics [env: FARMEM_METRICS]
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
}

/// Starts `command` as the first process of a job, or as part of the job that we are in.
pub(crate) fn run(
    launch: &Launch,
    job_flags: &JobFlags,
    flags: &ReportFlags,
    mut command: Command,
) -> Result<ExitCode, Error> {
    let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
    let asked = variable(var::SUMMARY).map(|text| farmem_settings::parse_switch(&text));
    let asked = asked.transpose().map_err(|error| error.in_setting(var::SUMMARY))?;
    let has_summary = flags.summary || asked == Some(true);
    let address = flags.metrics.clone().or_else(|| variable(var::METRICS));
    let listener = address.as_deref().map(metrics::listen).transpose()?;
    command.env_remove(var::SUMMARY).env_remove(var::METRICS);

    advice::warnings(&launch.settings, &launch.job_settings)
        .iter()
        .for_each(|it| farmem_launch::warn(it));
    let statistics = launch.settings.stats.as_deref().and_then(|path| StatsFile::open(path).ok());
    let is_out_of_reach = !Launch::reaches(command.get_program());
    if let Some(file) = statistics.as_ref().filter(|_| is_out_of_reach) {
        file.add_figure(Figure::ProgramsOutOfReach, 1);
    }

    let outer = variable(var::JOB).and_then(|number| Job::inherit(number.parse().ok()?));
    let is_watched = has_summary || listener.is_some();
    if !is_watched
        && job_flags.limit.is_none()
        && (outer.is_some() || launch.job_settings.limit.is_none())
    {
        return Ok(farmem_launch::exec(command));
    }
    if let Some(outer) = &outer {
        // SAFETY: the call takes no pointer.
        unsafe { libc::fcntl(outer.descriptor().as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) };
    }
    let job = &*Box::leak(Box::new(Job::create(launch.job_settings.limit).map_err(cannot_create)?));
    command.env(var::JOB, job.descriptor().as_raw_fd().to_string());
    if is_out_of_reach {
        job.expect_out_of_reach();
    }
    statistics.iter().for_each(|file| job.overview().publish(file));

    // Small processes have no thread of farmem's, and could fill a tmpfs with nobody to say so.
    let needs_agent = !has_summary && job.has_fixed_limit();
    if needs_agent || listener.is_some() {
        watch::detach(job, listener, needs_agent, statistics.as_ref())?;
    }
    Ok(if has_summary {
        watch::supervise(job, command, statistics)
    } else {
        farmem_launch::exec(command)
    })
}

fn cannot_create(cause: impl std::fmt::Display) -> Error {
    Error::new(
        format!("cannot make the memory that the job's processes share: {cause}"),
        "allow memfd_create and files of 3 MiB (ulimit -f), or give each process a budget with --local",
    )
}
