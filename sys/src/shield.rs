//! Running the runtime's code on a thread of the program.
//!
//! Whoever holds one of the runtime's locks must not fault on a far page, since serving the fault
//! takes the same locks. So inside the shield signals are blocked, allocations come from the local
//! heap, and the thread runs on a stack of ours: its own may be on the heap, or tiny.

use crate::{Extent, PAGE_BYTES, memory, report, seccomp};
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const STACK_BYTES: usize = 512 << 10;
const PTHREAD_CANCEL_DISABLE: i32 = 1;

/// Stacks that are not in use; zero is none.
static SPARE_STACKS: [AtomicUsize; 32] = [const { AtomicUsize::new(0) }; 32];

thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });

unsafe extern "C" {
    fn pthread_setcancelstate(state: i32, before: *mut i32) -> i32;
}

/// Whether this thread is running the runtime's code.
#[inline]
pub fn is_inside() -> bool {
    INSIDE.get()
}

/// Under a filter that forbids it no page is far, and so there is no need.
fn may_mask_signals() -> bool {
    seccomp::permits(libc::SYS_rt_sigprocmask, [libc::SIG_SETMASK as usize, 1, 1, 8])
}

/// What entering the runtime changed, to be put back.
pub struct Entered {
    signals: libc::sigset_t,
    cancel_state: i32,
    errno: i32,
}

impl Entered {
    /// Raises the shield, but for the change of stack. The thread must not be inside already.
    #[expect(clippy::new_without_default, reason = "it changes the thread's state")]
    pub fn new() -> Self {
        let (mut all, mut signals, mut cancel_state) =
            (MaybeUninit::uninit(), MaybeUninit::zeroed(), 0);
        // SAFETY: each pointer is valid for what is written through it. glibc leaves its own two
        // signals unblocked, which `setuid` needs to reach every thread.
        unsafe {
            let errno = *libc::__errno_location();
            libc::sigfillset(all.as_mut_ptr());
            if may_mask_signals() {
                libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), signals.as_mut_ptr());
            }
            pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &raw mut cancel_state);
            INSIDE.set(true);
            Self { signals: signals.assume_init(), cancel_state, errno }
        }
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        INSIDE.set(false);
        // SAFETY: these put back what `new` read.
        unsafe {
            pthread_setcancelstate(self.cancel_state, std::ptr::null_mut());
            if may_mask_signals() {
                libc::pthread_sigmask(
                    libc::SIG_SETMASK,
                    &raw const self.signals,
                    std::ptr::null_mut(),
                );
            }
            *libc::__errno_location() = self.errno;
        }
    }
}

/// Runs `work` inside the shield. It must own what it uses, and borrow nothing from the caller's
/// stack that it touches under a lock.
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    if is_inside() {
        return work();
    }
    let _entered = Entered::new();
    on_own_stack(work)
}

/// Runs `work` on one of our stacks. The caller has [`Entered`].
pub fn on_own_stack<T>(work: impl FnOnce() -> T) -> T {
    if seccomp::stays_local() {
        return work();
    }
    // Acquire: pairs with the Release below, by the stack's last user.
    let spare = SPARE_STACKS.iter().map(|spare| spare.swap(0, Acquire)).find(|&stack| stack != 0);
    let stack = spare.unwrap_or_else(|| map_stack(STACK_BYTES));
    // `black_box` makes the copy of `work` on our stack real, and its result too.
    let copied = move || std::hint::black_box(std::hint::black_box(work)());
    // SAFETY: the stack is aligned and ours alone, and nothing unwinds out of the runtime.
    let outcome = unsafe { psm::on_stack(stack as *mut u8, STACK_BYTES, copied) };
    if !SPARE_STACKS.iter().any(|spare| spare.compare_exchange(0, stack, Release, Relaxed).is_ok())
    {
        // SAFETY: the stack is no longer in use.
        let _ = unsafe { memory::munmap(Extent { start: stack, bytes: STACK_BYTES }) };
    }
    outcome
}

/// Maps a stack whose lowest page is a guard.
pub fn map_stack(bytes: usize) -> usize {
    let start = memory::map_anonymous(bytes).unwrap_or_else(|errno| report::out_of_memory(errno));
    // SAFETY: the page is ours, and unused.
    let _ = unsafe { memory::mprotect(Extent { start, bytes: PAGE_BYTES }, libc::PROT_NONE) };
    start
}
