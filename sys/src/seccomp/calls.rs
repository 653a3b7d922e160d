//! The system calls that farmem makes inside a program. `docs/seccomp.md` has the same list.

use crate::raw::{int, padded};
use libc::c_long;

/// How much farmem needs a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// No process pages without it.
    Always,
    /// It is needed to reach a server.
    Network,
    /// It is needed to keep pages in a file.
    Files,
    /// It is needed once `io_setup` has worked.
    AsynchronousFiles,
    /// A library makes it, and copes with an error. A filter must not kill or trap it.
    MayFail,
    /// farmem goes without it. It is made only through [`crate::call`].
    Optional,
}

/// A system call, with arguments that a filter would judge like farmem's but that have no effect.
#[derive(Debug)]
pub struct Call {
    /// Its name in the manual.
    pub name: &'static str,
    /// Its number.
    pub number: c_long,
    /// How much it is needed.
    pub need: Need,
    pub(super) args: [usize; 6],
}

/// No descriptor, address or thread.
const BAD: usize = usize::MAX;
const ANONYMOUS: usize = int(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
const READ_WRITE: usize = int(libc::PROT_READ | libc::PROT_WRITE);
const PRIVATE: usize = int(libc::FUTEX_PRIVATE_FLAG);
const NON_BLOCKING: usize = int(libc::O_CLOEXEC | libc::O_NONBLOCK);
const HERE: usize = int(libc::AT_FDCWD);
/// The flags with which glibc starts a thread.
const THREAD: usize = 0x003d_0f00;

macro_rules! calls {
    ($($need:ident: $($number:ident $args:tt)*;)*) => {
        &[$($(Call {
            name: stringify!($number).split_at("SYS_".len()).1,
            number: libc::$number,
            need: Need::$need,
            args: padded($args),
        },)*)*]
    };
}

/// Every call. One whose arguments select what it does is listed once for each use.
pub const CALLS: &[Call] = calls! {
    Always:
        // USERFAULTFD_IOC_NEW, and then UFFDIO_ API, REGISTER, UNREGISTER, WAKE, COPY, ZEROPAGE,
        // MOVE and WRITEPROTECT.
        SYS_ioctl [BAD, 0xaa00] SYS_ioctl [BAD, 0xc018_aa3f] SYS_ioctl [BAD, 0xc020_aa00]
        SYS_ioctl [BAD, 0x8010_aa01] SYS_ioctl [BAD, 0x8010_aa02] SYS_ioctl [BAD, 0xc028_aa03]
        SYS_ioctl [BAD, 0xc020_aa04] SYS_ioctl [BAD, 0xc028_aa05] SYS_ioctl [BAD, 0xc018_aa06]
        SYS_madvise [BAD, 0, int(libc::MADV_DONTNEED)] SYS_madvise [BAD, 0, int(libc::MADV_DOFORK)]
        SYS_madvise [BAD, 0, int(libc::MADV_DONTFORK)]
        SYS_madvise [BAD, 0, int(libc::MADV_NOHUGEPAGE)]
        SYS_madvise [BAD, 0, int(libc::MADV_POPULATE_READ)]
        SYS_madvise [BAD, 0, int(libc::MADV_POPULATE_WRITE)]
        SYS_mmap [0, 0, READ_WRITE, ANONYMOUS, BAD]
        SYS_mmap [0, 0, READ_WRITE, int(libc::MAP_SHARED | libc::MAP_ANONYMOUS), BAD]
        SYS_munmap [BAD] SYS_mprotect [BAD] SYS_msync [BAD]
        SYS_openat [HERE, BAD, int(libc::O_RDONLY | libc::O_CLOEXEC)]
        SYS_read [BAD] SYS_pread64 [BAD] SYS_write [BAD] SYS_close [BAD] SYS_close_range [1, 0]
        SYS_fcntl [BAD, int(libc::F_DUPFD_CLOEXEC)]
        SYS_eventfd2 [0, BAD] SYS_epoll_create1 [BAD] SYS_epoll_ctl [BAD] SYS_epoll_wait [BAD]
        SYS_ppoll [BAD, 1]
        SYS_futex [BAD, PRIVATE | int(libc::FUTEX_WAIT)]
        SYS_futex [BAD, PRIVATE | int(libc::FUTEX_WAIT_BITSET)]
        SYS_futex [BAD, PRIVATE | int(libc::FUTEX_WAKE)]
        SYS_clone [THREAD] SYS_exit [0] SYS_rseq [BAD] SYS_rt_sigprocmask [2, BAD, BAD, 8]
        SYS_getpid [] SYS_gettid [] SYS_tgkill [BAD, BAD] SYS_getrandom []
        SYS_sched_yield [] SYS_clock_nanosleep [1, 0, BAD] SYS_clock_gettime [1, BAD]
        SYS_prlimit64 [0, libc::RLIMIT_NOFILE as usize];
    Network:
        // Their protocol does not exist.
        SYS_socket [int(libc::AF_INET), int(libc::SOCK_STREAM) | NON_BLOCKING, BAD]
        SYS_connect [BAD] SYS_setsockopt [BAD] SYS_getsockopt [BAD]
        SYS_sendmsg [BAD] SYS_recvmsg [BAD];
    Files:
        SYS_openat [HERE, BAD, int(libc::O_RDWR | libc::O_TMPFILE | libc::O_CLOEXEC)]
        SYS_pwrite64 [BAD] SYS_fallocate [BAD] SYS_ftruncate [BAD] SYS_fstatfs [BAD]
        SYS_statfs [BAD] SYS_access [BAD] SYS_readlink [BAD] SYS_unlink [BAD] SYS_fchmod [BAD]
        SYS_getdents64 [BAD]
        // FS_IOC_GETFLAGS, FS_IOC_SETFLAGS and FS_IOC_FIEMAP.
        SYS_ioctl [BAD, 0x8008_6601] SYS_ioctl [BAD, 0x4008_6602] SYS_ioctl [BAD, 0xc020_660b];
    AsynchronousFiles:
        SYS_io_getevents [BAD] SYS_io_destroy [BAD];
    MayFail:
        SYS_clone3 [0] SYS_set_robust_list [0] SYS_rt_sigaction [0, 0, 0, 8]
        SYS_statx [BAD, BAD] SYS_newfstatat [BAD, BAD] SYS_fstat [BAD] SYS_lseek [BAD]
        SYS_restart_syscall [];
    Optional:
        SYS_userfaultfd [BAD] SYS_mincore [BAD] SYS_mlock2 [0, 0, 1] SYS_munlock [0] SYS_process_madvise [BAD]
        SYS_process_vm_readv [BAD] SYS_pidfd_open [BAD] SYS_pidfd_getfd [BAD]
        SYS_memfd_create [BAD] SYS_fchmod [BAD] SYS_prctl [int(libc::PR_SET_NAME), BAD]
        SYS_timerfd_create [BAD] SYS_timerfd_settime [BAD]
        SYS_shmget [0, 0] SYS_shmat [BAD] SYS_shmctl [BAD] SYS_shmdt [BAD]
        SYS_sched_getaffinity [BAD] SYS_sched_setaffinity [BAD] SYS_sched_setscheduler [BAD]
        SYS_sched_getattr [BAD] SYS_sched_setattr [BAD] SYS_setpriority [BAD]
        SYS_dup3 [BAD] SYS_flock [BAD] SYS_fadvise64 [BAD] SYS_fdatasync [BAD] SYS_get_robust_list [BAD]
        SYS_sysinfo [BAD] SYS_mlock [0] SYS_mremap [BAD] SYS_epoll_pwait2 [BAD] SYS_io_setup [0, BAD] SYS_io_submit [BAD] SYS_perf_event_open [BAD];
};

/// What libc may call when a program that is about to be executed is looked at.
pub(super) const INSPECTING: &[c_long] = {
    use libc::*;
    &[
        SYS_openat,
        SYS_read,
        SYS_pread64,
        SYS_lseek,
        SYS_close,
        SYS_statx,
        SYS_newfstatat,
        SYS_fstat,
        SYS_statfs,
        SYS_readlink,
        SYS_access,
        SYS_faccessat2,
        SYS_getxattr,
        SYS_getuid,
        SYS_geteuid,
        SYS_getgid,
        SYS_getegid,
    ]
};

/// More than any system call's number.
pub(super) const NUMBERS: usize = 512;

/// For each number, its place in [`CALLS`] if it is optional.
pub(super) static OPTIONAL: [Option<u8>; NUMBERS] = {
    let (mut places, mut place) = ([None; NUMBERS], 0_u8);
    while (place as usize) < CALLS.len() {
        if matches!(CALLS[place as usize].need, Need::Optional) {
            places[slot(CALLS[place as usize].number)] = Some(place);
        }
        place += 1;
    }
    places
};

#[inline]
pub(super) const fn slot(number: c_long) -> usize {
    (number.cast_unsigned() & 0xffff) as usize % NUMBERS
}

/// What a filter does with a call, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The call runs.
    Allowed,
    /// It fails with this error number.
    Fails(i32),
    /// It ends a thread or the process, raises `SIGSYS`, goes to a supervisor, or nobody knows.
    Punished,
}
