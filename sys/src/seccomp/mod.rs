//! Living under seccomp filters.
//!
//! [`crate::call`] asks here before each call, and does not make one that a filter would punish.
//! farmem learns what the filters do in two ways. It keeps a copy of each that the program installs,
//! and runs the copy (`seen`). For any other, it has a child try the call (`probe`).
//!
//! A process that lacks a call which the pager cannot do without *stays local*: it has no pager, and
//! its wrappers pass each call straight on. No filter is ever weakened or bypassed.

mod bpf;
mod calls;
mod marker;
mod probe;
mod seen;

use crate::raw::{Errno, Result, forward, padded};
pub use calls::{CALLS, Call, Need, Verdict};
use calls::{OPTIONAL, slot};
use libc::c_long;
pub use seen::Filter;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::time::{Duration, Instant};

/// The program of the filter that tells executed programs to stay local.
pub const MARKER: &[libc::sock_filter] = &marker::PROGRAM;
/// How long a new filter waits for calls that were judged before it was known.
const DRAIN_LIMIT: Duration = Duration::from_secs(1);

/// The states of the process, which only ever rise. From `WARY` on, every call is judged.
const UNEXAMINED: u8 = 0;
const ROUTINE: u8 = 1;
const WARY: u8 = 2;
const MARKED: u8 = 3;

static STATE: AtomicU8 = AtomicU8::new(UNEXAMINED);
static STAYS_LOCAL: AtomicBool = AtomicBool::new(false);
/// The optional calls that are between their verdict and their return.
static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

#[inline]
fn state() -> u8 {
    if STATE.load(Relaxed) == UNEXAMINED {
        STATE.fetch_max(if marker::is_present() { MARKED } else { ROUTINE }, SeqCst);
    }
    STATE.load(SeqCst)
}

/// Whether a call can be made with no more thought. It costs two loads.
#[inline]
pub(crate) fn is_routine(number: c_long) -> bool {
    STATE.load(Relaxed) == ROUTINE && OPTIONAL[slot(number)].is_none()
}

/// # Safety
/// Whatever that system call requires.
#[inline(never)]
pub(crate) unsafe fn guarded(number: c_long, args: [usize; 6]) -> Result {
    let is_counted = OPTIONAL[slot(number)].is_some() && number != libc::SYS_epoll_pwait2;
    if is_counted {
        UNDER_WAY.fetch_add(1, SeqCst);
    }
    let result = match verdict(number, &args) {
        // SAFETY: passed on to the caller.
        Verdict::Allowed => unsafe { forward(number, args) },
        // A filter's choice of error number must not be taken for the kernel's word.
        Verdict::Fails(_) | Verdict::Punished => Err(Errno(libc::EPERM)),
    };
    if is_counted {
        UNDER_WAY.fetch_sub(1, SeqCst);
    }
    result
}

fn verdict(number: c_long, args: &[usize; 6]) -> Verdict {
    use libc::{SYS_close, SYS_futex, SYS_mmap, SYS_mprotect, SYS_munmap, SYS_write};
    let basic = [SYS_mmap, SYS_mprotect, SYS_munmap, SYS_close, SYS_write, SYS_futex];
    match (state(), seen::verdict(number, args), OPTIONAL[slot(number)]) {
        (MARKED, ..) if !basic.contains(&number) => Verdict::Punished,
        (_, Verdict::Allowed, Some(place)) => probe::verdict(place.into()),
        (_, Verdict::Allowed, None) if stays_local() && probe::is_known_to_kill(number) => {
            Verdict::Punished
        }
        (_, verdict, _) => verdict,
    }
}

/// Whether [`crate::call`] would make this call. Ask before a library makes one that is optional.
#[inline]
pub fn permits<const N: usize>(number: c_long, args: [usize; N]) -> bool {
    is_routine(number) || verdict(number, &padded(args)) == Verdict::Allowed
}

/// Whether libc may look at files, their owners and their file systems on farmem's behalf.
pub fn permits_inspecting_files() -> bool {
    let is_harmless =
        |&number| seen::verdict(number, &[usize::MAX, 1, 0, 0, 0, 0]) != Verdict::Punished;
    state() != MARKED && calls::INSPECTING.iter().all(is_harmless)
}

/// Whether this process must do without a pager, and without any call that the program did not make.
#[inline]
pub fn stays_local() -> bool {
    STAYS_LOCAL.load(Relaxed) || state() == MARKED
}

