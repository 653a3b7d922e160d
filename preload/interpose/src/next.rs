//! The libc functions that our wrappers stand in front of.

use farmem_runtime::process::shield;
use libc::{FILE, c_char, c_int, c_void};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub type Handler = Option<unsafe extern "C" fn()>;
pub type ThreadMain = extern "C" fn(*mut c_void) -> *mut c_void;
pub type CloneMain = unsafe extern "C" fn(*mut c_void) -> c_int;
/// A function of one to three ids, which ignores the registers that it does not use.
type SetIds = unsafe extern "C" fn(u32, u32, u32) -> c_int;
/// A function of the `read` and `write` families, which does the same.
type Transfer = unsafe extern "C-unwind" fn(c_int, usize, usize, usize, c_int) -> isize;
/// A function that is only jumped to, with its caller's arguments.
type JumpTarget = unsafe extern "C" fn();

macro_rules! next {
    ($($function:ident $symbol:literal: $type:ty;)*) => {
        $(pub fn $function() -> $type {
            static ADDRESS: AtomicUsize = AtomicUsize::new(0);
            if ADDRESS.load(Relaxed) == 0 {
                // SAFETY: the name is a string.
                let found = shield::run(|| unsafe { libc::dlsym(libc::RTLD_NEXT, $symbol.as_ptr()) });
                assert!(!found.is_null(), "libc has no {:?}: farmem needs glibc 2.34", $symbol);
                ADDRESS.store(found as usize, Relaxed);
            }
            // SAFETY: this is the type of libc's function.
            unsafe { std::mem::transmute::<usize, $type>(ADDRESS.load(Relaxed)) }
        })*

        /// Looks them all up, since `dlsym` is not safe in a signal handler or a `vfork` child.
        pub fn resolve_all() {
            shield::run(|| { $($function();)* });
        }
    };
}

next! {
    close c"close": unsafe extern "C-unwind" fn(c_int) -> c_int;
    dlopen c"dlopen": unsafe extern "C" fn(*const c_char, c_int) -> *mut c_void;
    dlmopen c"dlmopen": unsafe extern "C" fn(libc::Lmid_t, *const c_char, c_int) -> *mut c_void;
    bare_fork c"_Fork": unsafe extern "C" fn() -> libc::pid_t;
    register_atfork c"__register_atfork": unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;
    pthread_create c"pthread_create":
        unsafe extern "C" fn(*mut libc::pthread_t, *const libc::pthread_attr_t, ThreadMain, *mut c_void) -> c_int;
    clone c"clone": unsafe extern "C" fn(CloneMain, usize, c_int, *mut c_void, usize, usize, usize) -> c_int;
    mutex_init c"pthread_mutex_init":
        unsafe extern "C" fn(*mut libc::pthread_mutex_t, *const libc::pthread_mutexattr_t) -> c_int;
    execl c"execl": JumpTarget;
    execle c"execle": JumpTarget;
    execlp c"execlp": JumpTarget;
    execv c"execv": JumpTarget;
    execve c"execve": JumpTarget;
    execvp c"execvp": JumpTarget;
    execvpe c"execvpe": JumpTarget;
    execveat c"execveat": JumpTarget;
    fexecve c"fexecve": JumpTarget;
    posix_spawn c"posix_spawn": JumpTarget;
    posix_spawnp c"posix_spawnp": JumpTarget;
    system c"system": JumpTarget;
    popen c"popen": JumpTarget;
    setuid c"setuid": SetIds;
    seteuid c"seteuid": SetIds;
    setreuid c"setreuid": SetIds;
    setresuid c"setresuid": SetIds;
    setgid c"setgid": SetIds;
    setegid c"setegid": SetIds;
    setregid c"setregid": SetIds;
    setresgid c"setresgid": SetIds;
    setgroups c"setgroups": unsafe extern "C" fn(usize, *const libc::gid_t) -> c_int;
    read c"read": Transfer;
    write c"write": Transfer;
    readv c"readv": Transfer;
    writev c"writev": Transfer;
    pread c"pread": Transfer;
    pwrite c"pwrite": Transfer;
    preadv c"preadv": Transfer;
    pwritev c"pwritev": Transfer;
    preadv2 c"preadv2": Transfer;
    pwritev2 c"pwritev2": Transfer;
    ftruncate c"ftruncate": unsafe extern "C" fn(c_int, isize) -> c_int;
    fallocate c"fallocate": unsafe extern "C-unwind" fn(c_int, c_int, isize, isize) -> c_int;
    posix_fallocate c"posix_fallocate": unsafe extern "C-unwind" fn(c_int, isize, isize) -> c_int;
    lseek c"lseek": unsafe extern "C" fn(c_int, isize, c_int) -> isize;
    ioctl c"ioctl": unsafe extern "C" fn(c_int, usize, usize) -> c_int;
    fopen c"fopen": unsafe extern "C-unwind" fn(*const c_char, *const c_char) -> *mut FILE;
    fdopen c"fdopen": unsafe extern "C" fn(c_int, *const c_char) -> *mut FILE;
    freopen c"freopen": unsafe extern "C-unwind" fn(*const c_char, *const c_char, *mut FILE) -> *mut FILE;
    strerror_r c"__xpg_strerror_r": unsafe extern "C" fn(c_int, *mut c_char, usize) -> c_int;
    vmsplice c"vmsplice": unsafe extern "C-unwind" fn(c_int, *const libc::iovec, usize, u32) -> isize;
}
