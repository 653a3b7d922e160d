//! Calls after which the kernel or libc relies on a page staying where it is.

use crate::next::{self, ThreadMain};
use crate::to_c_int;
use farmem_runtime::{process, space};
use farmem_uffd::sys::{self, int};
use std::ffi::{c_int, c_uint, c_void};

/// Room for a signal's frame with every register set, and for glibc's handler below it.
const SIGNAL_FRAME_BYTES: usize = 32 << 10;

/// A stack that the program supplies also holds the thread's record and thread-local storage, which
/// the runtime reads under its locks and the kernel writes when the thread ends.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut libc::pthread_t,
    attributes: *const libc::pthread_attr_t,
    main: ThreadMain,
    argument: *mut c_void,
) -> c_int {
    let (mut stack, mut bytes) = (std::ptr::null_mut(), 0);
    // SAFETY: the caller's contract.
    unsafe {
        // Without a stack of the program's, glibc reports one that ends at address zero.
        if !attributes.is_null()
            && libc::pthread_attr_getstack(attributes, &raw mut stack, &raw mut bytes) == 0
            && (stack as usize).wrapping_add(bytes) != 0
        {
            space::pin(stack as usize, bytes);
        }
        let (main, argument) =
            farmem_runtime::tape::number_thread(crate::repeatable::take_own_arena, main, argument);
        next::pthread_create()(thread, attributes, main, argument)
    }
}

/// The kernel releases a robust mutex while its owner exits, when it no longer waits for a page.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_mutex_init(
    mutex: *mut libc::pthread_mutex_t,
    attributes: *const libc::pthread_mutexattr_t,
) -> c_int {
    let mut robustness = libc::PTHREAD_MUTEX_STALLED;
    // SAFETY: the caller's contract.
    unsafe {
        if !attributes.is_null() {
            libc::pthread_mutexattr_getrobust(attributes, &raw mut robustness);
        }
        if robustness == libc::PTHREAD_MUTEX_ROBUST {
            space::pin(mutex as usize, size_of::<libc::pthread_mutex_t>());
        }
        next::mutex_init()(mutex, attributes)
    }
}

/// glibc's signal for a change of user is never blocked, so its frame may be written to an alternate
/// stack while the thread holds the runtime's locks.
///
/// # Safety
/// As for the system call.
pub unsafe fn set_alternate_stack(new: usize, old: usize) -> sys::Result {
    let mut before = libc::stack_t { ss_sp: std::ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    let mut after = before;
    let (to_before, to_after) = (&raw mut before as usize, &raw mut after as usize);
    // SAFETY: the caller's contract. The other calls name stacks that the kernel has accepted.
    unsafe {
        sys::forward(libc::SYS_sigaltstack, [0, to_before])?;
        sys::forward(libc::SYS_sigaltstack, [new, old])?;
        sys::forward(libc::SYS_sigaltstack, [0, to_after])?;
        let bytes = after.ss_size.min(SIGNAL_FRAME_BYTES);
        if new == 0 || bytes == 0 {
            return Ok(0);
        }
        // Anchoring takes those locks too, so the new stack is not yet fit for use.
        sys::forward(libc::SYS_sigaltstack, [to_before, 0])?;
        space::anchor((after.ss_sp as usize).wrapping_add(after.ss_size - bytes), bytes);
        sys::forward(libc::SYS_sigaltstack, [to_after, 0])
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaltstack(new: usize, old: usize) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { set_alternate_stack(new, old) })
}

/// A pipe goes on reading the frames that it is given, and does not pin them.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn vmsplice(
    fd: c_int,
    vector: *const libc::iovec,
    count: usize,
    flags: c_uint,
) -> isize {
    process::stop_reusing_frames();
    // SAFETY: the caller's contract.
    unsafe { next::vmsplice()(fd, vector, count, flags) }
}

/// So does a socket that sends without copying.
#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    fd: c_int,
    level: c_int,
    option: c_int,
    value: usize,
    bytes: c_uint,
) -> c_int {
    if (level, option) == (libc::SOL_SOCKET, libc::SO_ZEROCOPY) {
        process::stop_reusing_frames();
    }
    // SAFETY: the caller's contract.
    to_c_int(unsafe {
        sys::forward(
            libc::SYS_setsockopt,
            [int(fd), int(level), int(option), value, bytes as usize],
        )
    })
}
