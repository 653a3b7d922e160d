//! Descriptors whose waits let other green threads run.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};

use crate::scheduler::running;

pub fn count_transfer() {
    running().inspect(|thread| thread.count_transfer());
}

/// Waits for the `poll(2)` events. It may return early.
pub fn await_descriptor(fd: RawFd, events: i16) {
    let mut entry = libc::pollfd { fd, events, revents: 0 };
    match running() {
        Some(thread) => thread.park_on(&[entry], None),
        // SAFETY: there is one entry.
        None => drop(unsafe { libc::poll(&mut entry, 1, -1) }),
    }
}

/// A socket or a pipe in non-blocking mode, whose reads and writes wait while other green threads run.
#[derive(Debug)]
pub struct Yielding<T>(pub T);

impl<T: AsFd> Yielding<T> {
    /// Repeats `call`, which needs the descriptor to be readable, for as long as it would block:
    /// `listener.when_readable(|it| it.accept())`.
    pub fn when_readable<R>(&mut self, call: impl FnMut(&mut T) -> io::Result<R>) -> io::Result<R> {
        self.retry(libc::POLLIN, call)
    }

    /// The same for a call that needs it to be writable.
    pub fn when_writable<R>(&mut self, call: impl FnMut(&mut T) -> io::Result<R>) -> io::Result<R> {
        self.retry(libc::POLLOUT, call)
    }

    fn retry<R>(
        &mut self,
        events: i16,
        mut call: impl FnMut(&mut T) -> io::Result<R>,
    ) -> io::Result<R> {
        count_transfer();
        loop {
            match call(&mut self.0) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    await_descriptor(self.0.as_fd().as_raw_fd(), events);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

impl<T: AsFd + Read> Read for Yielding<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when_readable(|inner| inner.read(buffer))
    }
}

impl<T: AsFd + Write> Write for Yielding<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when_writable(|inner| inner.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.when_writable(T::flush)
    }
}
