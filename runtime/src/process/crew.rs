//! Which threads are the pager's, and ending them for a call that the kernel refuses to a process
//! with threads.

use super::threads;
use farmem_uffd::sys::{self, int};
use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};
use std::time::Duration;

const WAKE_PERIOD: Duration = Duration::from_micros(200);
/// Fields of `/proc/PID/stat`.
const STATE_FIELD: usize = 3;
const THREADS_FIELD: usize = 20;
const STATUS_FIELD: usize = 52;

/// One of the pager's threads: its id or zero, and the last futex that it slept on.
struct Member {
    id: AtomicI32,
    futex: AtomicUsize,
}

static CREW: [Member; 8] =
    [const { Member { id: AtomicI32::new(0), futex: AtomicUsize::new(0) } }; 8];
static HIRED: AtomicUsize = AtomicUsize::new(0);
static DISMISSED: AtomicBool = AtomicBool::new(false);
static FORBIDDEN: AtomicBool = AtomicBool::new(false);

thread_local!(static MEMBER: Cell<Option<&'static Member>> = const { Cell::new(None) });

/// Whether the kernel refuses this process new threads.
pub fn is_forbidden() -> bool {
    FORBIDDEN.load(SeqCst)
}

pub fn forbid() {
    FORBIDDEN.store(true, SeqCst);
}

/// Forgets the parent's threads, in a forked child.
pub fn descend() {
    FORBIDDEN.store(false, SeqCst);
    HIRED.store(0, SeqCst);
    CREW.iter().for_each(|member| member.id.store(0, SeqCst));
}

/// Counts a thread that has been started, and will [`join`].
pub fn hire() {
    assert!(HIRED.fetch_add(1, SeqCst) < CREW.len(), "the pager has too many threads");
}

/// Enters the calling thread as one of the pager's.
pub fn join() {
    let id = threads::current_id();
    MEMBER
        .set(CREW.iter().find(|member| member.id.compare_exchange(0, id, SeqCst, SeqCst).is_ok()));
}

/// Ends the process if the program's last thread has left by the bare system call, unseen by glibc.
pub fn exit_if_alone() {
    let Ok(stat) = std::fs::read("/proc/self/stat") else { return };
    // The main thread stays, as a zombie, while any other does.
    if threads::stat_field(&stat, STATE_FIELD) == Some('Z')
        && threads::stat_field(&stat, THREADS_FIELD) == Some(HIRED.load(SeqCst) + 1)
    {
        let status = threads::stat_field(&stat, STATUS_FIELD).unwrap_or(0);
        // SAFETY: nothing is left that could mind.
        unsafe { libc::_exit(libc::WEXITSTATUS(status)) }
    }
}

/// Whether the caller is one of the pager's threads, and must [`leave`].
#[inline]
pub fn is_dismissed() -> bool {
    DISMISSED.load(SeqCst) && MEMBER.get().is_some()
}

/// Ends one of the pager's threads, which holds no lock.
#[cold]
pub fn leave() -> ! {
    loop {
        // SAFETY: the thread owns nothing that is used again. glibc skips a record without an id.
        let _ = unsafe { sys::call(libc::SYS_exit, [0]) };
    }
}

/// Lets [`dismiss`] wake a thread that is about to sleep on `futex`.
pub fn before_sleep(futex: &AtomicU32) {
    if is_dismissed() {
        leave();
    }
    if let Some(member) = MEMBER.get() {
        member.futex.store(futex.as_ptr() as usize, SeqCst);
    }
}

/// Ends the pager's threads. `release` drops the address space's lock, at which they wait.
pub fn dismiss(release: impl FnOnce()) {
    DISMISSED.store(true, SeqCst);
    release();
    // A thread that has been started may have yet to join.
    while CREW.iter().filter(|member| member.id.load(SeqCst) != 0).count() < HIRED.load(SeqCst) {
        std::thread::sleep(WAKE_PERIOD);
    }
    for member in &CREW {
        let probe = [std::process::id() as usize, int(member.id.swap(0, SeqCst)), 0];
        // SAFETY: signal zero is not delivered.
        while unsafe { sys::call(libc::SYS_tgkill, probe) }.is_ok() {
            threads::wake_address(member.futex.load(SeqCst));
            std::thread::sleep(WAKE_PERIOD);
        }
    }
    HIRED.store(0, SeqCst);
    DISMISSED.store(false, SeqCst);
}
