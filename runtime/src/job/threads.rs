//! The job's two threads in this process.
//!
//! `farmem-job` runs the member's [`Agent`], with a table of descriptors of its own, because it opens
//! files all the time. `farmem-standby` only sleeps, in the program's table, until the job asks a
//! process that has no pager to start one.

use super::{JOB, statistics_file};
use crate::address_space;
use crate::host::{owner, private_table, setup, threads};
use farmem_job::{Agent, Member};
use farmem_sys::{futex, registry, report, thread};
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

/// How often a process without a pager is checked for having only these threads left.
const ALONE_PERIOD: Duration = Duration::from_millis(200);

pub(super) static START_PAGER: OnceLock<fn()> = OnceLock::new();
static HAS_AGENT: AtomicBool = AtomicBool::new(false);
static HAS_STANDBY: AtomicBool = AtomicBool::new(false);
static MUST_START: AtomicU32 = AtomicU32::new(0);

/// Starts a thread unless it `is_started`, and says whether it now is.
fn ensure(
    is_started: &AtomicBool,
    name: &'static std::ffi::CStr,
    life: impl FnOnce() + Send + 'static,
) -> bool {
    if !is_started.load(SeqCst) && owner::is_current() && !registry::is_forbidden() {
        let spawned =
            setup::current().is_some_and(|setup| threads::spawn(setup, name, life).is_ok());
        is_started.store(spawned, SeqCst);
    }
    is_started.load(SeqCst)
}

pub(super) fn start_agent(member: &'static Member) -> bool {
    ensure(&HAS_AGENT, c"farmem-job", move || run_agent(member))
}

pub(super) fn stand_by(member: &'static Member) {
    if !HAS_STANDBY.load(SeqCst) {
        member.set_standby(
            start_agent(member) && ensure(&HAS_STANDBY, c"farmem-standby", run_standby),
        );
    }
}

/// Ends all of farmem's threads. `release` drops the address space's lock.
pub(crate) fn stop_threads(release: impl FnOnce()) {
    registry::stop_all(|| {
        release();
        super::member().map(Member::wake_agent);
    });
    forget_threads();
}

/// Notes that the threads are gone: after they were stopped, or in a forked child.
pub(super) fn forget_threads() {
    HAS_AGENT.store(false, SeqCst);
    HAS_STANDBY.store(false, SeqCst);
    MUST_START.store(0, SeqCst);
}

fn run_agent(member: &'static Member) {
    let Some(job) = JOB.get() else { return };
    let memfd = job.descriptor().as_raw_fd();
    private_table::enter_with(|from| (from <= memfd).then_some(memfd));
    thread::shorten_time_slice();
    let (mut agent, mut checked) = (Agent::new(member, memfd), Instant::now());
    while !registry::must_stop() {
        let orders = agent.step();
        if orders.review
            && let space = address_space::read()
            && let Some(paging) = space.paging()
        {
            paging.pager.config.budget.report(&paging.pager.usage());
            paging.nudge();
        }
        orders.warning.iter().for_each(report::warn);
        if orders.start_pager && MUST_START.swap(1, SeqCst) == 0 {
            futex::wake(&MUST_START);
        }
        if orders.has_measured {
            statistics_file().inspect(|file| job.overview().publish(file));
        }
        if !member.is_paging() && checked.elapsed() > ALONE_PERIOD {
            checked = Instant::now();
            registry::exit_if_alone();
        }
    }
    registry::exit_thread()
}

fn run_standby() {
    while MUST_START.load(SeqCst) == 0 {
        futex::wait(&MUST_START, 0, None);
    }
    START_PAGER.get().inspect(|start| start());
    // The registry counts this thread for as long as the others live.
    loop {
        futex::wait(&MUST_START, 1, None);
    }
}
