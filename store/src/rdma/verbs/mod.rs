//! The part of RDMA verbs that farmem uses, for clients and the server.
//!
//! Nothing here is global but the loaded library: every descriptor belongs to a [`Manager`] or a
//! [`Device`], and so to one descriptor table and one process.

pub(crate) mod abi;
mod device;
#[cfg(test)]
mod layout;
mod library;
mod manager;
mod queue;

pub use device::{Access, Device, Domain, Limits, Region};
pub(crate) use manager::unserved;
pub use manager::{Event, Id, Manager, Route};
pub use queue::QueuePair;

use crate::{Error, ErrorKind, Result};
use std::io;

/// How to raise `RLIMIT_MEMLOCK`.
pub const MEMLOCK_FIX: &str =
    "raise it: ulimit -l unlimited (systemd: LimitMEMLOCK=infinity; Docker: --ulimit memlock=-1)";

/// Loads libibverbs and checks that there is a device. Call it before the program's memory can be
/// far; nothing else here then enters the dynamic linker.
pub fn prepare() -> Result<()> {
    library::Library::get()?;
    if has_device() { Ok(()) } else { Err(no_device()) }
}

/// `RLIMIT_MEMLOCK` in bytes, unless there is none.
pub fn memlock_limit() -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for the write.
    unsafe { libc::getrlimit(libc::RLIMIT_MEMLOCK, &raw mut limit) };
    Some(limit.rlim_cur).filter(|&bytes| bytes != libc::RLIM_INFINITY)
}

fn has_device() -> bool {
    std::fs::read_dir("/sys/class/infiniband").is_ok_and(|mut devices| devices.next().is_some())
}

fn no_device() -> Error {
    Error::new(
        ErrorKind::Config,
        "this machine has no RDMA device",
        "load the card's driver, or use TCP. To try RDMA without a card: \
         rdma link add rxe0 type rxe netdev INTERFACE",
    )
}

pub(super) fn failed(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |error| {
        let fix = match error.raw_os_error() {
            Some(libc::ENOMEM) if memlock_limit().is_some() => MEMLOCK_FIX,
            Some(libc::EMFILE) => "raise the limit on open files: ulimit -n",
            Some(libc::EACCES | libc::EPERM) => "give this user access to /dev/infiniband/*",
            _ => "check the device with ibv_devinfo, and see the kernel's log",
        };
        Error::new(ErrorKind::Unreachable, format!("RDMA cannot {action}: {error}"), fix)
    }
}
