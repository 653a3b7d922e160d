//! Keeps the descriptors of the green threads' scheduler from a program that closes all it has.
//!
//! The scheduler offers no way to reach them, so the linker sends this library's calls of `eventfd`
//! and `epoll_create1` here.

use farmem_store::descriptors::Sheltered;
use std::ffi::{c_int, c_long, c_uint};
use std::os::fd::{FromRawFd, OwnedFd};

farmem_sys::define_link_wrapper!(eventfd);
farmem_sys::define_link_wrapper!(epoll_create1);

extern "C" fn eventfd(count: c_uint, flags: c_int) -> c_int {
    // SAFETY: the call takes no pointer.
    shelter(unsafe { libc::syscall(libc::SYS_eventfd2, count, flags) })
}

extern "C" fn epoll_create1(flags: c_int) -> c_int {
    // SAFETY: the call takes no pointer.
    shelter(unsafe { libc::syscall(libc::SYS_epoll_create1, flags) })
}

fn shelter(made: c_long) -> c_int {
    match c_int::try_from(made).unwrap_or(-1) {
        fd @ 0.. if farmem_green::is_starting() => {
            // SAFETY: the descriptor is new, and nobody else knows it yet.
            Sheltered::new(unsafe { OwnedFd::from_raw_fd(fd) }).map_or(-1, Sheltered::fix)
        }
        other => other,
    }
}
