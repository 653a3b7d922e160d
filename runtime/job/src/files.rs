//! The small text files of `/proc` and of cgroups.

use farmem_sys::{Errno, Result, call, call_for_descriptor, int};
use std::ffi::CString;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

pub fn open(path: &str, flags: i32) -> Result<OwnedFd> {
    let path = CString::new(path).map_err(|_| Errno(libc::EINVAL))?;
    let flags = int(flags | libc::O_CLOEXEC | libc::O_NOCTTY);
    // SAFETY: the path is a C string.
    unsafe {
        call_for_descriptor(libc::SYS_openat, [int(libc::AT_FDCWD), path.as_ptr() as usize, flags])
    }
}

pub fn read(path: &str) -> Option<String> {
    let file = open(path, libc::O_RDONLY).ok()?;
    let (mut text, mut chunk) = (Vec::new(), [0_u8; 4096]);
    loop {
        let args = [int(file.as_raw_fd()), chunk.as_mut_ptr() as usize, chunk.len()];
        // SAFETY: the buffer has the length that is passed.
        let length = unsafe { call(libc::SYS_read, args) }.ok()?;
        text.extend_from_slice(&chunk[..length]);
        // Each further read has the kernel write the text anew, and only long tables need one.
        if length < chunk.len() / 4 {
            return Some(String::from_utf8_lossy(&text).into_owned());
        }
    }
}

/// A file that holds one number.
pub fn number(path: &str) -> Option<i64> {
    read(path)?.trim().parse().ok().map(crate::signed)
}

/// The number after `key` on a line of `text`, in bytes if its unit is `kB`.
pub fn field(text: &str, key: &str) -> Option<i64> {
    let after_key = |line| str::strip_prefix(line, key)?.strip_prefix([' ', ':']);
    let mut words = text.lines().find_map(after_key)?.split_ascii_whitespace();
    let value = crate::signed(words.next()?.parse().ok()?);
    Some(if words.next() == Some("kB") { value << 10 } else { value })
}

pub fn status(fd: RawFd) -> Option<libc::stat> {
    // SAFETY: `stat` is plain data, which the call fills.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        call(libc::SYS_fstat, [int(fd), &raw mut status as usize]).ok().map(|_| status)
    }
}
