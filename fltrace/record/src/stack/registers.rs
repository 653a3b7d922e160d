//! The registers of a thread that is blocked in a fault, taken without waking or signalling it.
//!
//! A page-fault counter of `perf_event_open` leaves them in a ring as the fault begins. Where that
//! is not allowed, for a thread's first fault and inside system calls, `/proc` gives all but `rbp`.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;

use farmem_inspect::counter::Counter;
use rustc_hash::FxHashMap;

/// Each takes a descriptor and two locked pages. Further threads cost an `open` a fault.
const MAX_WATCHED: usize = 256;
/// A thread that has not faulted for this long may have ended, and gives up its place.
const IDLE_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registers {
    pub pc: u64,
    pub sp: u64,
    pub bp: Option<u64>,
    pub system_call: Option<i16>,
}

pub struct Threads {
    /// Opened early, since the program may `chroot`.
    tasks: Option<File>,
    use_perf: bool,
    watched: FxHashMap<u32, Thread>,
    swept_ns: u64,
}

struct Thread {
    status: Option<File>,
    counter: Option<Counter>,
    faulted_ns: u64,
}

impl Threads {
    pub fn new(use_perf: bool) -> Self {
        Self {
            tasks: File::open("/proc/self/task").ok(),
            use_perf,
            watched: FxHashMap::default(),
            swept_ns: 0,
        }
    }

    /// The registers of `thread`, which has faulted on `address`.
    pub fn registers(&mut self, thread: u32, address: u64, now_ns: u64) -> Option<Registers> {
        if let Some(known) = self.watched.get_mut(&thread) {
            known.faulted_ns = now_ns;
            let sampled = known.counter.as_mut().and_then(|counter| sampled(counter, address));
            if let Some(registers) = sampled.or_else(|| read_status(known.status.as_ref()?)) {
                return Some(registers);
            }
            // The id may have passed to a new thread.
            self.watched.remove(&thread);
        }
        let status = self.open_status(thread);
        let registers = status.as_ref().and_then(read_status);
        if self.make_room(now_ns) {
            let may_count = self.use_perf && !may_be_filtered();
            let counter = may_count.then(|| Counter::open(thread).ok()).flatten();
            self.watched.insert(thread, Thread { status, counter, faulted_ns: now_ns });
        }
        registers
    }

    fn make_room(&mut self, now_ns: u64) -> bool {
        if self.watched.len() >= MAX_WATCHED && now_ns - self.swept_ns > IDLE_NS {
            self.swept_ns = now_ns;
            self.watched.retain(|_, thread| now_ns - thread.faulted_ns < IDLE_NS);
        }
        self.watched.len() < MAX_WATCHED
    }

    fn open_status(&self, thread: u32) -> Option<File> {
        let name = CString::new(format!("{thread}/syscall")).ok()?;
        let tasks = self.tasks.as_ref()?.as_raw_fd();
        // SAFETY: `name` ends in a NUL, and a result that is no error is a new descriptor.
        unsafe {
            let fd = libc::openat(tasks, name.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
            (fd >= 0).then(|| File::from_raw_fd(fd))
        }
    }
}

fn read_status(file: &File) -> Option<Registers> {
    // The kernel also says "running" of a thread that it switched out twice while it looked.
    (0..2).find_map(|_| {
        let mut line = [0; 256];
        let length = file.read_at(&mut line, 0).ok()?;
        parse_status(str::from_utf8(&line[..length]).ok()?)
    })
}

/// The line is the system call or -1, the arguments if there is one, then `rsp` and `rip`.
fn parse_status(line: &str) -> Option<Registers> {
    let mut words = line.split_ascii_whitespace();
    let number: i64 = words.next()?.parse().ok()?;
    let mut last = || u64::from_str_radix(words.next_back()?.strip_prefix("0x")?, 16).ok();
    let system_call = i16::try_from(number).ok().filter(|&number| number >= 0);
    Some(Registers { pc: last()?, sp: last()?, bp: None, system_call })
}

fn sampled(counter: &mut Counter, address: u64) -> Option<Registers> {
    let (touched, all) = counter.newest()?;
    let [_, _, _, _, sp, bp, ..] = all.general;
    (touched == address).then_some(Registers { pc: all.ip, sp: sp?, bp, system_call: None })
}

/// A seccomp filter may answer `perf_event_open` by killing the program.
fn may_be_filtered() -> bool {
    // SAFETY: the call takes no pointers.
    unsafe { libc::prctl(libc::PR_GET_SECCOMP) != 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_each_form_of_the_status_line() {
        let fault = Registers { pc: 0x55d0b, sp: 0x7ff0, bp: None, system_call: None };
        assert_eq!(parse_status("-1 0x7ff0 0x55d0b\n"), Some(fault));
        let call = Registers { system_call: Some(17), ..fault };
        assert_eq!(parse_status("17 0x3 0x1 0x2 0x0 0x0 0x0 0x7ff0 0x55d0b\n"), Some(call));
        assert_eq!(parse_status("running\n"), None);
    }
}
