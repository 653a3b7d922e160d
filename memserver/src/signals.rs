//! The signals that end the server, taken by the main thread alone.

#![forbid(unsafe_code)]

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::os::fd::AsFd;
use std::time::Duration;

pub struct Signals(SignalFd);

impl Signals {
    /// Must run before any other thread starts.
    pub fn block() -> nix::Result<Self> {
        let set = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
        set.thread_block()?;
        SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC).map(Self)
    }

    /// The next signal, unless `limit` passes first.
    pub fn wait(&self, limit: Option<Duration>) -> Option<Signal> {
        let timeout = limit.and_then(|it| it.try_into().ok()).unwrap_or(PollTimeout::NONE);
        loop {
            let _ = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout);
            let taken = self.0.read_signal().ok().flatten();
            let signal = taken.and_then(|it| it.ssi_signo.cast_signed().try_into().ok());
            if signal.is_some() || limit.is_some() {
                return signal;
            }
        }
    }
}
