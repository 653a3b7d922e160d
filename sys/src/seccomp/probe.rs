//! Filters that farmem did not see being installed, such as systemd's or a container's.
//!
//! A process cannot read its filters. So a short-lived child that shares its memory and its filters
//! tries a call, and dies if they punish it. Each call is tried once, and only when it is wanted.

use super::calls::{CALLS, Call, Verdict};
use super::seen;
use crate::arch;
use crate::raw::{Errno, Result, forward, int, padded};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

const STACK_BYTES: usize = 64 << 10;
/// With no signal at its end, the child is invisible to the program's `wait`.
pub const CHILD: usize = int(libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_FILES);

/// What is known of a call. Any other value is the error number with which it fails.
const UNTRIED: i32 = 0;
const ALLOWED: i32 = -1;
const PUNISHED: i32 = -2;
const WANTED: i32 = -3;

type Results = [AtomicI32; CALLS.len()];

static RESULTS: Results = [const { AtomicI32::new(UNTRIED) }; CALLS.len()];
/// How many such filters there are, once they have been counted.
static UNSEEN: AtomicUsize = AtomicUsize::new(usize::MAX);
pub static MAY_PROBE: AtomicBool = AtomicBool::new(true);

/// # Safety
/// Whatever that system call requires.
unsafe fn call<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result {
    match seen::verdict(number, &padded(given)) {
        // SAFETY: passed on to the caller.
        Verdict::Allowed => unsafe { forward(number, given) },
        _ => Err(Errno(libc::EPERM)),
    }
}

/// Whether there is any such filter.
pub fn has_filters() -> bool {
    if UNSEEN.load(SeqCst) == usize::MAX {
        recount();
    }
    UNSEEN.load(SeqCst) > 0
}

/// Notices filters that were installed by an inline system call since the last time.
pub fn recount() {
    // SAFETY: the call takes no pointer.
    let at_least = || unsafe { call(libc::SYS_prctl, [int(libc::PR_GET_SECCOMP)]) } != Ok(0);
    let known = Some(UNSEEN.load(SeqCst)).filter(|&count| count != usize::MAX);
    let counted = count_filters().map(|all| all.saturating_sub(seen::count()));
    let unseen = counted.max(known).unwrap_or_else(|| at_least().into());
    if known != Some(unseen) {
        RESULTS.iter().for_each(|result| result.store(UNTRIED, SeqCst));
        UNSEEN.store(unseen, SeqCst);
    }
}

/// It asks only for what the dynamic loader has needed already.
fn count_filters() -> Option<usize> {
    const FIELD: &[u8] = b"Seccomp_filters:\t";
    let path = c"/proc/thread-self/status".as_ptr() as usize;
    let mut text = [0_u8; 4096];
    // SAFETY: the path is a string, and the buffer has the size that is passed. Reading a descriptor
    // is harmless, and it is closed only if it is that file.
    unsafe {
        let flags = int(libc::O_RDONLY | libc::O_CLOEXEC);
        let fd = call(libc::SYS_openat, [int(libc::AT_FDCWD), path, flags]).ok()?;
        call(libc::SYS_pread64, [fd, text.as_mut_ptr() as usize, text.len()]).ok()?;
        text.starts_with(b"Name:").then(|| call(libc::SYS_close, [fd]))?.ok()?;
    }
    let count = text.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(FIELD))?;
    str::from_utf8(count).ok()?.parse().ok()
}

/// What these filters do with the call at `place` in [`CALLS`].
pub fn verdict(place: usize) -> Verdict {
    if !has_filters() {
        return Verdict::Allowed;
    }
    if RESULTS[place].load(SeqCst) == UNTRIED {
        try_all(|call| call.number == CALLS[place].number);
    }
    match RESULTS[place].load(SeqCst) {
        ALLOWED => Verdict::Allowed,
        errno @ 1.. => Verdict::Fails(errno),
        _ => Verdict::Punished,
    }
}

