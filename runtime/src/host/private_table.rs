//! The descriptor table of the pager's threads, which the program cannot close.

use farmem_store::descriptors;
use farmem_sys::report;
use farmem_uffd::sys::{self, int};

/// Gives the calling thread a table of its own, holding only the sheltered descriptors.
pub fn enter() {
    enter_with(descriptors::next_exposed);
}

/// As [`enter`], holding only what `next_kept` finds from each number upwards.
pub fn enter_with(next_kept: impl Fn(i32) -> Option<i32>) {
    let mut from = 0;
    loop {
        let kept = next_kept(from);
        if kept != Some(from) {
            let args = [
                int(from),
                int(kept.map_or(i32::MAX, |kept| kept - 1)),
                libc::CLOSE_RANGE_UNSHARE as usize,
            ];
            // SAFETY: the first call copies the table, so only copies are closed.
            if let Err(errno) = unsafe { sys::call(libc::SYS_close_range, args) } {
                report::kernel_refused("give the pager its own descriptor table", errno);
            }
        }
        let Some(kept) = kept else { break };
        from = kept + 1;
    }
    // Placeholders, so that a library's stray message cannot land in a socket of ours.
    for _ in 0..3 {
        // SAFETY: the call takes no pointer.
        let _ = unsafe { sys::call(libc::SYS_epoll_create1, [int(libc::EPOLL_CLOEXEC)]) };
    }
    descriptors::enter_private_table();
}