/// Makes [`stays_local`] true for good, here and in forks. No page may be far.
pub fn stay_local() {
    STAYS_LOCAL.store(true, SeqCst);
    state();
    STATE.fetch_max(WARY, SeqCst);
}

/// What a pager would do, as far as that decides which calls it needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Uses {
    /// It reaches servers.
    pub network: bool,
    /// It keeps pages in files.
    pub files: bool,
    /// It has no `/dev/userfaultfd`, and so needs the system call.
    pub userfaultfd_call: bool,
}

/// What the filters do with each of [`CALLS`] that is `wanted`, with `coming` added to them.
pub fn survey(
    coming: Option<&Filter>,
    wanted: impl Fn(&Call) -> bool,
) -> Vec<(&'static Call, Verdict)> {
    let is_marked = state() == MARKED;
    if !is_marked {
        probe::try_all(&wanted);
    }
    let judge = |(place, call): (usize, &'static Call)| {
        let new = coming.map_or(Verdict::Allowed, |filter| filter.verdict(call.number, &call.args));
        let unseen = if is_marked { Verdict::Punished } else { probe::verdict(place) };
        (call, new.max(unseen).max(seen::verdict(call.number, &call.args)))
    };
    CALLS.iter().enumerate().filter(|(_, call)| wanted(call)).map(judge).collect()
}

/// The names of the calls that a pager needs and the filters forbid, with `coming` added to them.
pub fn lacking(uses: Uses, coming: Option<&Filter>) -> Vec<&'static str> {
    if state() != MARKED {
        probe::recount();
    }
    let wanted = |call: &Call| match call.need {
        Need::Always | Need::MayFail => true,
        Need::Network => uses.network,
        Need::Files => uses.files,
        Need::AsynchronousFiles => uses.files && permits(libc::SYS_io_setup, [1, 1]),
        Need::Optional => uses.userfaultfd_call && call.number == libc::SYS_userfaultfd,
    };
    let is_lacking = |&(call, verdict): &(&Call, Verdict)| match verdict {
        Verdict::Allowed => false,
        // glibc turns to `clone` after this error alone.
        Verdict::Fails(errno) if call.number == libc::SYS_clone3 => errno != libc::ENOSYS,
        Verdict::Fails(_) => call.need != Need::MayFail,
        Verdict::Punished => true,
    };
    let mut names: Vec<_> =
        survey(coming, wanted).into_iter().filter(is_lacking).map(|(call, _)| call.name).collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// Whether the filters allow every use of a call that the pager always needs.
pub fn allows_each_use(number: c_long) -> bool {
    survey(None, |call| call.number == number && call.need == Need::Always)
        .iter()
        .all(|&(_, it)| it == Verdict::Allowed)
}

/// Whether any filter applies to this process.
pub fn is_filtered() -> bool {
    state() == MARKED || seen::count() > 0 || probe::has_filters()
}

/// Whether a program that is executed under `filter` must be given the [`MARKER`].
pub fn needs_marker(filter: &Filter, lacks_calls: bool) -> bool {
    let punishes = |number, first| filter.verdict(number, &padded([first])) == Verdict::Punished;
    let allows = |number| filter.verdict(number, &[1; 6]) == Verdict::Allowed;
    let punishes_probes = punishes(libc::SYS_clone, probe::CHILD) || punishes(libc::SYS_wait4, 1);
    (allows(libc::SYS_execve) || allows(libc::SYS_execveat))
        && (lacks_calls || punishes_probes)
        && state() != MARKED
        && !marker::is_present()
}

/// Respects `filter` from now on. Once this returns, it may be installed in every thread.
pub fn respect(filter: Filter) -> &'static Filter {
    // Counted now, while the list holds only filters that the kernel has too.
    let _ = is_filtered();
    let filter = seen::add(filter);
    STATE.fetch_max(WARY, SeqCst);
    let began = Instant::now();
    while UNDER_WAY.load(SeqCst) > 0 && began.elapsed() < DRAIN_LIMIT {
        std::thread::yield_now();
    }
    filter
}

pub(crate) fn allow_probes(allowed: bool) {
    probe::MAY_PROBE.store(allowed, SeqCst);
}

/// Forgets the calls of the parent's other threads, in a forked child.
pub(crate) fn descend() {
    UNDER_WAY.store(0, SeqCst);
}
