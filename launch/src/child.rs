//! Runs the program as a child that gets our signals, for a tool that has work left after its end.

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::{mem, ptr};

const FORWARDED: [i32; 7] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGALRM,
];

fn set_of(signals: impl IntoIterator<Item = i32>) -> libc::sigset_t {
    // SAFETY: all zeros are the empty set, and it is valid for the writes.
    unsafe {
        let mut set = mem::zeroed();
        signals.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
        set
    }
}

fn awaited() -> libc::sigset_t {
    set_of(FORWARDED.into_iter().chain([libc::SIGCHLD]))
}

/// Starts `command`, and holds our signals back for [`wait`]. This process must have one thread.
pub fn start(mut command: Command) -> io::Result<Child> {
    let mut inherited_mask = set_of([]);
    // SAFETY: the sets are valid, and the closure makes only async-signal-safe calls.
    unsafe {
        libc::sigprocmask(libc::SIG_BLOCK, &awaited(), &mut inherited_mask);
        // Were it ignored, the kernel would discard the exit status.
        let inherited_action = libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        command.pre_exec(move || {
            // SIGKILL is the one signal that cannot be passed on.
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::signal(libc::SIGCHLD, inherited_action);
            libc::sigprocmask(libc::SIG_SETMASK, &inherited_mask, ptr::null_mut());
            Ok(())
        });
    }
    command.spawn()
}

/// Passes signals on to `child` until it ends.
pub fn wait(mut child: Child) -> io::Result<ExitStatus> {
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        // SAFETY: `sent` is plain data that the call fills in, and the child's id is ours until we reap it.
        unsafe {
            let mut sent: libc::siginfo_t = mem::zeroed();
            let signal = libc::sigwaitinfo(&awaited(), &mut sent);
            let has_it = match sent.si_code {
                libc::SI_KERNEL => reaches_the_group(signal),
                // The child may signal its own group.
                _ => sent.si_pid() == child.id().cast_signed(),
            };
            if FORWARDED.contains(&signal) && !has_it {
                libc::kill(child.id().cast_signed(), signal);
            }
        }
    }
}

/// Whether the kernel sends `signal` to the whole foreground group.
fn reaches_the_group(signal: i32) -> bool {
    match signal {
        // A hangup goes to the session's leader alone.
        // SAFETY: the calls take no pointer.
        libc::SIGHUP => unsafe { libc::getsid(0) != libc::getpid() },
        _ => matches!(signal, libc::SIGINT | libc::SIGQUIT),
    }
}

/// The status as a shell reports it: 128 more than the number of a fatal signal.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Returns the exit code of `status`, or dies of its signal.
pub fn end_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        // SAFETY: the pointers are valid for the calls.
        unsafe {
            // A core dump of ours would replace the program's.
            libc::prctl(libc::PR_SET_DUMPABLE, 0);
            libc::signal(signal, libc::SIG_DFL);
            libc::sigprocmask(libc::SIG_UNBLOCK, &set_of([signal]), ptr::null_mut());
            libc::raise(signal);
        }
    }
    exit_code(status)
}