/// Whether every listed use of a call has been tried, and has killed the child.
pub fn is_known_to_kill(number: libc::c_long) -> bool {
    let mut uses = CALLS.iter().zip(&RESULTS).filter(|(call, _)| call.number == number).peekable();
    uses.peek().is_some() && uses.all(|(_, result)| result.load(SeqCst) == PUNISHED)
}

/// Tries the `wanted` calls that are untried, with as few children as may be.
#[cold]
pub fn try_all(wanted: impl Fn(&Call) -> bool) {
    let results: Results = std::array::from_fn(|place| {
        let is_due = RESULTS[place].load(SeqCst) == UNTRIED && wanted(&CALLS[place]);
        AtomicI32::new(if is_due { WANTED } else { UNTRIED })
    });
    let left = || results.iter().filter(|result| result.load(SeqCst) == WANTED).count();
    let mut before = usize::MAX;
    while has_filters() && (1..before).contains(&left()) {
        before = left();
        let _ = run_child(&results);
    }
    for (known, result) in RESULTS.iter().zip(results.map(AtomicI32::into_inner)) {
        if result != UNTRIED && result != WANTED {
            known.store(result, SeqCst);
        }
    }
}

fn run_child(results: &Results) -> Result<()> {
    let is_allowed = |number, args| seen::verdict(number, &padded(args)) == Verdict::Allowed;
    if !MAY_PROBE.load(SeqCst) || !is_allowed(libc::SYS_clone, [CHILD]) {
        return Err(Errno(libc::EPERM));
    }
    let (protection, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    let (all, mut before, set) = (u64::MAX, 0_u64, int(libc::SIG_SETMASK));
    // SAFETY: the stack is new, and this thread sleeps while the child uses it and the results. With
    // every signal blocked no handler runs in the child, and a trap kills it.
    unsafe {
        let stack = call(libc::SYS_mmap, [0, STACK_BYTES, int(protection), int(flags), int(-1)])?;
        let masks = [set, &raw const all as usize, &raw mut before as usize, 8];
        if call(libc::SYS_rt_sigprocmask, masks).is_ok() {
            let results = std::ptr::from_ref(results) as usize;
            if let Ok(child) =
                arch::clone_and_run(CHILD, stack + STACK_BYTES, child, results).try_into()
            {
                let _ = call(libc::SYS_wait4, [child, 0, int(libc::__WALL)]);
            }
            let _ = forward(libc::SYS_rt_sigprocmask, [set, &raw const before as usize, 0, 8]);
        }
        call(libc::SYS_munmap, [stack, STACK_BYTES]).map(drop)
    }
}

/// # Safety
/// `results` is the address of some [`Results`].
unsafe extern "C" fn child(results: usize) {
    // A limit of one byte stops a core dump even where the kernel pipes them to a program.
    let one_byte = [1_usize; 2];
    // SAFETY: the caller's guarantee. An `rlimit` is two words, and no call in the list has an effect.
    unsafe {
        let _ =
            call(libc::SYS_prlimit64, [0, libc::RLIMIT_CORE as usize, one_byte.as_ptr() as usize]);
        for (tried, result) in CALLS.iter().zip(&*(results as *const Results)) {
            if result.compare_exchange(WANTED, PUNISHED, SeqCst, SeqCst).is_ok() {
                // These cannot be made in vain. Hardly a filter that lets the child live forbids them.
                let is_implied = matches!(
                    tried.number,
                    libc::SYS_clone | libc::SYS_exit | libc::SYS_restart_syscall
                );
                let outcome = if is_implied { Ok(0) } else { call(tried.number, tried.args) };
                result.store(classify(outcome), SeqCst);
            }
        }
    }
}

/// The kernel's own complaints about the arguments show that the call ran.
fn classify(outcome: Result) -> i32 {
    match outcome {
        Ok(_) | Err(Errno(libc::EBADF | libc::EINVAL | libc::EFAULT | libc::ESRCH)) => ALLOWED,
        Err(Errno(errno)) => errno,
    }
}
