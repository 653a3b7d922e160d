//! Instructions that test, count and move bits, and those of the mask registers.

use super::flags::{CARRY, Flags, PARITY, ZERO};
use super::machine::Machine;
use super::op::{Bits, Op};
use crate::value::{Value, low_bits};

/// The positions of the set bits, from the lowest.
fn ones(mask: u64) -> impl Iterator<Item = u32> {
    (0..64).filter(move |at| mask >> at & 1 == 1)
}

fn crc32c(crc: u64, data: u64, bytes: u8) -> u64 {
    const POLYNOMIAL: u64 = 0x82f6_3b78;
    (0..8 * bytes).fold((crc & low_bits(4)) ^ data, |crc, _| (crc >> 1) ^ ((crc & 1) * POLYNOMIAL))
}

fn below(count: u64) -> u64 {
    !u64::MAX.unbounded_shl((count & 0xff) as u32)
}

impl Machine<'_> {
    pub fn bits(&mut self, op: &Op, kind: Bits) {
        let (size, width) = (op.size, 8 * u32::from(op.size));
        let (a, b) = (self.get(op, op.a, size), self.get(op, op.b, op.from));
        let is_zero = |value: Value| value.truncate(size).get().map(|bits| bits == 0);
        let logic = |result: Value, carry| {
            let flags = Flags::of(result, size, false, false).without(PARITY);
            (result, flags.with(CARRY, carry))
        };
        let counted =
            |count| (count, Flags::UNKNOWN.with(CARRY, is_zero(a)).with(ZERO, is_zero(count)));
        let kept = |result| (result, self.cpu.flags);
        let (result, flags) = match kind {
            Bits::Not => kept(Value { bits: !a.bits, ..a }),
            Bits::Test | Bits::Set | Bits::Reset | Bits::Complement => {
                let bit = b.map(|at| 1 << (at % u64::from(width)));
                let was_set = is_zero(a.zip(bit, |a, bit| a & bit)).map(|clear| !clear);
                let flags = Flags::UNKNOWN.with(CARRY, was_set);
                match kind {
                    Bits::Set => (a.zip(bit, |a, bit| a | bit), flags),
                    Bits::Reset => (a.zip(bit, |a, bit| a & !bit), flags),
                    Bits::Complement => (a.zip(bit, |a, bit| a ^ bit), flags),
                    _ => return self.cpu.flags = flags,
                }
            }
            Bits::Bsf | Bits::Bsr => {
                self.cpu.flags = Flags::UNKNOWN.with(ZERO, is_zero(a));
                return match a.get() {
                    Some(0) => {}
                    Some(a) if kind == Bits::Bsf => {
                        self.finish(op, Value::of(a.trailing_zeros().into()));
                    }
                    Some(a) => self.finish(op, Value::of(a.ilog2().into())),
                    None => self.set_word(op.dst, Value::UNKNOWN),
                };
            }
            Bits::Tzcnt => counted(a.map(|a| a.trailing_zeros().min(width).into())),
            Bits::Lzcnt => counted(a.map(|a| (a.leading_zeros() + width - 64).into())),
            Bits::Popcnt => {
                let flags = Flags::compared(a.bits == 0, false, false, a.is_known());
                (a.map(|a| a.count_ones().into()), flags)
            }
            Bits::Swap => kept(a.map(|a| a.swap_bytes() >> (64 - width))),
            Bits::Andn => logic(a.zip(b, |a, b| !a & b), Some(false)),
            Bits::Bzhi => {
                let beyond = b.get().map(|count| count & 0xff >= width.into());
                logic(a.zip(b, |a, count| a & below(count)), beyond)
            }
            Bits::Bextr => {
                let field = a.zip(b, |a, b| a.unbounded_shr((b & 0xff) as u32) & below(b >> 8));
                (field, Flags::UNKNOWN.with(ZERO, is_zero(field)))
            }
            Bits::Blsr => logic(a.map(|a| a & a.wrapping_sub(1)), is_zero(a)),
            Bits::Blsi => logic(a.map(|a| a & a.wrapping_neg()), is_zero(a).map(|zero| !zero)),
            Bits::Blsmsk => logic(a.map(|a| a ^ a.wrapping_sub(1)), is_zero(a)),
            Bits::Pdep => kept(a.zip(b, |a, mask| {
                ones(mask).enumerate().map(|(from, to)| (a >> from & 1) << to).sum()
            })),
            Bits::Pext => kept(a.zip(b, |a, mask| {
                ones(mask).enumerate().map(|(to, from)| (a >> from & 1) << to).sum()
            })),
            Bits::Crc32 => kept(a.zip(b, |crc, data| crc32c(crc, data, op.from))),
            Bits::MaskOr => kept(a.zip(b, |a, b| a | b)),
            Bits::MaskAnd => kept(a.zip(b, |a, b| a & b)),
            Bits::MaskXor => kept(a.zip(b, |a, b| a ^ b)),
            Bits::MaskXnor => kept(a.zip(b, |a, b| !(a ^ b))),
            Bits::MaskUnpack => kept(b.with(size / 2, size / 2, a)),
            Bits::MaskOrTest | Bits::MaskTest => {
                let (zero, carry) = match kind {
                    Bits::MaskTest => (a.bits & b.bits == 0, !a.bits & b.bits == 0),
                    _ => (a.bits | b.bits == 0, a.bits | b.bits == low_bits(size)),
                };
                let known = a.is_known() && b.is_known();
                return self.cpu.flags = Flags::compared(zero, false, carry, known);
            }
        };
        self.cpu.flags = flags;
        self.finish(op, result);
    }
}
