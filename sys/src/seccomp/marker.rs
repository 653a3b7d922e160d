//! Telling the programs that a process executes to stay local, without a call that could kill them.
//!
//! `exec` keeps a filter, but not farmem's copy of it, and the filter may forbid the very calls with
//! which it would be probed. So farmem adds a filter of its own, the *marker*, which is inherited in
//! the same way. All it does is give an unusual error for closing one impossible descriptor.

use crate::raw::{Errno, forward};
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, sock_filter};

const DESCRIPTOR: u32 = 0xfa53_ecc0;
const ANSWER: i32 = libc::EHWPOISON;
const FIRST_ARGUMENT: u32 = 16;

#[expect(clippy::cast_possible_truncation, reason = "the codes and the number are small")]
pub(super) const PROGRAM: [sock_filter; 6] = {
    const fn step(code: u32, k: u32, jf: u8) -> sock_filter {
        sock_filter { code: code as u16, jt: 0, jf, k }
    }
    [
        step(BPF_LD | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, libc::SYS_close.cast_unsigned() as u32, 3),
        step(BPF_LD | BPF_ABS, FIRST_ARGUMENT, 0),
        step(BPF_JMP | BPF_JEQ, DESCRIPTOR, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | ANSWER.cast_unsigned(), 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ]
};

/// Whether the calling thread has the marker. The dynamic loader has needed `close` already.
pub fn is_present() -> bool {
    // SAFETY: no descriptor has this number.
    unsafe { forward(libc::SYS_close, [DESCRIPTOR as usize]) == Err(Errno(ANSWER)) }
}
