//! What `farmem_io.h` and `farmem_sync.h` call. Any thread may: one that is not green blocks.

use std::ffi::{c_int, c_short};
use std::sync::atomic::AtomicU32;
use std::time::{Duration, Instant};

use crate::local::keeping_errno;
use crate::scheduler::running;
use crate::thread::Thread;
use crate::{io, locks, thread};

/// What `libfarmem.so` exports as `farmem_waits_v1`. It only ever grows at the end. Only `poll`
/// changes `errno`.
#[repr(C)]
pub struct Waits {
    size: usize,
    detach: extern "C" fn(Box<Thread>),
    count_transfer: extern "C" fn(),
    await_descriptor: extern "C" fn(c_int, c_short),
    poll: unsafe extern "C" fn(*mut libc::pollfd, libc::nfds_t, timeout_ms: c_int) -> c_int,
    sleep: extern "C" fn(microseconds: u64),
    lock: extern "C" fn(&AtomicU32),
    unlock: extern "C" fn(&AtomicU32),
    wait: extern "C" fn(&AtomicU32, mutex: &AtomicU32, timeout_us: u64) -> c_int,
    notify: extern "C" fn(&AtomicU32, most: usize),
}

impl Waits {
    /// The table to export.
    pub const TABLE: Self = Self {
        size: size_of::<Self>(),
        detach,
        count_transfer,
        await_descriptor,
        poll,
        sleep,
        lock,
        unlock,
        wait,
        notify,
    };
}

extern "C" fn detach(thread: Box<Thread>) {
    keeping_errno(|| drop(thread));
}

extern "C" fn count_transfer() {
    io::count_transfer();
}

extern "C" fn await_descriptor(fd: c_int, events: c_short) {
    keeping_errno(|| io::await_descriptor(fd, events));
}

unsafe extern "C" fn poll(fds: *mut libc::pollfd, count: libc::nfds_t, timeout_ms: c_int) -> c_int {
    // SAFETY: the caller vouches for the array, as with `poll`.
    let poll = |timeout_ms| unsafe { libc::poll(fds, count, timeout_ms) };
    let Some(thread) = running() else { return poll(timeout_ms) };
    let timeout = u64::try_from(timeout_ms).ok().map(Duration::from_millis);
    let deadline = timeout.map(|timeout| Instant::now() + timeout);
    thread.count_transfer();
    loop {
        let ready = poll(0);
        if ready != 0 || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return ready;
        }
        let entries = match usize::try_from(count) {
            // SAFETY: the kernel has just accepted the array.
            Ok(count @ 1..) => unsafe { std::slice::from_raw_parts(fds, count) },
            _ => &[],
        };
        thread.park_on(entries, deadline);
    }
}

extern "C" fn sleep(microseconds: u64) {
    keeping_errno(|| thread::sleep(Duration::from_micros(microseconds)));
}

extern "C" fn lock(mutex: &AtomicU32) {
    keeping_errno(|| locks::lock(mutex));
}

extern "C" fn unlock(mutex: &AtomicU32) {
    keeping_errno(|| locks::unlock(mutex));
}

/// The largest timeout means none.
extern "C" fn wait(condition: &AtomicU32, mutex: &AtomicU32, timeout_us: u64) -> c_int {
    let timeout = (timeout_us != u64::MAX).then(|| Duration::from_micros(timeout_us));
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    if keeping_errno(|| locks::wait(condition, mutex, deadline)) { 0 } else { libc::ETIMEDOUT }
}

extern "C" fn notify(condition: &AtomicU32, most: usize) {
    keeping_errno(|| locks::notify(condition, most));
}
