//! Which threads are the pager's, and ending them for a call that the kernel refuses to a process
//! with threads.

use crate::{call, seccomp, thread};
use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};
use std::time::Duration;

const WAKE_PERIOD: Duration = Duration::from_micros(200);
/// Fields of `/proc/PID/stat`.
const STATE_FIELD: usize = 3;
const THREADS_FIELD: usize = 20;
const STATUS_FIELD: usize = 52;

/// One of the pager's threads, in a list that is never freed.
struct Member {
    id: i32,
    /// The last futex that it slept on.
    futex: AtomicUsize,
    next: AtomicPtr<Member>,
}

static FIRST: AtomicPtr<Member> = AtomicPtr::new(std::ptr::null_mut());
static STARTED: AtomicUsize = AtomicUsize::new(0);
static RETIRED: AtomicUsize = AtomicUsize::new(0);
static GENERATION: AtomicUsize = AtomicUsize::new(1);
static STOPPING: AtomicBool = AtomicBool::new(false);
static FORBIDDEN: AtomicBool = AtomicBool::new(false);

thread_local!(static MEMBER: Cell<Option<&'static Member>> = const { Cell::new(None) });

fn members() -> impl Iterator<Item = &'static Member> {
    // SAFETY: a link is null or points to a member, and none is ever freed.
    let follow = |link: &AtomicPtr<Member>| unsafe { link.load(SeqCst).as_ref() };
    std::iter::successors(follow(&FIRST), move |member| follow(&member.next))
}

/// Whether this process can start no pager.
pub fn is_forbidden() -> bool {
    FORBIDDEN.load(SeqCst)
}

/// Notes that this process has a new PID namespace for its children, and can start no thread.
pub fn forbid() {
    FORBIDDEN.store(true, SeqCst);
    // The first child would be the first process of the new namespace, and its end the last.
    seccomp::allow_probes(false);
}

/// Forgets the parent's threads, in a forked child.
pub fn descend() {
    FORBIDDEN.store(false, SeqCst);
    seccomp::allow_probes(true);
    seccomp::descend();
    clear();
}

/// Changes whenever all of the pager's threads are gone. Never zero.
pub(crate) fn generation() -> usize {
    GENERATION.load(SeqCst)
}

fn clear() {
    GENERATION.fetch_add(1, SeqCst);
    STARTED.store(0, SeqCst);
    RETIRED.store(0, SeqCst);
    FIRST.store(std::ptr::null_mut(), SeqCst);
}

/// Counts a thread that has been started, and will [`register`].
pub fn count_started() {
    STARTED.fetch_add(1, SeqCst);
}

/// Enters the calling thread as one of the pager's.
pub fn register() {
    let (futex, next) = Default::default();
    let member = &*Box::leak(Box::new(Member { id: thread::current_id(), futex, next }));
    let _ = FIRST.fetch_update(SeqCst, SeqCst, |first| {
        member.next.store(first, SeqCst);
        Some(std::ptr::from_ref(member).cast_mut())
    });
    MEMBER.set(Some(member));
}

/// Ends the process if the program's last thread has left by the bare system call, unseen by glibc.
pub fn exit_if_alone() {
    let Ok(stat) = std::fs::read("/proc/self/stat") else { return };
    // The main thread stays, as a zombie, while any other does.
    if thread::stat_field(&stat, STATE_FIELD) == Some('Z')
        && thread::stat_field(&stat, THREADS_FIELD)
            == Some(STARTED.load(SeqCst) - RETIRED.load(SeqCst) + 1)
    {
        let status = thread::stat_field(&stat, STATUS_FIELD).unwrap_or(0);
        // SAFETY: nothing is left that could mind.
        unsafe { libc::_exit(libc::WEXITSTATUS(status)) }
    }
}

/// Whether the caller is one of the pager's threads, and must call [`exit_thread`].
#[inline]
pub fn must_stop() -> bool {
    STOPPING.load(SeqCst) && MEMBER.get().is_some()
}

/// Ends one of the pager's threads, which holds no lock.
#[cold]
pub fn exit_thread() -> ! {
    loop {
        // SAFETY: the thread owns nothing that is used again. glibc skips a record without an id.
        let _ = unsafe { call(libc::SYS_exit, [0]) };
    }
}

/// Ends one of the pager's threads, which holds no lock, while the others go on.
pub fn retire() -> ! {
    RETIRED.fetch_add(1, SeqCst);
    exit_thread()
}

/// Lets [`stop_all`] wake a thread that is about to sleep on `futex`.
pub(crate) fn before_sleep(futex: &AtomicU32) {
    if must_stop() {
        exit_thread();
    }
    if let Some(member) = MEMBER.get() {
        member.futex.store(futex.as_ptr() as usize, SeqCst);
    }
}

/// Ends the pager's threads. `release` drops the address space's lock, at which they wait.
pub fn stop_all(release: impl FnOnce()) {
    STOPPING.store(true, SeqCst);
    release();
    // A thread that has been started may have yet to register, and may start another.
    while members().count() != STARTED.load(SeqCst)
        || members().any(|member| thread::is_alive(member.id))
    {
        members().for_each(|member| thread::wake_address(member.futex.load(SeqCst), i32::MAX));
        std::thread::sleep(WAKE_PERIOD);
    }
    clear();
    STOPPING.store(false, SeqCst);
}
