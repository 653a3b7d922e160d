//! Decodes vector and floating-point instructions, in their SSE, AVX and AVX-512 forms.

use super::{Operands, place_of};
use crate::x86::op::{self, Float, Kind, Op, Vector, X87};
use iced_x86::{Mnemonic as M, RoundingControl};

const EQUAL: u8 = 0;
const GREATER: u8 = 6;

pub fn translate(operands: &Operands) -> Option<Op> {
    let instruction = operands.instruction;
    if instruction.is_broadcast() || instruction.rounding_control() != RoundingControl::None {
        return None;
    }
    let mask = place_of(instruction.op_mask());
    if let Some(op) = packed(operands) {
        let zeroing = Op::ZEROING * u8::from(instruction.zeroing_masking());
        return Some(Op { mask, marks: op.marks | zeroing, ..op });
    }
    let unmasked = || part(operands).or_else(|| scalar(operands)).or_else(|| x87(operands));
    (mask == op::ZERO).then(unmasked).flatten()
}

/// `dst = a OP b`, where the SSE form has no `a` of its own.
fn binary(operands: &Operands, kind: Kind) -> Op {
    operands.op(kind, if operands.count() == 2 { [0, 0, 1] } else { [0, 1, 2] })
}

/// Instructions on every lane.
fn packed(operands: &Operands) -> Option<Op> {
    let size = operands.sizes.into_iter().max()?;
    let both = |vector, from| Op { size, from, ..binary(operands, Kind::Vector(vector)) };
    let last = operands.count().checked_sub(1)?;
    let one = |vector, from| Op { size, from, ..operands.op(Kind::Vector(vector), [0, last, 3]) };
    let shift = |vector, from| operands.places.contains(&op::IMMEDIATE).then(|| one(vector, from));
    let cancelling = |op: Op| if op.a == op.b { Op { a: op::ZERO, b: op::ZERO, ..op } } else { op };
    let compare = |aux, from| Op { aux, ..cancelling(both(Vector::Compare, from)) };
    let by_predicate = |vector, from| Op { aux: operands.common.imm as u8, ..both(vector, from) };
    Some(match operands.instruction.mnemonic() {
        M::Movaps
        | M::Movups
        | M::Movdqa
        | M::Movdqu
        | M::Movntdq
        | M::Movntps
        | M::Lddqu
        | M::Vmovaps
        | M::Vmovups
        | M::Vmovdqa
        | M::Vmovdqu
        | M::Vmovntdq
        | M::Vmovntps
        | M::Vlddqu
        | M::Vmovdqa32
        | M::Vmovdqu32 => one(Vector::Move, 4),
        M::Movapd | M::Movupd | M::Vmovapd | M::Vmovupd | M::Vmovdqa64 | M::Vmovdqu64 => {
            one(Vector::Move, 8)
        }
        M::Vmovdqu8 => one(Vector::Move, 1),
        M::Vmovdqu16 => one(Vector::Move, 2),
        M::Vpbroadcastb => one(Vector::Broadcast, 1),
        M::Vpbroadcastw => one(Vector::Broadcast, 2),
        M::Vpbroadcastd | M::Vbroadcastss => one(Vector::Broadcast, 4),
        M::Vpbroadcastq | M::Vbroadcastsd => one(Vector::Broadcast, 8),
        M::Movddup | M::Vmovddup if size == 16 => one(Vector::Broadcast, 8),
        M::Pand | M::Vpand | M::Vpandd | M::Andps | M::Vandps => both(Vector::And, 4),
        M::Vpandq | M::Andpd | M::Vandpd => both(Vector::And, 8),
        M::Pandn | M::Vpandn | M::Vpandnd | M::Andnps | M::Vandnps => both(Vector::AndNot, 4),
        M::Vpandnq | M::Andnpd | M::Vandnpd => both(Vector::AndNot, 8),
        M::Por | M::Vpor | M::Vpord | M::Orps | M::Vorps => both(Vector::Or, 4),
        M::Vporq | M::Orpd | M::Vorpd => both(Vector::Or, 8),
        M::Pxor | M::Vpxor | M::Vpxord | M::Xorps | M::Vxorps => cancelling(both(Vector::Xor, 4)),
        M::Vpxorq | M::Xorpd | M::Vxorpd => cancelling(both(Vector::Xor, 8)),
        M::Vpternlogd => both(Vector::Ternary, 4),
        M::Vpternlogq => both(Vector::Ternary, 8),
        M::Paddb | M::Vpaddb => both(Vector::Add, 1),
        M::Paddw | M::Vpaddw => both(Vector::Add, 2),
        M::Paddd | M::Vpaddd => both(Vector::Add, 4),
        M::Paddq | M::Vpaddq => both(Vector::Add, 8),
        M::Psubb | M::Vpsubb => both(Vector::Sub, 1),
        M::Psubw | M::Vpsubw => both(Vector::Sub, 2),
        M::Psubd | M::Vpsubd => both(Vector::Sub, 4),
        M::Psubq | M::Vpsubq => both(Vector::Sub, 8),
        M::Pmulld | M::Vpmulld => both(Vector::MulLow, 4),
        M::Vpmullq => both(Vector::MulLow, 8),
        M::Pmuludq | M::Vpmuludq => both(Vector::MulWide, 8),
        M::Pminub | M::Vpminub => both(Vector::Min, 1),
        M::Pminud | M::Vpminud => both(Vector::Min, 4),
        M::Pmaxub | M::Vpmaxub => both(Vector::Max, 1),
        M::Pslld | M::Vpslld => shift(Vector::ShiftLeft, 4)?,
        M::Psllq | M::Vpsllq => shift(Vector::ShiftLeft, 8)?,
        M::Psrld | M::Vpsrld => shift(Vector::ShiftRight, 4)?,
        M::Psrlq | M::Vpsrlq => shift(Vector::ShiftRight, 8)?,
        M::Pslldq | M::Vpslldq => one(Vector::BytesLeft, 1),
        M::Psrldq | M::Vpsrldq => one(Vector::BytesRight, 1),
        M::Palignr | M::Vpalignr => both(Vector::AlignRight, 1),
        M::Pcmpeqb | M::Vpcmpeqb => compare(EQUAL, 1),
        M::Pcmpeqw | M::Vpcmpeqw => compare(EQUAL, 2),
        M::Pcmpeqd | M::Vpcmpeqd => compare(EQUAL, 4),
        M::Pcmpeqq | M::Vpcmpeqq => compare(EQUAL, 8),
        M::Pcmpgtb | M::Vpcmpgtb => compare(GREATER, 1),
        M::Pcmpgtd | M::Vpcmpgtd => compare(GREATER, 4),
        M::Pcmpgtq | M::Vpcmpgtq => compare(GREATER, 8),
        M::Vpcmpb => by_predicate(Vector::Compare, 1),
        M::Vpcmpd => by_predicate(Vector::Compare, 4),
        M::Vpcmpub => by_predicate(Vector::CompareUnsigned, 1),
        M::Vpcmpud => by_predicate(Vector::CompareUnsigned, 4),
        M::Vptestmb => both(Vector::TestAny, 1),
        M::Vptestmd => both(Vector::TestAny, 4),
        M::Vptestnmb => both(Vector::TestNone, 1),
        M::Vptestnmd => both(Vector::TestNone, 4),
        M::Pmovmskb | M::Vpmovmskb | M::Vpmovb2m => one(Vector::SignMask, 1),
        M::Movmskps | M::Vmovmskps => one(Vector::SignMask, 4),
        M::Movmskpd | M::Vmovmskpd => one(Vector::SignMask, 8),
        M::Ptest | M::Vptest => both(Vector::TestFlags, 8),
        M::Punpcklbw | M::Vpunpcklbw => both(Vector::UnpackLow, 1),
        M::Punpcklwd | M::Vpunpcklwd => both(Vector::UnpackLow, 2),
        M::Punpckldq | M::Vpunpckldq | M::Unpcklps | M::Vunpcklps => both(Vector::UnpackLow, 4),
        M::Punpcklqdq | M::Vpunpcklqdq | M::Unpcklpd | M::Vunpcklpd | M::Movlhps | M::Vmovlhps => {
            both(Vector::UnpackLow, 8)
        }
        M::Punpckhdq | M::Vpunpckhdq => both(Vector::UnpackHigh, 4),
        M::Punpckhqdq | M::Vpunpckhqdq | M::Unpckhpd | M::Vunpckhpd => both(Vector::UnpackHigh, 8),
        M::Movhlps | M::Vmovhlps => {
            let op = both(Vector::UnpackHigh, 8);
            Op { a: op.b, b: op.a, ..op }
        }
        M::Pshufd | M::Vpshufd => one(Vector::ShuffleWords, 4),
        M::Pshuflw | M::Vpshuflw => one(Vector::ShuffleWords, 2),
        M::Pshufb | M::Vpshufb => both(Vector::ShuffleBytes, 1),
        M::Aesenc | M::Vaesenc => both(Vector::AesRound, 8),
        _ => return None,
    })
}

