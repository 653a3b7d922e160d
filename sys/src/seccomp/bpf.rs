//! Running a seccomp filter's classic BPF, to learn what it would do with a call.

use crate::arch::AUDIT_ARCH;
use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_DIV, BPF_IMM, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT,
    BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_LEN, BPF_LSH, BPF_MEM, BPF_MUL, BPF_NEG, BPF_OR,
    BPF_RET, BPF_RSH, BPF_ST, BPF_STX, BPF_SUB, BPF_X, BPF_XOR, sock_filter,
};

const DATA_BYTES: u32 = 64;
const TO_ACCUMULATOR: u32 = 0x80;

/// What `program` returns for a call. Gives `None` if it looks at arguments that are not given, or
/// does something that the kernel would not accept.
pub fn run(
    program: &[sock_filter],
    number: libc::c_long,
    args: Option<&[usize; 6]>,
) -> Option<u32> {
    let (mut a, mut x, mut memory, mut next) = (0_u32, 0_u32, [0_u32; 16], 0);
    loop {
        let &sock_filter { code, jt, jf, k } = program.get(next)?;
        let code = u32::from(code);
        let operand = if code & BPF_X == 0 { k } else { x };
        next += 1;
        match code & 0x07 {
            class @ (BPF_LD | BPF_LDX) => {
                *if class == BPF_LD { &mut a } else { &mut x } = match code & 0xe0 {
                    BPF_ABS => load(k, number, args)?,
                    BPF_IMM => k,
                    BPF_LEN => DATA_BYTES,
                    BPF_MEM => *memory.get(k as usize)?,
                    _ => return None,
                }
            }
            BPF_ST => *memory.get_mut(k as usize)? = a,
            BPF_STX => *memory.get_mut(k as usize)? = x,
            BPF_ALU => a = compute(code & 0xf0, a, operand)?,
            BPF_JMP if code & 0xf0 == BPF_JA => next += k as usize,
            BPF_JMP => next += usize::from(if holds(code & 0xf0, a, operand)? { jt } else { jf }),
            BPF_RET => return Some(if code & BPF_A == 0 { k } else { a }),
            _ if code & TO_ACCUMULATOR == 0 => x = a,
            _ => a = x,
        }
    }
}

/// The word at `offset` of the kernel's `seccomp_data`.
#[expect(clippy::cast_possible_truncation, reason = "a filter reads each half by itself")]
fn load(offset: u32, number: libc::c_long, args: Option<&[usize; 6]>) -> Option<u32> {
    let whole = match offset / 8 {
        0 => return if offset == 0 { number.try_into().ok() } else { Some(AUDIT_ARCH) },
        // The instruction pointer: somewhere in this library.
        1 => load as *const () as usize,
        index => *args?.get(index as usize - 2)?,
    };
    Some((whole >> (offset % 8 * 8)) as u32)
}

fn compute(operation: u32, a: u32, operand: u32) -> Option<u32> {
    Some(match operation {
        BPF_ADD => a.wrapping_add(operand),
        BPF_SUB => a.wrapping_sub(operand),
        BPF_MUL => a.wrapping_mul(operand),
        BPF_DIV => a.checked_div(operand)?,
        BPF_OR => a | operand,
        BPF_AND => a & operand,
        BPF_XOR => a ^ operand,
        BPF_LSH => a.wrapping_shl(operand),
        BPF_RSH => a.wrapping_shr(operand),
        BPF_NEG => a.wrapping_neg(),
        _ => return None,
    })
}

fn holds(test: u32, a: u32, operand: u32) -> Option<bool> {
    Some(match test {
        BPF_JEQ => a == operand,
        BPF_JGT => a > operand,
        BPF_JGE => a >= operand,
        BPF_JSET => a & operand != 0,
        _ => return None,
    })
}
