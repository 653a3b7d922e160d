//! Small facts about this machine and process.

pub use farmem_sys::events::wait;
pub use farmem_sys::thread::shorten_time_slice;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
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

/// Whether this process is in a PID namespace other than the machine's own.
pub(crate) fn is_in_container() -> bool {
    /// The kernel's `PROC_PID_INIT_INO`.
    const INITIAL: u64 = 0xefff_fffc;
    first_pid_namespace() != Some(INITIAL)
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
    farmem_sys::random(0).expect("the getrandom system call is forbidden")
}
