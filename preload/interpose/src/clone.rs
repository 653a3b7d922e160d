//! `clone` and `clone3`, where they are a `fork` by another name.
//!
//! Any other use goes straight through. If that child has an address space of its own, the managed
//! memory is missing from it.

use crate::next::{self, CloneMain};
use crate::{fork, low_int, to_c};
use farmem_runtime::process::fork::{child, halt_eviction, keep, keep_stack};
use farmem_runtime::space;
use farmem_uffd::{PAGE_BYTES, sys};
use std::ffi::{c_int, c_void};

/// A child that shares its memory needs no pager. One with these others could not start one.
pub const NOT_A_FORK: c_int = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_SETTLS;

/// The fields of `clone_args` that point to where the kernel writes ids, and the one for the stack.
const ID_FIELDS: std::ops::Range<usize> = 1..4;
pub const STACK_FIELD: usize = 5;
/// An id for each of the 32 levels of PID namespaces.
const MAX_ID_LIST_BYTES: usize = 32 * size_of::<libc::pid_t>();

/// The kernel writes ids while no fault can be served.
fn halt_and_keep(places: &[usize]) {
    halt_eviction();
    places.iter().for_each(|&place| keep(place, size_of::<libc::pid_t>()));
}

unsafe extern "C" fn begin(start: *mut c_void) -> c_int {
    child();
    // SAFETY: `start` points into the child's copy of the frame of `clone`, below.
    unsafe {
        let (main, argument) = start.cast::<(CloneMain, *mut c_void)>().read();
        // glibc would end only this thread, and leave the pager's.
        libc::_exit(main(argument))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clone(
    main: Option<CloneMain>,
    stack: usize,
    flags: c_int,
    argument: *mut c_void,
    parent_id: usize,
    tls: usize,
    child_id: usize,
) -> c_int {
    let Some(main) = main else { return low_int(crate::fail(libc::EINVAL).cast_unsigned()) };
    let clone = next::clone();
    // SAFETY: the caller's contract. `begin` goes on to `main`.
    let call =
        |main, argument| unsafe { clone(main, stack, flags, argument, parent_id, tls, child_id) };
    if flags & NOT_A_FORK != 0 {
        // The kernel clears the word while the child exits, when it no longer waits for a page.
        if flags & libc::CLONE_CHILD_CLEARTID != 0 {
            space::anchor(child_id, size_of::<libc::pid_t>());
        }
        return call(main, argument);
    }
    let mut start = (main, argument);
    halt_and_keep(&[parent_id, child_id]);
    keep_stack(stack);
    low_int(fork::seal_around(|| call(begin, (&raw mut start).cast()) as isize).cast_unsigned())
}

/// The system call `clone`, with no stack and none of [`NOT_A_FORK`].
///
/// # Safety
/// As for the system call.
pub unsafe fn as_fork(flags: usize, parent_id: usize, child_id: usize) -> isize {
    halt_and_keep(&[parent_id, child_id]);
    fork::seal_around(|| {
        // SAFETY: the caller's contract.
        to_c(unsafe { sys::forward(libc::SYS_clone, [flags, 0, parent_id, child_id]) })
    })
}

/// The system call `clone3`, with no stack and none of [`NOT_A_FORK`].
///
/// # Safety
/// As for the system call; `arguments` has at least the structure's first 64 bytes.
pub unsafe fn as_fork3(arguments: *const [usize; 8], bytes: usize) -> isize {
    // SAFETY: the caller's contract. The ninth field, if there is one, points to a list of ids.
    unsafe {
        let fields = arguments.read();
        halt_and_keep(&fields[ID_FIELDS]);
        keep(arguments as usize, bytes.min(PAGE_BYTES));
        if bytes > size_of_val(&fields) {
            keep(arguments.add(1).cast::<usize>().read(), MAX_ID_LIST_BYTES);
        }
        fork::seal_around(|| to_c(sys::forward(libc::SYS_clone3, [arguments as usize, bytes])))
    }
}
