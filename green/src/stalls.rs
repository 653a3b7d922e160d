//! Warns when a green thread blocks its worker, and names the call that it blocks in.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fs, thread};

use crate::mailbox::Mailbox;
use farmem_sys::report;
use farmem_sys::thread::cpu_time;

const PERIOD: Duration = Duration::from_millis(500);
/// A thread that used more CPU time than this in a period is computing or paging, and not blocked.
const BUSY: Duration = Duration::from_millis(25);
const STACK_BYTES: usize = 256 << 10;

/// The name of a system call that blocks, and what gives way instead.
fn describe(call: Option<libc::c_long>) -> (String, &'static str) {
    const POLL: &str = "wait with farmem_poll, which also takes an epoll descriptor";
    let (name, fix) = match call.unwrap_or(-1) {
        libc::SYS_read | libc::SYS_readv => ("read", "use farmem_read"),
        libc::SYS_recvfrom | libc::SYS_recvmsg => ("recv", "use farmem_read, or farmem_poll first"),
        libc::SYS_write | libc::SYS_writev => ("write", "use farmem_write"),
        libc::SYS_sendto | libc::SYS_sendmsg => ("send", "use farmem_write"),
        libc::SYS_accept | libc::SYS_accept4 => ("accept", "use farmem_accept"),
        libc::SYS_connect => ("connect", "use farmem_connect"),
        libc::SYS_poll | libc::SYS_ppoll => ("poll", POLL),
        libc::SYS_select | libc::SYS_pselect6 => ("select", POLL),
        libc::SYS_epoll_wait | libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => {
            ("epoll_wait", POLL)
        }
        libc::SYS_nanosleep | libc::SYS_clock_nanosleep => ("sleep", "use farmem_sleep_us"),
        libc::SYS_futex => (
            "futex, as a pthread lock, condition variable or join does",
            "use farmem_mutex, farmem_cond and farmem_join",
        ),
        number => {
            let unknown = || "a call that blocks".into();
            let name = call.map_or_else(unknown, |_| format!("system call {number}"));
            return (name, "make that call on a pthread");
        }
    };
    (name.into(), fix)
}

#[derive(Clone, Copy, Default)]
struct Sample {
    switches: u64,
    cpu_time: Duration,
}

/// Samples a worker, and gives a warning if it has blocked other threads since the `last` time.
fn examine(worker: &Mailbox, last: &mut Sample) -> Option<String> {
    let (thread, switches) = (worker.thread.load(Relaxed), worker.switches.load(Relaxed));
    if switches.is_multiple_of(2) {
        return None;
    }
    let before = std::mem::replace(last, Sample { switches, cpu_time: cpu_time(thread) });
    let is_blocked =
        before.switches == switches && last.cpu_time.saturating_sub(before.cpu_time) < BUSY;
    if !is_blocked || worker.population.load(Relaxed) < 2 {
        return None;
    }
    // It starts with a call's number, with -1 in a page fault, or with "running".
    let call = match fs::read_to_string(format!("/proc/self/task/{thread}/syscall")) {
        Ok(text) => Some(text.split(' ').next()?.parse().ok().filter(|&number| number >= 0)?),
        Err(_) => None,
    };
    let (name, fix) = describe(call);
    (worker.switches.load(Relaxed) == switches).then(|| {
        format!("a green thread is blocked in {name}, and holds up the others of its worker\n  fix: {fix}")
    })
}

/// Starts a thread that gives each warning once. Without one, there are no warnings.
pub fn watch(workers: Vec<&'static Mailbox>) {
    let watcher = thread::Builder::new().name("green-watchdog".into()).stack_size(STACK_BYTES);
    let _ = watcher.spawn(move || {
        let (mut samples, mut given) = (vec![Sample::default(); workers.len()], Vec::new());
        loop {
            thread::sleep(PERIOD);
            for (worker, last) in workers.iter().zip(&mut samples) {
                if let Some(warning) = examine(worker, last).filter(|it| !given.contains(it)) {
                    report::warn(&warning);
                    given.push(warning);
                }
            }
        }
    });
}