/// Moves of one lane.
fn part(operands: &Operands) -> Option<Op> {
    let Operands { places, common, .. } = *operands;
    let lane =
        |op: Op, from: u8, index: u64| Op { size: 16, from, aux: index as u8 % (16 / from), ..op };
    let extract =
        |from, index| lane(operands.op(Kind::Vector(Vector::Extract), [0, 1, 3]), from, index);
    let insert = |from, index| lane(binary(operands, Kind::Vector(Vector::Insert)), from, index);
    let half = |index| if places[0] == op::MEMORY { extract(8, index) } else { insert(8, index) };
    let number =
        |from| if places.contains(&op::MEMORY) { extract(from, 0) } else { insert(from, 0) };
    Some(match operands.instruction.mnemonic() {
        M::Movd | M::Vmovd => extract(4, 0),
        M::Movq | M::Vmovq => extract(8, 0),
        M::Movss | M::Vmovss => number(4),
        M::Movsd | M::Vmovsd => number(8),
        M::Movlps | M::Movlpd | M::Vmovlps | M::Vmovlpd => half(0),
        M::Movhps | M::Movhpd | M::Vmovhps | M::Vmovhpd => half(1),
        M::Pextrb | M::Vpextrb => extract(1, common.imm),
        M::Pextrw | M::Vpextrw => extract(2, common.imm),
        M::Pextrd | M::Vpextrd => extract(4, common.imm),
        M::Pextrq | M::Vpextrq => extract(8, common.imm),
        M::Pinsrb | M::Vpinsrb => insert(1, common.imm),
        M::Pinsrw | M::Vpinsrw => insert(2, common.imm),
        M::Pinsrd | M::Vpinsrd => insert(4, common.imm),
        M::Pinsrq | M::Vpinsrq => insert(8, common.imm),
        M::Vzeroupper => return Some(Op { kind: Kind::ZeroUpper, ..Op::NOP }),
        _ => return None,
    })
}

