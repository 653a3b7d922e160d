//! The descriptors that a worker's green threads wait for.
//!
//! Each wait arms its descriptor for one event. So nothing is remembered about a descriptor that the
//! program may close, and whose number it may use again.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use crate::mailbox::{DOORBELL, Mailbox};
use farmem_hints::fetches::Sleep;
use farmem_sys::Errno;
use farmem_sys::events::{self, Event};

const EVENTS_AT_ONCE: usize = 256;

pub struct Poller {
    mailbox: &'static Mailbox,
    /// By descriptor: each green thread, and its `poll(2)` events.
    waiters: Vec<Vec<(usize, i16)>>,
    count: usize,
}

impl Poller {
    pub fn new(mailbox: &'static Mailbox) -> Self {
        Self { mailbox, waiters: Vec::new(), count: 0 }
    }

    /// Has `thread` woken at the next of `events`. False if epoll refuses the descriptor.
    pub fn watch(&mut self, fd: RawFd, events: i16, thread: usize) -> bool {
        let Ok(index) = usize::try_from(fd) else { return true };
        let others = self.waiters.get(index).into_iter().flatten();
        let all = others.fold(events, |all, (_, events)| all | events);
        let (epoll, all) =
            (self.mailbox.epoll, i32::from(all.cast_unsigned()) | libc::EPOLLONESHOT);
        let armed = match epoll.modify(fd, all, index as u64) {
            Err(Errno(libc::ENOENT)) => epoll.add(fd, all, index as u64),
            other => other,
        };
        if armed.is_ok() {
            self.waiters.resize_with(self.waiters.len().max(index + 1), Vec::new);
            self.waiters[index].push((thread, events));
            self.count += 1;
        }
        armed.is_ok()
    }

    pub fn forget(&mut self, fd: RawFd, thread: usize) {
        if let Some(waiters) = usize::try_from(fd).ok().and_then(|it| self.waiters.get_mut(it)) {
            self.count -= waiters.extract_if(.., |waiter| waiter.0 == thread).count();
        }
    }

    /// Sleeps until there is an event, mail or news of `pages`, or for at most `limit`.
    pub fn wait(
        &mut self,
        mut limit: Option<Duration>,
        pages: Option<&Sleep>,
        mut wake: impl FnMut(usize),
    ) {
        if limit == Some(Duration::ZERO) {
            if self.count == 0 {
                return;
            }
        } else if let Some(pages) = pages {
            if !self.wait_with_pages(limit.unwrap_or(Duration::MAX), pages) {
                return;
            }
            limit = Some(Duration::ZERO);
        }
        let mut room = [Event::default(); EVENTS_AT_ONCE];
        let events = self.mailbox.epoll.wait(&mut room, limit).unwrap_or_else(|errno| {
            farmem_sys::report::kernel_refused("wait for the sockets of green threads", errno)
        });
        for &Event { token, .. } in events {
            if token == DOORBELL {
                events::drain(self.mailbox.doorbell);
            } else if let Ok(index) = usize::try_from(token) {
                self.count -= self.waiters[index].len();
                self.waiters[index].drain(..).for_each(|(thread, _)| wake(thread));
            }
        }
    }

    /// Says whether the epoll instance has events.
    fn wait_with_pages(&self, limit: Duration, pages: &Sleep) -> bool {
        let fd = self.mailbox.epoll.0.as_raw_fd();
        let mut all = [libc::pollfd { fd, events: libc::POLLIN, revents: 0 }; 16];
        for (index, entry) in all[1..=pages.count].iter_mut().enumerate() {
            (entry.fd, entry.events) = (pages.descriptors[index], pages.events[index]);
        }
        let limit = limit.min(Duration::from_nanos(pages.limit_ns));
        let _ = events::poll(&mut all[..=pages.count], limit);
        all[0].revents != 0
    }
}
