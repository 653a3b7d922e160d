//! `prctl`, `seccomp` and `setrlimit`, by which a program restricts the runtime too.

use crate::{low_int, to_c_int};
use farmem_runtime::process::{restrictions, shield};
use farmem_sys::{Errno, Result, forward, int, seccomp};
use libc::{c_int, c_long, sock_filter, sock_fprog};

const STRICT: [usize; 2] =
    [libc::SECCOMP_MODE_STRICT as usize, libc::SECCOMP_SET_MODE_STRICT as usize];
const FILTER: [usize; 2] =
    [libc::SECCOMP_MODE_FILTER as usize, libc::SECCOMP_SET_MODE_FILTER as usize];

/// The system calls `prctl` and `seccomp`.
///
/// # Safety
/// As for the system call.
pub unsafe fn control(number: c_long, args: [usize; 6]) -> Result {
    // SAFETY: the caller's contract.
    let call = move |args| unsafe { forward(number, args) };
    let first = int(low_int(args[0]));
    // The two calls name the modes differently, and both take the program third.
    let (names, mode) = match number {
        libc::SYS_prctl if first == int(libc::PR_SET_SECCOMP) => (0, args[1]),
        libc::SYS_seccomp => (1, first),
        _ => return call(args),
    };
    // SAFETY: the caller's contract. Libraries pass null, or bad flags, to test for a feature.
    let program = match unsafe { (args[2] as *const sock_fprog).as_ref() } {
        _ if shield::is_inside() => return call(args),
        // Strict mode is taken to punish everything.
        _ if mode == STRICT[names] && (names == 0 || args[1] == 0) => &[],
        Some(&sock_fprog { len: steps @ 1..=4096, filter })
            if mode == FILTER[names] && !filter.is_null() =>
        {
            // SAFETY: the caller's contract.
            unsafe { std::slice::from_raw_parts(filter, steps.into()) }
        }
        _ => return call(args),
    };
    let install_marker = move |marker: &[sock_filter]| {
        let len = marker.len().try_into().map_err(|_| Errno(libc::EINVAL))?;
        let marker = sock_fprog { len, filter: marker.as_ptr().cast_mut() };
        // The program's own flags could ask for a listener.
        let second = [mode, 0][names];
        call([args[0], second, &raw const marker as usize, 0, 0, 0])
    };
    // jemalloc reads a few files when it starts, which the filter may forbid.
    // SAFETY: the size is not zero.
    unsafe { tikv_jemalloc_sys::nallocx(1, 0) };
    restrictions::around_filter(program, install_marker, || call(args))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn prctl(option: c_int, b: usize, c: usize, d: usize, e: usize) -> c_int {
    // SAFETY: the caller's contract.
    to_c_int(unsafe { control(libc::SYS_prctl, [int(option), b, c, d, e, 0]) })
}

/// Passes on the result of a call that may have changed a limit.
pub fn after_limit(resource: c_int, new: usize, result: Result) -> Result {
    if result.is_ok() && new != 0 && resource.cast_unsigned() == libc::RLIMIT_NOFILE {
        restrictions::follow_descriptor_limit();
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn prlimit(
    process: libc::pid_t,
    resource: c_int,
    new: usize,
    old: usize,
) -> c_int {
    // SAFETY: the caller's contract.
    let result = unsafe { forward(libc::SYS_prlimit64, [int(process), int(resource), new, old]) };
    to_c_int(after_limit(resource, new, result))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setrlimit(resource: c_int, new: usize) -> c_int {
    // SAFETY: the caller's contract. glibc makes the same call.
    unsafe { prlimit(0, resource, new, 0) }
}

farmem_sys::export_alias!(prlimit: prlimit64);
farmem_sys::export_alias!(setrlimit: setrlimit64);

/// Whether a `madvise` that returns to `caller` is our jemalloc's, and one that a filter forbids.
/// The filter was written for glibc's `malloc`, which hardly makes the call.
#[inline]
pub fn refuses_own_advice(caller: usize, args: [usize; 3]) -> bool {
    unsafe extern "C" {
        static __ehdr_start: u8;
        static etext: u8;
    }
    (&raw const __ehdr_start as usize..&raw const etext as usize).contains(&caller)
        && !seccomp::permits(libc::SYS_madvise, args)
}
