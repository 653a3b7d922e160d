//! What the kernel tells of the program's threads.
//!
//! glibc keeps a thread's list of robust mutexes at a fixed distance from its thread pointer, and
//! the kernel tells any thread of the process where that list is.

use crate::reader::Reader;
use farmem_sys::{arch, call};

fn robust_list(thread: u32) -> Option<u64> {
    let (mut head, mut bytes) = (0u64, 0usize);
    let args = [thread as usize, &raw mut head as usize, &raw mut bytes as usize];
    // SAFETY: both pointers are valid for a word.
    unsafe { call(libc::SYS_get_robust_list, args) }.ok().map(|_| head).filter(|&head| head != 0)
}

/// The base of `fs` in `thread`, if glibc started it.
pub fn thread_pointer(thread: u32, reader: &Reader) -> Option<u64> {
    let distance = robust_list(0)?.wrapping_sub(arch::rseq::thread_pointer() as u64);
    let pointer = robust_list(thread)?.wrapping_sub(distance);
    // A thread's control block begins with its own address.
    (reader.word(pointer)? == pointer).then_some(pointer)
}

/// Whether the program catches any of the signals with which runtimes stop or preempt threads.
pub fn may_be_stopped_by_signal() -> bool {
    use libc::{SIGALRM, SIGIO, SIGPROF, SIGPWR, SIGSTKFLT, SIGURG, SIGUSR2, SIGVTALRM, SIGXCPU};
    // glibc keeps 32 and 33 for itself.
    let real_time = 34..=64;
    let signals = [SIGUSR2, SIGALRM, SIGSTKFLT, SIGURG, SIGXCPU, SIGVTALRM, SIGPROF, SIGIO, SIGPWR];
    signals.into_iter().chain(real_time).any(|signal| {
        let mut action = [0usize; 4];
        let args = [farmem_sys::int(signal), 0, action.as_mut_ptr() as usize, 8];
        // SAFETY: the array has the size of the kernel's `struct sigaction`, and nothing is changed.
        unsafe { call(libc::SYS_rt_sigaction, args) }.is_err() || action[0] > libc::SIG_IGN
    })
}
