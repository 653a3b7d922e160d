//! Undoes what Rust's start-up does to the state that a program inherits.
//!
//! Before `main`, Rust ignores `SIGPIPE` and opens `/dev/null` on any closed standard stream; before
//! `exec`, it sets `SIGPIPE` to its default. A constructor here runs earlier than all of that.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static SIGPIPE_DISPOSITION: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_RUST_STARTS: extern "C" fn() = record;

extern "C" fn record() {
    // SAFETY: `action` is plain data that the call fills in, and the path is a C string.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGPIPE, ptr::null(), &mut action);
        SIGPIPE_DISPOSITION.store(action.sa_sigaction, Relaxed);
        for stream in 0..=libc::STDERR_FILENO {
            if libc::fcntl(stream, libc::F_GETFD) < 0 {
                // It takes the lowest free number, which is `stream`, and `exec` closes it again.
                libc::open(c"/dev/null".as_ptr(), libc::O_RDWR | libc::O_CLOEXEC);
            }
        }
    }
}

/// Makes `command` start with the disposition of `SIGPIPE` that this process was given.
pub(crate) fn restore_for(command: &mut Command) {
    // SAFETY: `signal` is async-signal-safe.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGPIPE, SIGPIPE_DISPOSITION.load(Relaxed));
            Ok(())
        });
    }
}
