//! Waiting for descriptors. No wait is a point at which the program could cancel the thread.

use crate::call::timespec;
use crate::{Errno, Result, call, call_for_descriptor, int};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

/// Sleeps until one of the `poll(2)` events happens, the time passes or a signal arrives.
pub fn wait(watch: &[(RawFd, i16)], limit: Duration) {
    const FEW: usize = 16;
    let entry = |&(fd, events): &(RawFd, i16)| libc::pollfd { fd, events, revents: 0 };
    if watch.len() <= FEW {
        let mut fds = [entry(&(-1, 0)); FEW];
        fds.iter_mut().zip(watch).for_each(|(fd, watched)| *fd = entry(watched));
        let _ = poll(&mut fds[..watch.len()], limit);
    } else {
        let _ = poll(&mut watch.iter().map(entry).collect::<Vec<_>>(), limit);
    }
}

/// `poll`. Gives the number of entries that have an event.
pub fn poll(fds: &mut [libc::pollfd], limit: Duration) -> Result {
    let mut limit = timespec(limit);
    // SAFETY: both pointers are valid for the call.
    unsafe {
        call(libc::SYS_ppoll, [fds.as_mut_ptr() as usize, fds.len(), &raw mut limit as usize])
    }
}

/// Whether a read of `fd` would not wait.
pub fn is_readable(fd: RawFd) -> bool {
    poll(&mut [libc::pollfd { fd, events: libc::POLLIN, revents: 0 }], Duration::ZERO)
        .is_ok_and(|ready| ready > 0)
}

/// A non-blocking eventfd, which is readable from a [`notify`] until the next [`drain`].
pub fn eventfd() -> Result<OwnedFd> {
    let flags = int(libc::EFD_CLOEXEC | libc::EFD_NONBLOCK);
    // SAFETY: the call takes no pointer.
    unsafe { call_for_descriptor(libc::SYS_eventfd2, [0, flags]) }
}

/// Makes an eventfd readable.
pub fn notify(eventfd: BorrowedFd<'_>) {
    let one = 1_u64;
    // SAFETY: the buffer has the size that is passed. A full counter is readable already.
    let _ =
        unsafe { call(libc::SYS_write, [int(eventfd.as_raw_fd()), &raw const one as usize, 8]) };
}

/// Resets an eventfd. Gives the number of notifications since the last time.
pub fn drain(eventfd: BorrowedFd<'_>) -> u64 {
    let mut count = 0_u64;
    // SAFETY: the buffer has the size that is passed.
    let _ = unsafe { call(libc::SYS_read, [int(eventfd.as_raw_fd()), &raw mut count as usize, 8]) };
    count
}

/// A timer for [`set_timer`], which is readable once it has run out.
pub fn timer() -> Result<OwnedFd> {
    let args = [int(libc::CLOCK_MONOTONIC), int(libc::TFD_CLOEXEC)];
    // SAFETY: the call takes no pointer.
    unsafe { call_for_descriptor(libc::SYS_timerfd_create, args) }
}

/// Resets a timer, and has it run out after `time`, or never.
pub fn set_timer(timer: BorrowedFd<'_>, time: Option<Duration>) -> Result<()> {
    let time = time.map_or(Duration::ZERO, |time| time.max(Duration::from_nanos(1)));
    let setting = [timespec(Duration::ZERO), timespec(time)];
    let args = [int(timer.as_raw_fd()), 0, setting.as_ptr() as usize, 0];
    // SAFETY: an `itimerspec` is an interval and a value.
    unsafe { call(libc::SYS_timerfd_settime, args) }.map(drop)
}

/// An event that has happened, laid out like `struct epoll_event`.
#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Event {
    /// `EPOLLIN` and its like.
    pub events: i32,
    /// What [`Epoll::add`] was given.
    pub token: u64,
}

const _: () = assert!(size_of::<Event>() == size_of::<libc::epoll_event>());

/// A new epoll instance, for [`Epoll`].
pub fn epoll() -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    unsafe { call_for_descriptor(libc::SYS_epoll_create1, [int(libc::EPOLL_CLOEXEC)]) }
}

/// A borrowed epoll instance.
#[derive(Clone, Copy, Debug)]
pub struct Epoll<'a>(pub BorrowedFd<'a>);

impl Epoll<'_> {
    /// Watches `fd`. With `EPOLLEXCLUSIVE` among `events`, an event wakes only one of the instances
    /// that watch it so.
    pub fn add(self, fd: RawFd, events: i32, token: u64) -> Result<()> {
        self.control(libc::EPOLL_CTL_ADD, fd, Event { events, token })
    }

    /// Changes a watch that is not exclusive.
    pub fn modify(self, fd: RawFd, events: i32, token: u64) -> Result<()> {
        self.control(libc::EPOLL_CTL_MOD, fd, Event { events, token })
    }

    /// Stops watching `fd`.
    pub fn remove(self, fd: RawFd) -> Result<()> {
        self.control(libc::EPOLL_CTL_DEL, fd, Event::default())
    }

    fn control(self, operation: i32, fd: RawFd, event: Event) -> Result<()> {
        let args = [int(self.0.as_raw_fd()), int(operation), int(fd), &raw const event as usize];
        // SAFETY: an `Event` is an `epoll_event`.
        unsafe { call(libc::SYS_epoll_ctl, args) }.map(drop)
    }

    /// Sleeps until there are events, `limit` passes or a signal arrives.
    pub fn wait(self, events: &mut [Event], limit: Option<Duration>) -> Result<&[Event]> {
        let (epoll, to) = (int(self.0.as_raw_fd()), events.as_mut_ptr() as usize);
        let exact = limit.map(timespec);
        let exact = exact.as_ref().map_or(0, |limit| std::ptr::from_ref(limit) as usize);
        let rounded_ms = limit.map_or(-1, |limit| {
            limit.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i32::MAX)
        });
        // SAFETY: the buffer has the length that is passed, and the limit outlives the call.
        let ready = unsafe {
            match call(libc::SYS_epoll_pwait2, [epoll, to, events.len(), exact]) {
                // Seccomp filters that are older than the call refuse it.
                Err(Errno(libc::EPERM | libc::ENOSYS)) => {
                    call(libc::SYS_epoll_wait, [epoll, to, events.len(), int(rounded_ms)])
                }
                ready => ready,
            }
        };
        match ready {
            Err(Errno(libc::EINTR)) => Ok(&[]),
            ready => Ok(&events[..ready?]),
        }
    }
}
