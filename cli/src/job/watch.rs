//! Processes of farmem's own that watch a job. The job depends on none of them.

use super::{metrics, words};
use farmem_job::{Agent, Job, Member};
use farmem_launch::{Error, child, detached};
use farmem_settings::stats::StatsFile;
use std::io::{self, Write};
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

const KILL_POLL_MS: i32 = 500;
const END_POLL: Duration = Duration::from_millis(100);

fn say(message: &str) {
    _ = io::stderr().write_all(format!("farmem: {message}\n").as_bytes());
}

/// Does a member's background work until `has_ended`.
fn tend(member: &Member, job: &Job, statistics: Option<&StatsFile>, has_ended: impl Fn() -> bool) {
    let mut agent = Agent::new(member, job.descriptor().as_raw_fd());
    while !has_ended() {
        let orders = agent.step();
        orders.warning.as_deref().into_iter().for_each(say);
        statistics
            .filter(|_| orders.has_measured)
            .into_iter()
            .for_each(|it| job.overview().publish(it));
    }
}

/// Tends the job on another thread, for as long as `wait` takes.
fn tend_during<T>(
    job: &'static Job,
    statistics: Option<&StatsFile>,
    wait: impl FnOnce() -> T,
) -> T {
    let (member, has_ended) = (Member::join(job), AtomicBool::new(false));
    thread::scope(|scope| {
        if let Some(member) = &member {
            let work = || tend(member, job, statistics, || has_ended.load(Relaxed));
            _ = thread::Builder::new().spawn_scoped(scope, work);
        }
        let outcome = wait();
        has_ended.store(true, Relaxed);
        member.as_ref().map(Member::wake_agent);
        job.explain_kills().as_deref().into_iter().for_each(say);
        outcome
    })
}

/// Runs `command` as a child, prints the summary once it has ended, and ends as it did.
pub(super) fn supervise(
    job: &'static Job,
    command: Command,
    statistics: Option<StatsFile>,
) -> ExitCode {
    let program = command.get_program().to_owned();
    let wait = |child| tend_during(job, statistics.as_ref(), || child::wait(child));
    let status = match child::start(command).and_then(wait) {
        Ok(status) => status,
        Err(error) => return farmem_launch::fail_to_start(&program, &error),
    };
    job.measure();
    // SAFETY: `usage` is plain data that the call fills in.
    let largest_kib = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage.ru_maxrss.unsigned_abs()
    };
    let overview = job.overview();
    // That figure includes mapped files, so it serves only where the rounds were too rare.
    if overview.peak_far.total() == 0 {
        job.note_peak((largest_kib << 10).min(overview.limit.map_or(u64::MAX, |(bytes, _)| bytes)));
    }
    let overview = job.overview();
    statistics.iter().for_each(|file| overview.publish(file));
    say(&words::summary(&overview));
    child::end_like(status)
}

/// Starts a process that serves metrics until the whole job has ended, and tends the job until its
/// first process has.
pub(super) fn detach(
    job: &'static Job,
    listener: Option<TcpListener>,
    tends: bool,
    statistics: Option<&StatsFile>,
) -> Result<(), Error> {
    let kept = [
        Some(job.descriptor().as_raw_fd()),
        listener.as_ref().map(AsRawFd::as_raw_fd),
        tends.then_some(libc::STDERR_FILENO),
    ];
    let work = |leader: std::os::fd::BorrowedFd<'_>| {
        // What we inherited would keep the job from ever seeming to have ended.
        let Some(own) = Job::of_process(std::process::id()) else { return };
        let own = &*Box::leak(Box::new(own));
        // SAFETY: this process never uses `job` again, and ends without dropping it.
        drop(unsafe { std::ptr::read(job) });
        let serves = listener.map(|listener| metrics::serve(listener, own)).is_some();
        if tends {
            tend_during(own, statistics, || {
                while !detached::has_ended(leader, KILL_POLL_MS) {
                    own.explain_kills().as_deref().into_iter().for_each(say);
                }
            });
            // SAFETY: nothing is printed from here on.
            unsafe { libc::close(libc::STDERR_FILENO) };
        }
        detached::has_ended(leader, -1);
        while serves && !own.has_ended() {
            thread::sleep(END_POLL);
        }
    };
    // SAFETY: no thread has been started, and `work` uses only what is kept.
    unsafe { detached::start(&kept.into_iter().flatten().collect::<Vec<_>>(), work) }.map_err(
        |error| {
            Error::new(
                format!("cannot start the job's watcher: {error}"),
                "raise the limit on processes",
            )
        },
    )
}
