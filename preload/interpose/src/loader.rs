//! `dlopen`, after which a lookup can reach libc without passing our wrappers.
//!
//! `RTLD_DEEPBIND` and `dlsym` on a handle both search libc before this library. glibc's `free` would
//! then be given jemalloc's blocks, and its `munmap` would go unseen. So before the first `dlopen`,
//! libc's own symbols are made to lead here.

use crate::next;
use farmem_runtime::process::{libraries, shield};
use std::ffi::CStr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

/// Our functions of these names, each with its address.
macro_rules! wrappers {
    ($($name:ident)*) => {{
        unsafe extern "C" {
            $(fn $name();)*
        }
        [$((concat!(stringify!($name), "\0"), $name as *const () as usize)),*]
    }};
}

fn redirect_libc() {
    let replacing = wrappers!(
        malloc calloc realloc reallocarray free memalign aligned_alloc valloc pvalloc posix_memalign
        malloc_usable_size malloc_trim mmap mmap64 munmap mremap mprotect pkey_mprotect madvise
        process_madvise mincore shmat mlock mlock2 munlock mlockall munlockall close_range closefrom
        dup2 dup3 initgroups unshare setns setsockopt sigaltstack syscall memfd_create
        prctl setrlimit setrlimit64 prlimit prlimit64
    );
    let forwarding = wrappers!(
        close _Fork clone pthread_create pthread_mutex_init vmsplice setuid seteuid setreuid setresuid
        setgid setegid setregid setresgid setgroups
        read write readv writev pread pwrite preadv pwritev preadv2 pwritev2 lseek ioctl fopen fdopen freopen
        ftruncate fallocate posix_fallocate
        execl execle execlp execv execve execvp execvpe
        execveat fexecve posix_spawn posix_spawnp system popen
    );
    shield::run(next::resolve_all);
    // The loader may call the program's allocator, whose mappings the shield would hide.
    // SAFETY: the names are strings, and each wrapper stands in for the function of its name.
    unsafe {
        let libc = next::dlopen()(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        let find = |handle, name: &str| {
            libc::dlsym(handle, CStr::from_bytes_with_nul_unchecked(name.as_bytes()).as_ptr())
                as usize
        };
        // A library between us and libc may yet look its own next one up, which must not be ours.
        let is_direct = |&(name, _): &(&str, _)| find(libc::RTLD_NEXT, name) == find(libc, name);
        let all = replacing.into_iter().chain(forwarding.into_iter().filter(is_direct));
        for (name, ours) in all.filter(|_| !libc.is_null()) {
            let theirs = find(libc, name);
            shield::run(move || libraries::redirect(theirs, ours));
        }
    }
}

extern "C" fn prepare() {
    // Threads may do it side by side. Waiting for one would not survive a `fork`.
    static DONE: AtomicBool = AtomicBool::new(false);
    if !DONE.load(Acquire) && !shield::is_inside() {
        redirect_libc();
        DONE.store(true, Release);
    }
}

/// These jump to libc's, which picks the search path and the namespace by its return address.
macro_rules! prepared {
    ($($name:ident),*) => {$(
        const _: () = {
            extern "C" fn destination() -> usize {
                prepare();
                next::$name() as usize
            }

            farmem_sys::export_trampoline!(destination: $name);
        };
    )*};
}

prepared!(dlopen, dlmopen);
