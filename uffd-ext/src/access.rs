//! Getting a userfaultfd that also serves faults taken inside system calls.

use farmem_sys::seccomp::{self};
use farmem_sys::{Errno, call_for_descriptor, int};
use linux_raw_sys::general as kernel;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

/// The device whose permissions say who may have a userfaultfd (Linux 6.1).
pub const DEVICE_PATH: &str = "/dev/userfaultfd";

const USERFAULTFD_IOC_NEW: usize = 0xAA00;
const FEATURES: u32 = kernel::UFFD_FEATURE_PAGEFAULT_FLAG_WP
    | kernel::UFFD_FEATURE_THREAD_ID
    | kernel::UFFD_FEATURE_EXACT_ADDRESS;

/// Why there is no userfaultfd, and the narrowest fix.
#[derive(Debug, thiserror::Error)]
#[error("{cause}\n  fix: {fix}")]
pub struct OpenError {
    /// What happened.
    pub cause: String,
    /// What the user can do about it.
    pub fix: String,
}

/// Opens the device, which goes on granting userfaultfds after `setuid` and `chroot`.
pub fn open_device() -> io::Result<OwnedFd> {
    std::fs::File::options().read(true).write(true).open(DEVICE_PATH).map(OwnedFd::from)
}

/// Makes a non-blocking userfaultfd: through `device` if given, else the path, else the system call.
///
/// It never settles for `UFFD_USER_MODE_ONLY`, under which system calls fail on far pages.
pub fn open(device: Option<BorrowedFd<'_>>) -> Result<OwnedFd, OpenError> {
    let flags = int(libc::O_CLOEXEC | libc::O_NONBLOCK);
    if !seccomp::allows_each_use(libc::SYS_ioctl) {
        return Err(OpenError {
            cause: "a seccomp filter forbids the ioctl requests of userfaultfd".into(),
            fix: "allow ioctl, and whatever else `farmem doctor` lists under the same filter"
                .into(),
        });
    }
    let from_device = |device: BorrowedFd<'_>| {
        let args = [int(device.as_raw_fd()), USERFAULTFD_IOC_NEW, flags];
        // SAFETY: this request takes no pointer.
        unsafe { call_for_descriptor(libc::SYS_ioctl, args) }
    };
    let fd = match device.map(from_device) {
        Some(Ok(fd)) => fd,
        _ => {
            open_device().and_then(|device| Ok(from_device(device.as_fd())?)).or_else(|error| {
                // SAFETY: this call takes no pointer.
                unsafe { call_for_descriptor(libc::SYS_userfaultfd, [flags]) }
                    .map_err(|call| refusal(&error, call))
            })?
        }
    };
    crate::Uffd::new(fd.as_fd()).handshake(FEATURES).map_err(|errno| OpenError {
        cause: format!("this kernel's userfaultfd cannot write-protect pages: {errno}"),
        fix: "use Linux 6.1 or later".into(),
    })?;
    Ok(fd)
}

fn refusal(device: &io::Error, call: Errno) -> OpenError {
    // SAFETY: `geteuid` has no requirements.
    let uid = unsafe { libc::geteuid() };
    let is_allowed =
        seccomp::permits(libc::SYS_userfaultfd, [int(libc::O_CLOEXEC | libc::O_NONBLOCK)]);
    let why = if is_allowed { call.to_string() } else { "a seccomp filter forbids it".into() };
    let cause = format!(
        "cannot get a userfaultfd for uid {uid}: {DEVICE_PATH}: {device}; the system call: {why}"
    );
    let fix = match (device.raw_os_error(), call.0) {
        (Some(libc::EMFILE | libc::ENFILE), _) | (_, libc::EMFILE | libc::ENFILE) => {
            "raise the limit on open files (ulimit -n)".into()
        }
        (Some(libc::EACCES), _) => format!(
            "sudo setfacl -m u:{uid}:rw {DEVICE_PATH}   \
             (until reboot; `farmem doctor` shows a lasting one)"
        ),
        _ => format!(
            "in a container, pass the device in (docker run --device {DEVICE_PATH}); \
             otherwise use Linux 6.1 or later with CONFIG_USERFAULTFD"
        ),
    };
    OpenError { cause, fix }
}
