//! Listing a directory without `opendir`, which calls a `malloc` that may be the program's own.

use crate::{Errno, Result, call, call_for_descriptor, int};
use std::ffi::{CStr, CString};
use std::os::fd::AsRawFd;

/// Where a `linux_dirent64` has its length, and its name.
const LENGTH_AT: usize = 16;
const NAME_AT: usize = 19;

/// The entries of `path` whose names are numbers, as in `/proc`.
pub fn numbers_in(path: &str) -> Result<Vec<i32>> {
    let path = CString::new(path).map_err(|_| Errno(libc::EINVAL))?;
    let flags = int(libc::O_RDONLY | libc::O_DIRECTORY | libc::O_CLOEXEC);
    let args = [int(libc::AT_FDCWD), path.as_ptr() as usize, flags];
    // SAFETY: the path is a string.
    let directory = unsafe { call_for_descriptor(libc::SYS_openat, args) }?;
    let (mut numbers, mut buffer) = (Vec::new(), [0_u8; 2048]);
    loop {
        let args = [int(directory.as_raw_fd()), buffer.as_mut_ptr() as usize, buffer.len()];
        // SAFETY: the buffer has the length that is passed.
        let mut rest = &buffer[..unsafe { call(libc::SYS_getdents64, args) }?];
        if rest.is_empty() {
            return Ok(numbers);
        }
        while rest.len() > NAME_AT {
            let length = u16::from_ne_bytes([rest[LENGTH_AT], rest[LENGTH_AT + 1]]);
            let name = CStr::from_bytes_until_nul(&rest[NAME_AT..]).unwrap_or_default();
            numbers.extend(name.to_str().ok().and_then(|name| name.parse::<i32>().ok()));
            rest = rest.get(usize::from(length).max(NAME_AT)..).unwrap_or_default();
        }
    }
}