fn scalar(operands: &Operands) -> Option<Op> {
    let Operands { instruction, sizes, common, .. } = *operands;
    let convert = |float, size, from| Op { size, from, ..binary(operands, Kind::Float(float)) };
    let (single, double) = (|float| convert(float, 4, 4), |float| convert(float, 8, 8));
    let source_bytes = sizes[operands.count().checked_sub(1)?];
    let fused = |aux, imm| Op { aux, imm, ..double(Float::Fused) };
    let predicate = common.imm as u8 % if common.is(Op::LEGACY) { 8 } else { 16 };
    Some(match instruction.mnemonic() {
        M::Addsd | M::Vaddsd => double(Float::Add),
        M::Addss | M::Vaddss => single(Float::Add),
        M::Subsd | M::Vsubsd => double(Float::Sub),
        M::Subss | M::Vsubss => single(Float::Sub),
        M::Mulsd | M::Vmulsd => double(Float::Mul),
        M::Mulss | M::Vmulss => single(Float::Mul),
        M::Divsd | M::Vdivsd => double(Float::Div),
        M::Divss | M::Vdivss => single(Float::Div),
        M::Minsd | M::Vminsd => double(Float::Min),
        M::Minss | M::Vminss => single(Float::Min),
        M::Maxsd | M::Vmaxsd => double(Float::Max),
        M::Maxss | M::Vmaxss => single(Float::Max),
        M::Sqrtsd | M::Vsqrtsd => double(Float::Sqrt),
        M::Sqrtss | M::Vsqrtss => single(Float::Sqrt),
        M::Roundsd | M::Vroundsd => double(Float::Round),
        M::Roundss | M::Vroundss => single(Float::Round),
        M::Vrndscalesd if common.imm < 16 => double(Float::Round),
        M::Ucomisd | M::Vucomisd | M::Comisd | M::Vcomisd => double(Float::Compare),
        M::Ucomiss | M::Vucomiss | M::Comiss | M::Vcomiss => single(Float::Compare),
        M::Cmpsd | M::Vcmpsd if sizes[0] == 16 => {
            Op { aux: predicate, ..double(Float::CompareMask) }
        }
        M::Cmpss | M::Vcmpss if sizes[0] == 16 => {
            Op { aux: predicate, ..single(Float::CompareMask) }
        }
        M::Cvtsi2sd | M::Vcvtsi2sd => convert(Float::FromInteger, 8, source_bytes),
        M::Cvtsi2ss | M::Vcvtsi2ss => convert(Float::FromInteger, 4, source_bytes),
        M::Cvtss2sd | M::Vcvtss2sd => convert(Float::ChangeWidth, 8, 4),
        M::Cvtsd2ss | M::Vcvtsd2ss => convert(Float::ChangeWidth, 4, 8),
        M::Cvtsd2si | M::Vcvtsd2si => convert(Float::ToInteger, sizes[0], 8),
        M::Cvtss2si | M::Vcvtss2si => convert(Float::ToInteger, sizes[0], 4),
        M::Cvttsd2si | M::Vcvttsd2si => convert(Float::Truncate, sizes[0], 8),
        M::Cvttss2si | M::Vcvttss2si => convert(Float::Truncate, sizes[0], 4),
        M::Vfmadd132sd => fused(132, 0),
        M::Vfmadd213sd => fused(213, 0),
        M::Vfmadd231sd => fused(231, 0),
        M::Vfmsub132sd => fused(132, 1),
        M::Vfmsub213sd => fused(213, 1),
        M::Vfmsub231sd => fused(231, 1),
        M::Vfnmadd132sd => fused(132, 2),
        M::Vfnmadd213sd => fused(213, 2),
        M::Vfnmadd231sd => fused(231, 2),
        _ => return None,
    })
}

fn x87(operands: &Operands) -> Option<Op> {
    let last = operands.count().saturating_sub(1);
    let is_double = operands.places[last] != op::MEMORY || operands.sizes[last] == 8;
    let kind = match operands.instruction.mnemonic() {
        M::Fld if is_double => X87::Load,
        M::Fst if is_double => X87::Store,
        M::Fstp if is_double => X87::StorePop,
        M::Fxch => X87::Exchange,
        M::Fprem => X87::Remainder,
        M::Fnstsw => X87::Status,
        M::Fincstp => X87::Pop,
        _ => return None,
    };
    Some(operands.op(Kind::X87(kind), [0, last, 3]))
}
