//! Decodes integer instructions, branches, and those of the mask registers.

use super::Operands;
use crate::x86::op::{self, Bits, Kind, Op, Shift, Wide};
use iced_x86::Mnemonic as M;

pub fn translate(operands: &Operands) -> Option<Op> {
    let Operands { instruction, places, sizes, .. } = *operands;
    // `dst OP= source`, `dst = OP source`, `dst = a OP b`, and `OP dst`.
    let update = |kind| operands.op(kind, [0, 0, 1]);
    let unary = |kind| operands.op(kind, [0, 1, 3]);
    let binary = |kind| operands.op(kind, [0, 1, 2]);
    let single = |kind| operands.op(kind, [0, 0, 3]);
    let sized = |op: Op, size| Op { size, from: size, ..op };
    let constant = |op: Op, imm| Op { b: op::IMMEDIATE, imm, ..op };
    // The result does not depend on a register that is both operands.
    let cancelling = |op: Op| if op.a == op.b { Op { a: op::ZERO, b: op::ZERO, ..op } } else { op };
    let quiet =
        |shift| Op { marks: operands.common.marks | Op::KEEPS_FLAGS, ..binary(Kind::Shift(shift)) };
    let double = |shift| Op { aux: places[1], ..operands.op(Kind::Shift(shift), [0, 0, 2]) };
    let widen = |size: u8| Op {
        kind: Kind::Movsx,
        size,
        from: size / 2,
        dst: op::RAX,
        a: op::RAX,
        ..Op::NOP
    };
    let wide = |wide| (sizes[0] > 1).then(|| single(Kind::Wide(wide)));
    // With a register for the bit's number, the bit may lie outside the memory operand.
    let bit = |bits| {
        (places[0] != op::MEMORY || places[1] == op::IMMEDIATE).then(|| update(Kind::Bits(bits)))
    };
    let mask = |bits, size| sized(binary(Kind::Bits(bits)), size);
    let mask_test = |bits, size| sized(update(Kind::Bits(bits)), size);
    let stack =
        |kind| (instruction.stack_pointer_increment().abs() == 8).then(|| sized(single(kind), 8));
    // iced numbers the conditions as the opcodes do, from one.
    let conditional =
        |op: Op| Op { aux: (instruction.condition_code() as u8).wrapping_sub(1), ..op };
    Some(match instruction.mnemonic() {
        M::Nop | M::Endbr64 | M::Lfence | M::Mfence | M::Sfence | M::Cld | M::Wait | M::Ffree => {
            Op::NOP
        }
        M::Prefetcht0 | M::Prefetcht1 | M::Prefetcht2 | M::Prefetchnta | M::Prefetchw => Op::NOP,
        M::Mov => unary(Kind::Mov),
        M::Movzx => Op { from: sizes[1], ..unary(Kind::Mov) },
        M::Movsx | M::Movsxd => Op { from: sizes[1], ..unary(Kind::Movsx) },
        M::Lea => Op { segment: op::ZERO, ..unary(Kind::Lea) },
        M::Add => update(Kind::Add),
        M::Adc => update(Kind::Adc),
        M::Sub => cancelling(update(Kind::Sub)),
        M::Sbb => cancelling(update(Kind::Sbb)),
        M::Xor => cancelling(update(Kind::Xor)),
        M::Cmp => update(Kind::Cmp),
        M::And => update(Kind::And),
        M::Or
            if places[1] == op::IMMEDIATE
                && operands.common.imm == u64::MAX
                && places[0] != op::MEMORY =>
        {
            Op { a: op::ZERO, ..update(Kind::Or) }
        }
        M::Or => update(Kind::Or),
        M::Test => update(Kind::Test),
        M::Inc => constant(single(Kind::Step), 1),
        M::Dec => constant(single(Kind::Step), u64::MAX),
        M::Neg => operands.op(Kind::Sub, [0, 3, 0]),
        M::Not => single(Kind::Bits(Bits::Not)),
        M::Shl | M::Sal => update(Kind::Shift(Shift::Left)),
        M::Shr => update(Kind::Shift(Shift::Right)),
        M::Sar => update(Kind::Shift(Shift::Arithmetic)),
        M::Rol => update(Kind::Shift(Shift::RotateLeft)),
        M::Ror => update(Kind::Shift(Shift::RotateRight)),
        M::Shlx => quiet(Shift::Left),
        M::Shrx => quiet(Shift::Right),
        M::Sarx => quiet(Shift::Arithmetic),
        M::Rorx => quiet(Shift::RotateRight),
        M::Shld => double(Shift::DoubleLeft),
        M::Shrd => double(Shift::DoubleRight),
        M::Imul if instruction.op_count() == 3 => binary(Kind::Imul),
        M::Imul if instruction.op_count() == 2 => update(Kind::Imul),
        M::Imul => wide(Wide::Imul)?,
        M::Mul => wide(Wide::Mul)?,
        M::Div => wide(Wide::Div)?,
        M::Idiv => wide(Wide::Idiv)?,
        M::Mulx => binary(Kind::Wide(Wide::Mulx)),
        M::Cbw => widen(2),
        M::Cwde => widen(4),
        M::Cdqe => widen(8),
        M::Cwd => sized(single(Kind::Wide(Wide::SignFill)), 2),
        M::Cdq => sized(single(Kind::Wide(Wide::SignFill)), 4),
        M::Cqo => sized(single(Kind::Wide(Wide::SignFill)), 8),
        M::Xchg => update(Kind::Wide(Wide::Xchg)),
        M::Xadd => update(Kind::Wide(Wide::Xadd)),
        M::Cmpxchg => update(Kind::Wide(Wide::Cmpxchg)),
        M::Sahf => sized(single(Kind::Wide(Wide::Sahf)), 8),
        M::Leave if instruction.code() == iced_x86::Code::Leaveq => {
            sized(single(Kind::Wide(Wide::Leave)), 8)
        }
        M::Push => stack(Kind::Push)?,
        M::Pop => stack(Kind::Pop)?,
        M::Bt => bit(Bits::Test)?,
        M::Bts => bit(Bits::Set)?,
        M::Btr => bit(Bits::Reset)?,
        M::Btc => bit(Bits::Complement)?,
        M::Bsf => unary(Kind::Bits(Bits::Bsf)),
        M::Bsr => unary(Kind::Bits(Bits::Bsr)),
        M::Tzcnt => unary(Kind::Bits(Bits::Tzcnt)),
        M::Lzcnt => unary(Kind::Bits(Bits::Lzcnt)),
        M::Popcnt => unary(Kind::Bits(Bits::Popcnt)),
        M::Blsr => unary(Kind::Bits(Bits::Blsr)),
        M::Blsi => unary(Kind::Bits(Bits::Blsi)),
        M::Blsmsk => unary(Kind::Bits(Bits::Blsmsk)),
        M::Movbe => unary(Kind::Bits(Bits::Swap)),
        M::Bswap if sizes[0] >= 4 => single(Kind::Bits(Bits::Swap)),
        M::Andn => binary(Kind::Bits(Bits::Andn)),
        M::Bzhi => binary(Kind::Bits(Bits::Bzhi)),
        M::Bextr => binary(Kind::Bits(Bits::Bextr)),
        M::Pdep => binary(Kind::Bits(Bits::Pdep)),
        M::Pext => binary(Kind::Bits(Bits::Pext)),
        M::Crc32 => Op { size: 4, from: sizes[1], ..update(Kind::Bits(Bits::Crc32)) },
        M::Kmovb | M::Kmovw | M::Kmovd | M::Kmovq => {
            let from = match instruction.mnemonic() {
                M::Kmovb => 1,
                M::Kmovw => 2,
                M::Kmovd => 4,
                _ => 8,
            };
            Op { from, ..unary(Kind::Mov) }
        }
        M::Kord => mask(Bits::MaskOr, 4),
        M::Korq => mask(Bits::MaskOr, 8),
        M::Kandd => mask(Bits::MaskAnd, 4),
        M::Kandq => mask(Bits::MaskAnd, 8),
        M::Kxord => cancelling(mask(Bits::MaskXor, 4)),
        M::Kxorq => cancelling(mask(Bits::MaskXor, 8)),
        M::Kxnord => cancelling(mask(Bits::MaskXnor, 4)),
        M::Kxnorq => cancelling(mask(Bits::MaskXnor, 8)),
        M::Kunpckbw => mask(Bits::MaskUnpack, 2),
        M::Kunpckwd => mask(Bits::MaskUnpack, 4),
        M::Kunpckdq => mask(Bits::MaskUnpack, 8),
        M::Kortestw => mask_test(Bits::MaskOrTest, 2),
        M::Kortestd => mask_test(Bits::MaskOrTest, 4),
        M::Kortestq => mask_test(Bits::MaskOrTest, 8),
        M::Ktestd => mask_test(Bits::MaskTest, 4),
        M::Ktestq => mask_test(Bits::MaskTest, 8),
        M::Movsb | M::Movsw | M::Movsd | M::Movsq | M::Stosb | M::Stosw | M::Stosd | M::Stosq
            if instruction.is_string_instruction() =>
        {
            let repeats = instruction.has_rep_prefix() || instruction.has_repne_prefix();
            Op { marks: Op::REPEATS * u8::from(repeats), ..unary(Kind::String) }
        }
        M::Cmovo
        | M::Cmovno
        | M::Cmovb
        | M::Cmovae
        | M::Cmove
        | M::Cmovne
        | M::Cmovbe
        | M::Cmova
        | M::Cmovs
        | M::Cmovns
        | M::Cmovp
        | M::Cmovnp
        | M::Cmovl
        | M::Cmovge
        | M::Cmovle
        | M::Cmovg => conditional(update(Kind::Cmov)),
        M::Seto
        | M::Setno
        | M::Setb
        | M::Setae
        | M::Sete
        | M::Setne
        | M::Setbe
        | M::Seta
        | M::Sets
        | M::Setns
        | M::Setp
        | M::Setnp
        | M::Setl
        | M::Setge
        | M::Setle
        | M::Setg => conditional(single(Kind::Set)),
        M::Jmp if instruction.is_jmp_short_or_near() || instruction.is_jmp_near_indirect() => {
            single(Kind::Jump)
        }
        M::Call if instruction.is_call_near() || instruction.is_call_near_indirect() => {
            single(Kind::Call)
        }
        M::Ret => single(Kind::Return),
        _ if instruction.is_jcc_short_or_near() => conditional(single(Kind::Branch)),
        _ => return None,
    })
}
