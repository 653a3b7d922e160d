//! Which pages are present.

use crate::{Errno, Extent, PAGE_BYTES, Result, call, call_for_descriptor, int, report};
use std::os::fd::AsRawFd;

/// Bits of an entry in `/proc/PID/pagemap`.
const IN_MEMORY: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const GUARD: u64 = 1 << 58;

/// Sets an entry of `present` for each page of `extent`, as `mincore` does, but to 0 or 1. Where a
/// seccomp filter forbids that call, it reads the page map.
///
/// After an error the entries mean nothing: do not take the pages for absent. The user is warned
/// if neither way is open.
pub fn find_present(extent: Extent, present: &mut [u8]) -> Result<()> {
    let present = &mut present[..extent.bytes.div_ceil(PAGE_BYTES)];
    let args = [extent.start, extent.bytes, present.as_mut_ptr() as usize];
    // SAFETY: `present` has a byte for each page.
    match unsafe { call(libc::SYS_mincore, args) } {
        Ok(0) => {
            present.iter_mut().for_each(|flags| *flags &= 1);
            Ok(())
        }
        Err(unmapped @ Errno(libc::ENOMEM)) => Err(unmapped),
        _ => read_page_map(extent.start / PAGE_BYTES, present).inspect_err(|errno| {
            report::warn_once!(
                "some memory stays local, beyond the budget, because a seccomp filter forbids \
                 mincore and /proc/self/pagemap cannot be read: {errno}\n  \
                 fix: allow mincore (systemd: SystemCallFilter=mincore)"
            );
        }),
    }
}

fn read_page_map(first_page: usize, present: &mut [u8]) -> Result<()> {
    // The process's own file is empty once its main thread has ended.
    let path = c"/proc/thread-self/pagemap".as_ptr() as usize;
    let args = [int(libc::AT_FDCWD), path, int(libc::O_RDONLY | libc::O_CLOEXEC)];
    // SAFETY: the path is a string.
    let map = unsafe { call_for_descriptor(libc::SYS_openat, args) }?;
    let mut entries = [0_u64; 512];
    let firsts = (first_page..).step_by(entries.len());
    for (present, page) in present.chunks_mut(entries.len()).zip(firsts) {
        let (to, bytes) = (entries.as_mut_ptr() as usize, present.len() * 8);
        // SAFETY: `entries` has room for that many bytes.
        if unsafe { call(libc::SYS_pread64, [int(map.as_raw_fd()), to, bytes, page * 8]) }? != bytes
        {
            return Err(Errno(libc::EIO));
        }
        for (flag, entry) in present.iter_mut().zip(entries) {
            *flag = u8::from(entry & (IN_MEMORY | SWAPPED) != 0 && entry & GUARD == 0);
        }
    }
    Ok(())
}
