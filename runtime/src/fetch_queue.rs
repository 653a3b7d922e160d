//! Misses that an event loop or a scheduler keeps in flight, without waiting for any.
//!
//! A queue's descriptor is an epoll instance. It holds the lanes that its reads travel on, a doorbell
//! that rings while reads are unsent, and a timer: another thread may take a completion off a lane.

use crate::hinted::{self, with_context};
use farmem_hints::abi::Hint;
use farmem_hints::fetches::{self, Fetches, Sleep};
use farmem_pager::pages_of;
use farmem_sys::events::{self, Epoll};
use farmem_sys::{Result, shield};
use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::time::Duration;

/// The longest time that pages can be there unnoticed.
const RECHECK: Duration = Duration::from_millis(1);
/// A scheduler's threads often wait for the same hot page, of which only one hears.
const SCHEDULER_RECHECK: Duration = Duration::from_micros(250);
/// A queue has at most this fraction of the budget in flight. With more, the pages of one retry could
/// push out those of the next for ever.
const BUDGET_SHARE: usize = 8;
const MAX_HINTS: usize = 256;

/// What event loops and schedulers call.
pub const FETCHES: Fetches =
    Fetches { size: size_of::<Fetches>(), open, close, attempt, collect, poll_all };

struct Queue {
    /// The caller's to close.
    epoll: RawFd,
    doorbell: OwnedFd,
    has_rung: bool,
    /// Where a sandbox forbids timers, the doorbell keeps ringing while anything is in flight.
    timer: Option<OwnedFd>,
    in_flight: Vec<Hint>,
    watched: Vec<(RawFd, i16)>,
}

impl Queue {
    fn new() -> Result<Self> {
        let (epoll, doorbell, timer) = (events::epoll()?, events::eventfd()?, events::timer().ok());
        for member in timer.iter().chain([&doorbell]) {
            Epoll(epoll.as_fd()).add(member.as_raw_fd(), libc::EPOLLIN, 0)?;
        }
        let (epoll, in_flight, watched) = (epoll.into_raw_fd(), Vec::new(), Vec::new());
        Ok(Self { epoll, doorbell, has_rung: false, timer, in_flight, watched })
    }

    fn ring(&mut self) {
        if !std::mem::replace(&mut self.has_rung, true) {
            events::notify(self.doorbell.as_fd());
        }
    }

    fn awaits(&self, hint: &Hint) -> bool {
        self.in_flight.iter().any(|other| pages_of(other) == pages_of(hint))
    }

    fn attempt(&mut self, hint: Hint) -> bool {
        let pages: usize = self.in_flight.iter().map(|other| pages_of(other).len()).sum();
        let begun = with_context(|context| {
            let is_full =
                self.in_flight.len() == MAX_HINTS || pages > context.limit_pages() / BUDGET_SHARE;
            (!is_full).then(|| context.begin(&hint) || !context.is_under_way(&hint))
        });
        // A full queue has reads in flight, so the caller will be back.
        let Some(is_there) = begun.unwrap_or(Some(true)) else { return false };
        if !is_there {
            self.in_flight.push(hint);
        }
        // Making room for this hint may have mapped the pages of others.
        if !self.in_flight.is_empty() {
            self.ring();
        }
        is_there
    }

    fn collect(&mut self) {
        if std::mem::take(&mut self.has_rung) {
            events::drain(self.doorbell.as_fd());
        }
        let (mut done, mut watch) = (vec![true; self.in_flight.len()], Vec::new());
        let limit = with_context(|it| it.advance_all(&self.in_flight, &mut done, &mut watch));
        let mut done = done.into_iter();
        self.in_flight.retain(|_| done.next() == Some(false));
        self.watch(watch);
        let limit = limit.filter(|_| !self.in_flight.is_empty()).map(|it| it.min(RECHECK));
        let is_timed =
            self.timer.as_ref().is_some_and(|it| events::set_timer(it.as_fd(), limit).is_ok());
        if limit.is_some() && !is_timed {
            self.ring();
        }
    }

    /// Makes `wanted` the lanes that are watched. The timer makes up for any failure.
    fn watch(&mut self, wanted: Vec<(RawFd, i16)>) {
        // SAFETY: the caller keeps the descriptor open for as long as the queue.
        let epoll = Epoll(unsafe { BorrowedFd::borrow_raw(self.epoll) });
        for &(fd, _) in self.watched.iter().filter(|old| !wanted.contains(old)) {
            let _ = epoll.remove(fd);
        }
        for &(fd, events) in wanted.iter().filter(|new| !self.watched.contains(new)) {
            let _ = epoll.add(fd, events.into(), 0);
        }
        self.watched = wanted;
    }
}

extern "C" fn open(descriptor: &mut c_int) -> *mut fetches::Queue {
    let queue;
    (queue, *descriptor) = shield::run(|| match Queue::new() {
        Ok(queue @ Queue { epoll, .. }) => (Box::into_raw(Box::new(queue)), epoll),
        Err(errno) => (std::ptr::null_mut(), -errno.0),
    });
    queue.cast()
}

unsafe extern "C" fn close(queue: *mut fetches::Queue) {
    // SAFETY: the caller gives up what `open` made.
    shield::run(move || drop(unsafe { Box::from_raw(queue.cast::<Queue>()) }));
}

unsafe extern "C" fn attempt(queue: *mut fetches::Queue, hint: &Hint) -> bool {
    // SAFETY: the caller has the queue alone. It lies in the local heap.
    let (queue, hint) = (unsafe { &mut *queue.cast::<Queue>() }, *hint);
    hinted::touch_all(&hint) || !queue.awaits(&hint) && shield::run(move || queue.attempt(hint))
}

unsafe extern "C" fn collect(queue: *mut fetches::Queue) {
    // SAFETY: as in `attempt`.
    let queue = unsafe { &mut *queue.cast::<Queue>() };
    shield::run(move || queue.collect());
}

unsafe extern "C" fn poll_all(
    hints: *const Hint,
    done: *mut bool,
    count: usize,
    sleep: &mut Sleep,
) {
    shield::run(move || {
        // The caller's arrays may be far, so they are touched only while no lock is held.
        // SAFETY: the caller passes `count` hints.
        let hints = unsafe { std::slice::from_raw_parts(hints, count) }.to_vec();
        let (mut verdicts, mut watch) = (vec![true; count], Vec::new());
        let limit = with_context(|it| it.advance_all(&hints, &mut verdicts, &mut watch));
        // SAFETY: the caller has room for `count` verdicts.
        unsafe { done.copy_from_nonoverlapping(verdicts.as_ptr(), count) };
        sleep.limit_ns = limit.unwrap_or_default().min(SCHEDULER_RECHECK).subsec_nanos().into();
        sleep.count = watch.len().min(sleep.descriptors.len());
        for (index, &watched) in watch[..sleep.count].iter().enumerate() {
            (sleep.descriptors[index], sleep.events[index]) = watched;
        }
    });
}
