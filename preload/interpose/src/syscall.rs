//! `syscall`, through which programs reach the same calls that the other modules wrap.

use crate::exec::{Program, admit};
use crate::{clone, descriptors, fork, low_int, pinning, restrictions, sizing, to_c, transfers};
use farmem_runtime::process::{self, namespaces};
use farmem_runtime::space;
use farmem_uffd::sys::Errno;
use libc::c_long;

const NUMBERS: usize = 512;

/// Whether `wrapped` handles each number.
static IS_WRAPPED: [bool; NUMBERS] = {
    let numbers = [
        libc::SYS_mmap,
        libc::SYS_munmap,
        libc::SYS_mremap,
        libc::SYS_mprotect,
        libc::SYS_pkey_mprotect,
        libc::SYS_madvise,
        libc::SYS_mlock,
        libc::SYS_mlock2,
        libc::SYS_munlock,
        libc::SYS_mlockall,
        libc::SYS_munlockall,
        libc::SYS_close,
        libc::SYS_close_range,
        libc::SYS_dup2,
        libc::SYS_dup3,
        libc::SYS_fork,
        libc::SYS_execve,
        libc::SYS_execveat,
        libc::SYS_vmsplice,
        libc::SYS_io_uring_setup,
        libc::SYS_setsockopt,
        libc::SYS_mincore,
        libc::SYS_shmat,
        libc::SYS_process_madvise,
        libc::SYS_unshare,
        libc::SYS_setns,
        libc::SYS_sigaltstack,
        libc::SYS_set_tid_address,
        libc::SYS_prctl,
        libc::SYS_seccomp,
        libc::SYS_setrlimit,
        libc::SYS_prlimit64,
        libc::SYS_read,
        libc::SYS_write,
        libc::SYS_readv,
        libc::SYS_writev,
        libc::SYS_pread64,
        libc::SYS_pwrite64,
        libc::SYS_preadv,
        libc::SYS_pwritev,
        libc::SYS_preadv2,
        libc::SYS_pwritev2,
        libc::SYS_lseek,
        libc::SYS_ioctl,
        libc::SYS_memfd_create,
        libc::SYS_ftruncate,
        libc::SYS_fallocate,
    ];
    let (mut table, mut index) = ([false; NUMBERS], 0);
    while index < numbers.len() {
        table[(numbers[index].cast_unsigned() & 0xffff) as usize] = true;
        index += 1;
    }
    table
};

farmem_sys::export_syscall!(IS_WRAPPED, wrapped, failed, clone::NOT_A_FORK, clone::STACK_FIELD * 8);

extern "C" fn failed(negated_errno: i32) -> isize {
    crate::fail(-negated_errno)
}

unsafe extern "C" fn wrapped(
    number: i32,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    let number = c_long::from(number);
    let [int_a, int_b, int_c, int_d, int_e] = [a, b, c, d, e].map(low_int);
    // SAFETY: each arm has the contract of the system call that was asked for.
    unsafe {
        let direct = || farmem_sys::forward(number, [a, b, c, d, e, f]);
        to_c(match number {
            libc::SYS_mmap => space::mmap(a, b, int_c, int_d, int_e, f),
            libc::SYS_munmap => space::munmap(a, b),
            libc::SYS_mremap => space::mremap(a, b, c, int_d, e),
            libc::SYS_mprotect => space::mprotect(a, b, int_c, None),
            libc::SYS_pkey_mprotect => space::mprotect(a, b, int_c, Some(int_d)),
            libc::SYS_madvise => space::madvise(a, b, int_c),
            libc::SYS_mlock => space::mlock(a, b, 0),
            libc::SYS_mlock2 => space::mlock(a, b, c),
            libc::SYS_munlock => space::munlock(a, b),
            libc::SYS_mlockall => space::mlockall(int_a),
            libc::SYS_munlockall => space::munlockall(),
            libc::SYS_close if descriptors::is_ours(int_a) => Err(Errno(libc::EBADF)),
            libc::SYS_close_range => {
                descriptors::close_around(int_a.cast_unsigned(), int_b.cast_unsigned(), int_c)
            }
            libc::SYS_dup2 | libc::SYS_dup3 => descriptors::duplicate(number, int_a, int_b, int_c),
            libc::SYS_fork => return fork::around(|| to_c(direct())),
            libc::SYS_execve if !admit(Program::Path(a), c) => Err(Errno(libc::EPERM)),
            libc::SYS_execveat if !admit(Program::At(int_a, b), d) => Err(Errno(libc::EPERM)),
            libc::SYS_clone => return clone::as_fork(a, c, d),
            libc::SYS_clone3 => return clone::as_fork3(a as *const _, b),
            libc::SYS_mincore => space::mincore(a, b, c as *mut u8),
            libc::SYS_shmat => space::shmat(int_a, b, int_c),
            libc::SYS_process_madvise => {
                space::process_madvise(int_a, b as *const _, c, int_d, int_e.cast_unsigned())
            }
            libc::SYS_sigaltstack => pinning::set_alternate_stack(a, b),
            libc::SYS_set_tid_address => {
                space::anchor(a, size_of::<libc::pid_t>());
                direct()
            }
            libc::SYS_read
            | libc::SYS_write
            | libc::SYS_readv
            | libc::SYS_writev
            | libc::SYS_pread64
            | libc::SYS_pwrite64
            | libc::SYS_preadv
            | libc::SYS_pwritev
            | libc::SYS_preadv2
            | libc::SYS_pwritev2 => {
                transfers::intercept(number, int_a, b, c, d).unwrap_or_else(direct)
            }
            libc::SYS_lseek => direct().inspect(|&position| space::note_seek(int_a, position)),
            libc::SYS_ioctl if space::concerns_pager(int_b.cast_unsigned()) => {
                space::userfaultfd_request(int_a, int_b.cast_unsigned(), c)
            }
            libc::SYS_memfd_create => space::memfd_create(a, int_b.cast_unsigned()),
            libc::SYS_ftruncate => {
                sizing::expect(int_a, 0, 0, b.cast_signed());
                direct()
            }
            libc::SYS_fallocate => {
                sizing::expect(int_a, int_b, c.cast_signed(), d.cast_signed());
                direct()
            }
            libc::SYS_prctl | libc::SYS_seccomp => {
                restrictions::control(number, [a, b, c, d, e, f])
            }
            libc::SYS_setrlimit => restrictions::after_limit(int_a, b, direct()),
            libc::SYS_prlimit64 => restrictions::after_limit(int_b, c, direct()),
            libc::SYS_unshare => namespaces::unshare(int_a),
            libc::SYS_setns => namespaces::setns(int_a, int_b),
            libc::SYS_setsockopt if (int_b, int_c) != (libc::SOL_SOCKET, libc::SO_ZEROCOPY) => {
                direct()
            }
            libc::SYS_vmsplice | libc::SYS_io_uring_setup | libc::SYS_setsockopt => {
                process::stop_reusing_frames();
                direct()
            }
            _ => direct(),
        })
    }
}
