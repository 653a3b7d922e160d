//! Making another thread copy out its registers, by a restartable sequence.
//!
//! A thread that returns to user mode inside the critical section that its `rseq_cs` names is sent
//! to that section's abort handler instead. Each *stub* here is such a handler. It copies the
//! registers to its [`Record`] and jumps to the start of the section. It changes no register or
//! flag and uses no stack, so a thread can pass through a stub at any time, and any number of
//! threads at once, provided that the start of the section never changes.

use std::arch::{asm, global_asm};
use std::sync::atomic::{AtomicU8, AtomicU64};

/// How many stubs there are.
pub const STUBS: usize = 256;
const STUB_BYTES: usize = 304;
/// What glibc registers, and the kernel expects before each abort handler.
const SIGNATURE: u32 = 0x5305_3053;

/// A `struct rseq_cs`, and then what its stub writes.
#[repr(C, align(64))]
pub struct Record {
    version_and_flags: AtomicU64,
    /// The section's first instruction.
    pub start: AtomicU64,
    /// The section's length.
    pub bytes: AtomicU64,
    /// The stub.
    pub abort: AtomicU64,
    /// In the order of their numbers, from `rax` to `r15`.
    pub general: [AtomicU64; 16],
    /// `xmm0` to `xmm15`.
    pub vectors: [[AtomicU64; 2]; 16],
    /// The carry, parity, zero, sign and overflow flags.
    pub flags: [AtomicU8; 5],
    /// Set last.
    pub written: AtomicU8,
}

/// A record for each stub.
// SAFETY: zero is a value of each atomic integer.
pub static RECORDS: [Record; STUBS] = unsafe { std::mem::zeroed() };

global_asm!(
    ".pushsection .text.farmem_rseq_stubs, \"ax\"",
    ".globl farmem_rseq_stubs",
    ".hidden farmem_rseq_stubs",
    ".hidden {records}",
    "farmem_rseq_stubs:",
    ".set .Lstub, 0",
    ".rept {stubs}",
    ".long {signature}",
    ".set .Lat, {record_bytes} * .Lstub + 32",
    ".irp name, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
    "mov %\\name, {records} + .Lat(%rip)",
    ".set .Lat, .Lat + 8",
    ".endr",
    ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
    "movups %xmm\\number, {records} + .Lat(%rip)",
    ".set .Lat, .Lat + 16",
    ".endr",
    ".irp flag, c, p, z, s, o",
    "set\\flag {records} + .Lat(%rip)",
    ".set .Lat, .Lat + 1",
    ".endr",
    "movb $1, {records} + .Lat(%rip)",
    ".set .Lat, {record_bytes} * .Lstub + 8",
    "notrack jmp *{records} + .Lat(%rip)",
    ".set .Lstub, .Lstub + 1",
    ".org farmem_rseq_stubs + {stub_bytes} * .Lstub, 0xcc",
    ".endr",
    ".popsection",
    stubs = const STUBS,
    stub_bytes = const STUB_BYTES,
    signature = const SIGNATURE,
    record_bytes = const size_of::<Record>(),
    records = sym RECORDS,
    options(att_syntax),
);

unsafe extern "C" {
    fn farmem_rseq_stubs();
}

/// The address of a stub, just after its signature.
pub fn stub_address(stub: usize) -> u64 {
    (farmem_rseq_stubs as *const () as usize + stub % STUBS * STUB_BYTES + 4) as u64
}

/// The calling thread's thread pointer.
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer in the first word that it points to.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags)) };
    pointer
}

/// The CPU's time-stamp counter.
pub fn cycles() -> u64 {
    // SAFETY: the instruction has no requirements.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Stores `value` at `target` if that holds zero and [`cycles`] has not passed `deadline`. Says
/// whether it did. The test of the time and the store are themselves a critical section, so the
/// caller cannot lose its CPU between them.
///
/// # Safety
/// `own_section` is the calling thread's registered `rseq_cs`. `target` is aligned, and may be
/// written until the deadline.
pub unsafe fn set_if_zero_before(
    own_section: *mut u64,
    target: *mut u64,
    value: u64,
    deadline: u64,
) -> bool {
    let done: u8;
    // SAFETY: the caller's guarantees. The descriptor and the signature are as the kernel wants.
    unsafe {
        asm!(
            ".pushsection .data.rel.ro.farmem_rseq, \"aw\"",
            ".balign 32",
            "2: .quad 0, 3f, 4f - 3f, 5f",
            ".popsection",
            "lea rax, [rip + 2b]",
            "mov [{own}], rax",
            "3: rdtsc",
            "shl rdx, 32",
            "or rdx, rax",
            "xor eax, eax",
            "cmp rdx, {deadline}",
            "ja 5f",
            "lock cmpxchg [{target}], {value}",
            "4: sete al",
            "jmp 6f",
            ".long {signature}",
            "5: xor eax, eax",
            "6: mov qword ptr [{own}], 0",
            own = in(reg) own_section,
            target = in(reg) target,
            value = in(reg) value,
            deadline = in(reg) deadline,
            signature = const SIGNATURE,
            out("al") done,
            out("rdx") _,
            options(nostack),
        );
    }
    done != 0
}
