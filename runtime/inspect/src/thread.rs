//! Finding another thread's thread pointer.
//!
//! glibc keeps a thread's list of robust mutexes at a fixed distance from its thread pointer, and
//! the kernel tells any thread of the process where that list is.

use crate::reader::Reader;
use farmem_sys::{arch, call};

fn robust_list(thread: u32) -> Option<u64> {
    let (mut head, mut bytes) = (0u64, 0usize);
    let args = [thread as usize, &raw mut head as usize, &raw mut bytes as usize];
    // SAFETY: both pointers are valid for a word.
    unsafe { call(libc::SYS_get_robust_list, args) }.ok().map(|_| head).filter(|&head| head != 0)
}

/// The base of `fs` in `thread`, if glibc started it.
pub fn thread_pointer(thread: u32, reader: &Reader) -> Option<u64> {
    let distance = robust_list(0)?.wrapping_sub(arch::rseq::thread_pointer() as u64);
    let pointer = robust_list(thread)?.wrapping_sub(distance);
    // A thread's control block begins with its own address.
    (reader.word(pointer)? == pointer).then_some(pointer)
}
