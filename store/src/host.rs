//! Small facts about this machine and process.

use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use twox_hash::XxHash3_64;

/// Equal for processes that share a kernel and its process ids. Zero if unknown.
pub fn machine() -> u64 {
    static MACHINE: OnceLock<u64> = OnceLock::new();
    *MACHINE.get_or_init(|| {
        let boot = std::fs::read("/proc/sys/kernel/random/boot_id");
        match (boot, first_pid_namespace()) {
            (Ok(boot), Some(namespace)) => XxHash3_64::oneshot_with_seed(namespace, &boot),
            _ => 0,
        }
    })
}

/// This process's id, unless it may mean another process on the [`machine`]: a fork inherits that
/// number even into a new PID namespace.
pub(crate) fn process_id() -> Option<u32> {
    static CONFIRMED: AtomicU32 = AtomicU32::new(0);
    let pid = std::process::id();
    if CONFIRMED.load(Relaxed) != pid && pid_namespace()? != first_pid_namespace()? {
        return None;
    }
    CONFIRMED.store(pid, Relaxed);
    Some(pid)
}

fn first_pid_namespace() -> Option<u64> {
    static FIRST: OnceLock<Option<u64>> = OnceLock::new();
    *FIRST.get_or_init(pid_namespace)
}

fn pid_namespace() -> Option<u64> {
    std::fs::metadata("/proc/self/ns/pid").ok().map(|namespace| namespace.ino())
}

/// Bytes from the kernel's generator, which forks do not share.
///
/// # Panics
/// If a sandbox forbids `getrandom`: nothing can be kept secret without it.
pub fn random<const N: usize>() -> [u8; N] {
    let generated = ring::rand::generate::<[u8; 32]>(&ring::rand::SystemRandom::new());
    let bytes = generated.expect("the getrandom system call is forbidden").expose();
    std::array::from_fn(|index| bytes[index])
}

/// Sleeps until one of the `poll(2)` events happens, the time passes or a signal arrives.
pub fn wait(watch: &[(RawFd, i16)], limit: Duration) {
    let mut fds: Vec<_> =
        watch.iter().map(|&(fd, events)| libc::pollfd { fd, events, revents: 0 }).collect();
    let tv_sec = limit.as_secs().try_into().unwrap_or(i64::MAX);
    let mut limit = libc::timespec { tv_sec, tv_nsec: limit.subsec_nanos().into() };
    // SAFETY: both pointers are valid for the call. Unlike libc's wrapper, the bare call is no
    // point at which the program could cancel the thread.
    unsafe { libc::syscall(libc::SYS_ppoll, fds.as_mut_ptr(), fds.len(), &raw mut limit, 0, 0) };
}

/// Gives the calling thread the shortest time slice, with which it preempts on waking (Linux 6.12).
pub fn shorten_time_slice() {
    const SHORT_SLICE_NS: u64 = 100_000;
    // SAFETY: zeros are valid attributes, and both calls stay within the structure.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let size = size_of_val(&attributes);
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0 {
            attributes.sched_runtime = SHORT_SLICE_NS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}
