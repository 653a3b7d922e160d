//! Instructions that Rust has no sound way to ask for.

use std::arch::asm;

/// The `syscall` instruction. A failure is a negated error number.
///
/// # Safety
/// Whatever that system call requires.
#[inline]
pub unsafe fn syscall(number: libc::c_long, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: the x86-64 system call convention; the caller vouches for the call itself.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// Compares and exchanges, and returns what was there. The intrinsic can turn into a call to
/// libatomic, whose fallback is a lock that other processes do not see.
///
/// # Safety
/// `field` is aligned to 16 bytes and writable.
#[inline]
pub unsafe fn compare_exchange_pair(
    field: *mut [u64; 2],
    old: [u64; 2],
    new: [u64; 2],
) -> [u64; 2] {
    let [mut low, mut high] = old;
    // SAFETY: the caller's guarantee. `rbx` belongs to the compiler, so it is put back.
    unsafe {
        asm!(
            "xchg rbx, rsi",
            "lock cmpxchg16b [rdi]",
            "mov rbx, rsi",
            in("rdi") field,
            inout("rsi") new[0] => _,
            in("rcx") new[1],
            inout("rax") low,
            inout("rdx") high,
            options(nostack),
        );
    }
    [low, high]
}

/// How a seccomp filter is told that a call came by the `syscall` instruction.
pub const AUDIT_ARCH: u32 = 0xc000_003e;

/// `clone`, whose child runs `work(argument)` on the stack that ends at `stack_end`, and exits.
///
/// # Safety
/// The stack is 16-byte aligned and the child's alone, and `work` suits a child with these flags.
pub unsafe fn clone_and_run(
    flags: usize,
    stack_end: usize,
    work: unsafe extern "C" fn(usize),
    argument: usize,
) -> isize {
    let result;
    // SAFETY: the caller's guarantee. The child never leaves this block.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov rdi, r13",
            "call r12",
            "mov eax, {exit}",
            "xor edi, edi",
            "syscall",
            "ud2",
            "2:",
            exit = const libc::SYS_exit,
            inlateout("rax") libc::SYS_clone => result,
            in("rdi") flags, in("rsi") stack_end, in("rdx") 0, in("r10") 0, in("r8") 0,
            in("r12") work, in("r13") argument,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// Copies the general registers, and then the address of the next instruction, and returns false.
/// The copy is as if it had returned true, so an interpreter that starts there takes the other path.
#[inline(always)]
pub fn snapshot(registers: &mut [u64; 17]) -> bool {
    let resumed: u64;
    // SAFETY: it writes only the array and `rax`.
    unsafe {
        asm!(
            "mov $1, %eax",
            ".set .Lsaved, 0",
            ".irp name, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
            "mov %\\name, .Lsaved(%rdi)",
            ".set .Lsaved, .Lsaved + 8",
            ".endr",
            "lea 2f(%rip), %rax",
            "mov %rax, 128(%rdi)",
            "xor %eax, %eax",
            "2:",
            in("rdi") registers.as_mut_ptr(),
            out("rax") resumed,
            options(att_syntax, nostack),
        );
    }
    resumed != 0
}

/// The instruction pointer, `rsp` and `rbp` of the calling function, from which its stack unwinds.
#[inline(always)]
pub fn frame_registers() -> [usize; 3] {
    let (pc, sp, bp);
    // SAFETY: it only reads registers. Without `nostack`, the caller's frame is set up by then.
    unsafe {
        asm!(
            "lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp",
            out("rax") pc, out("rcx") sp, out("rdx") bp,
            options(preserves_flags),
        );
    }
    [pc, sp, bp]
}
