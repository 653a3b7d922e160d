//! Changes of user, group and namespace.
//!
//! glibc has every thread repeat a change of user, in a signal handler that reads the request from
//! the caller's stack. The pager's threads cannot fault, so the request is made on a stack of ours.

use crate::{next, to_c_int};
use farmem_runtime::process::{namespaces, shield};
use farmem_uffd::sys::Errno;
use std::ffi::{c_char, c_int};

/// The kernel's `NGROUPS_MAX`.
const MAX_GROUPS: usize = 65536;

fn shielded(call: impl FnOnce() -> c_int) -> c_int {
    to_c_int(shield::run(move || if call() == 0 { Ok(0) } else { Err(Errno(crate::errno())) }))
}

macro_rules! set_ids {
    ($($name:ident),*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(first: u32, second: u32, third: u32) -> c_int {
            // SAFETY: the function takes no pointer.
            shielded(move || unsafe { next::$name()(first, second, third) })
        }
    )*};
}

set_ids!(setuid, seteuid, setreuid, setresuid, setgid, setegid, setregid, setresgid);

#[unsafe(no_mangle)]
unsafe extern "C" fn setgroups(count: usize, groups: *const libc::gid_t) -> c_int {
    // SAFETY: the caller's contract. No lock is held, so reading the list may fault.
    shielded(move || unsafe {
        if groups.is_null() || count > MAX_GROUPS {
            return next::setgroups()(count, groups);
        }
        let local_copy = std::slice::from_raw_parts(groups, count).to_vec();
        next::setgroups()(count, local_copy.as_ptr())
    })
}

/// glibc's would call its own `setgroups`, with a list from the heap.
#[unsafe(no_mangle)]
unsafe extern "C" fn initgroups(user: *const c_char, group: libc::gid_t) -> c_int {
    let mut groups = vec![0; MAX_GROUPS];
    let mut count = crate::low_int(MAX_GROUPS);
    // SAFETY: the caller passes a string, and the list has room for `count` groups. Like glibc's, this
    // leaves out those that the kernel would refuse.
    unsafe {
        let all_fit = libc::getgrouplist(user, group, groups.as_mut_ptr(), &raw mut count) >= 0;
        match usize::try_from(count) {
            Ok(count) if all_fit || count > MAX_GROUPS => {
                setgroups(count.min(MAX_GROUPS), groups.as_ptr())
            }
            _ => to_c_int(Err(Errno(libc::ENOMEM))),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn unshare(flags: c_int) -> c_int {
    to_c_int(namespaces::unshare(flags))
}

#[unsafe(no_mangle)]
extern "C" fn setns(fd: c_int, flags: c_int) -> c_int {
    to_c_int(namespaces::setns(fd, flags))
}
