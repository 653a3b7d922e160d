//! This process as a part of a job that shares one limit.
//!
//! The membership changes only under the address space's write lock, and every caller is shielded.

mod budget;
pub(crate) mod fork;
mod threads;

pub(crate) use budget::JobBudget;
pub(crate) use threads::stop_threads;

use crate::address_space;
use crate::host::{owner, setup};
use farmem_job::{Job, Member};
use farmem_pager::Pager;
use farmem_settings::stats::{Figure, StatsFile};
use farmem_settings::var;
use farmem_sys::descriptors::Sheltered;
use farmem_sys::report;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

static JOB: OnceLock<Job> = OnceLock::new();
static MEMBER: AtomicPtr<Member> = AtomicPtr::new(std::ptr::null_mut());

/// Finds the job as the library loads, or begins one, and waits until it has room for a process.
/// `start_pager` is called, on a thread of its own, if the job asks for that.
pub(crate) fn attach(start_pager: fn()) {
    if threads::START_PAGER.set(start_pager).is_err() {
        return;
    }
    count(Figure::ProgramsManaged);
    let limit = setup::current().and_then(|setup| setup.job_settings.limit);
    let number = std::env::var(var::JOB).ok().and_then(|number| number.parse().ok());
    let inherited = number.and_then(Job::inherit);
    let job = match inherited.filter(|job| limit.is_none() || !job.is_left_by_caller()) {
        Some(job) => job,
        None if limit.is_none() => return,
        None => Job::create(limit).unwrap_or_else(|errno| {
            report::kernel_refused("make the memory that the job's processes share", errno)
        }),
    };
    let own_number = job.descriptor().as_raw_fd();
    if number != Some(own_number) {
        // SAFETY: this runs before `main`, when no other thread reads the environment.
        unsafe { std::env::set_var(var::JOB, own_number.to_string()) };
    }
    job.count_managed();
    JOB.get_or_init(|| job).admit();
}

/// The job's descriptor, which every child needs.
pub(crate) fn descriptor() -> Option<&'static Sheltered> {
    JOB.get().map(Job::descriptor)
}

/// The job's limit now.
pub(crate) fn limit_bytes() -> Option<u64> {
    Some(JOB.get()?.limit()?.0)
}

fn member() -> Option<&'static Member> {
    // SAFETY: `set_member` leaked it. Acquire: pairs with the Release there.
    unsafe { MEMBER.load(Acquire).as_ref() }
}

fn set_member(member: Option<Member>) {
    MEMBER.store(member.map_or(std::ptr::null_mut(), |it| Box::into_raw(Box::new(it))), Release);
}

/// The membership, which is taken now if need be.
fn join() -> Option<&'static Member> {
    // A `vfork` child would leave its parent with a slot under the wrong process id.
    if member().is_none() && owner::is_current() {
        set_member(Member::join(JOB.get()?));
    }
    member()
}

fn count(figure: Figure) {
    statistics_file().inspect(|file| file.add_figure(figure, 1));
}

fn statistics_file() -> Option<&'static StatsFile> {
    setup::current()?.statistics_file.as_ref()
}

/// Whether the job has room for this process to touch `mapped_bytes` without a pager.
pub(crate) fn claim(mapped_bytes: u64) -> bool {
    if JOB.get().is_none() || !Member::is_needed(mapped_bytes) {
        return true;
    }
    let Some(member) = join() else { return false };
    let has_room = member.claim(mapped_bytes);
    if has_room && member.needs_standby() {
        threads::stand_by(member);
    }
    has_room
}

/// Charges the job for `mapped_bytes` all the same, because this process can have no pager.
pub(crate) fn overdraw(mapped_bytes: u64) {
    if let Some(member) = member() {
        member.set_standby(false);
        member.overdraw(mapped_bytes);
    }
}

/// Waits for the room that a new pager needs.
pub(crate) fn make_room_for_pager() {
    join().map(Member::make_room_for_pager);
}

/// Tells the job that a pager is starting: the process's first, or one in place of another.
pub(crate) fn start_paging() {
    if !member().is_some_and(Member::is_paging) {
        count(Figure::PagersStarted);
        member().map(Member::start_paging);
    }
    member().map(threads::start_agent);
}

/// Whether, under a limit, another process lives that may share pages with this one since a fork.
pub(crate) fn has_relatives() -> bool {
    limit_bytes().is_some() && member().is_some_and(|member| !member.is_alone())
}

/// Tells the job that `pager` has shared pages, of which it had `held_bytes` in its allowance.
pub(crate) fn note_shared(pager: &Pager, held_bytes: usize) {
    member().inspect(|member| member.note_shared(held_bytes as u64));
    pager.config.budget.report(&pager.usage());
}

/// Starts the threads again that a process without a pager needs, after they were stopped.
pub(crate) fn resume() {
    member()
        .filter(|it| !it.is_paging() && it.needs_standby())
        .into_iter()
        .for_each(threads::stand_by);
}

/// Gives the job back its credit, because this process stays local from now on.
pub(crate) fn retire() {
    member().map(Member::retire);
    set_member(None);
}

/// Notes a program that is about to be executed, and that farmem cannot reach.
pub fn expect_out_of_reach() {
    count(Figure::ProgramsOutOfReach);
    JOB.get().map(Job::expect_out_of_reach);
}

/// Notes how much of the shared memory that this process has made stays in RAM, and gives the figure
/// for the whole job.
pub(crate) fn claim_shmem(bytes: u64) -> u64 {
    let member = member().or_else(|| {
        let _space = address_space::write();
        join()
    });
    member.map_or(bytes, |member| member.claim_shmem(bytes))
}

/// Notes that the job has shared memory in a file, so that the page cache needs room.
pub(crate) fn note_spilled_shmem() {
    JOB.get().map(Job::note_spilled_shmem);
}
