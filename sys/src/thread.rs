//! A thread's identity, clock and standing with the scheduler. Thread zero is the caller.
//!
//! A seccomp filter may forbid every change here, as systemd's `~@resources` does.

use crate::call::timespec;
use crate::{Result, call, int};
use std::time::Duration;

/// The kernel's id for the calling thread.
pub fn current_id() -> i32 {
    // SAFETY: the call takes no argument.
    unsafe { call(libc::SYS_gettid, []) }.map_or(0, |id| id.try_into().unwrap_or(0))
}

/// Whether a thread of this process has yet to end.
pub fn is_alive(thread: i32) -> bool {
    // SAFETY: signal zero is not delivered.
    unsafe { call(libc::SYS_tgkill, [std::process::id() as usize, int(thread), 0]) }.is_ok()
}

/// How long a thread of this process has run.
pub fn cpu_time(thread: i32) -> Duration {
    // The kernel's number for a thread's scheduler clock.
    let clock = !thread << 3 | 6;
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is valid for the write.
    let _ = unsafe { call(libc::SYS_clock_gettime, [int(clock), &raw mut time as usize]) };
    Duration::new(time.tv_sec.cast_unsigned(), time.tv_nsec.try_into().unwrap_or(0))
}

/// `sched_setscheduler`. The priority is zero outside the real-time classes.
pub fn set_class(thread: i32, class: i32, priority: i32) -> Result<()> {
    let args = [int(thread), int(class), &raw const priority as usize];
    // SAFETY: a `sched_param` is one `int`.
    unsafe { call(libc::SYS_sched_setscheduler, args) }.map(drop)
}

/// Puts a thread in `SCHED_IDLE`, or takes it out. Says whether that worked.
pub fn set_idle_class(thread: i32, idle: bool) -> bool {
    set_class(thread, if idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER }, 0).is_ok()
}

/// `setpriority`, for one thread.
pub fn set_niceness(thread: i32, niceness: i32) -> Result<()> {
    let args = [libc::PRIO_PROCESS as usize, int(thread), int(niceness)];
    // SAFETY: the call takes no pointer.
    unsafe { call(libc::SYS_setpriority, args) }.map(drop)
}

/// A thread's class, niceness, priority and time slice.
pub fn attributes(thread: i32) -> Result<libc::sched_attr> {
    // SAFETY: zeros are valid attributes, and the call stays within the structure.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let size = size_of_val(&attributes);
        call(libc::SYS_sched_getattr, [int(thread), &raw mut attributes as usize, size])?;
        Ok(attributes)
    }
}

/// Gives the calling thread the shortest time slice, with which it preempts on waking (Linux 6.12).
pub fn shorten_time_slice() {
    const SHORT_SLICE_NS: u64 = 100_000;
    if let Ok(attributes) = attributes(0) {
        let attributes = libc::sched_attr { sched_runtime: SHORT_SLICE_NS, ..attributes };
        // SAFETY: the structure states its own size.
        let _ = unsafe { call(libc::SYS_sched_setattr, [0, &raw const attributes as usize]) };
    }
}

/// A field of a `stat` file in `/proc`, by its number in the manual, from 3.
pub fn stat_field<T: std::str::FromStr>(text: &[u8], number: usize) -> Option<T> {
    let after_name = text.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_ascii_whitespace().nth(number - 3)?.parse().ok()
}

/// Wakes at most `most` of the threads that sleep on the futex at `word`.
pub(crate) fn wake_address(word: usize, most: i32) {
    let wake = int(libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG);
    // SAFETY: waking touches no memory.
    let _ = unsafe { call(libc::SYS_futex, [word, wake, int(most)]) };
}
