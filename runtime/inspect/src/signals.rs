//! Which signals the program catches.

use farmem_sys::call;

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
