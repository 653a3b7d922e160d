//! Integer instructions with two results, or with implicit operands.

use super::flags::{CARRY, Flags, OVERFLOW, PARITY, SIGN, ZERO, sign};
use super::integer::{add, subtract};
use super::machine::Machine;
use super::op::{MEMORY, Op, RAX, RBP, RDX, RSP, Wide};
use crate::value::{Value, low_bits, sign_extend};

/// The quotient and remainder, or nothing where the CPU would trap.
fn divide(high: u64, low: u64, divisor: u64, bytes: u8, signed: bool) -> Option<(u64, u64)> {
    let width = 8 * u32::from(bytes);
    if signed {
        let dividend = i128::from(sign_extend(high, bytes)) << width | i128::from(low);
        let divisor = i128::from(sign_extend(divisor, bytes));
        let quotient = dividend.checked_div(divisor)?;
        let fits = i128::from(sign_extend(quotient as u64, bytes)) == quotient;
        fits.then(|| (quotient as u64, (dividend - quotient * divisor) as u64))
    } else {
        let dividend = u128::from(high) << width | u128::from(low);
        let quotient = (high < divisor).then(|| (dividend / u128::from(divisor)) as u64)?;
        Some((quotient, low.wrapping_sub(quotient.wrapping_mul(divisor))))
    }
}

impl Machine<'_> {
    pub fn wide(&mut self, op: &Op, wide: Wide) {
        let size = op.size;
        let accumulator = self.word(RAX).truncate(size);
        match wide {
            Wide::Mul | Wide::Imul => {
                let factor = self.get(op, op.a, size);
                let extend = |bits| match wide {
                    Wide::Imul => sign_extend(bits, size).into(),
                    _ => i128::from(bits),
                };
                let product = extend(accumulator.bits).wrapping_mul(extend(factor.bits));
                let overflow = extend(product as u64 & low_bits(size)) != product;
                let low = accumulator.zip(factor, |_, _| product as u64);
                self.set(op, RAX, size, low);
                self.set(op, RDX, size, low.map(|_| (product >> (8 * size)) as u64));
                self.cpu.flags =
                    Flags::UNKNOWN.with(CARRY | OVERFLOW, low.is_known().then_some(overflow));
            }
            Wide::Mulx => {
                let (a, b) = (self.word(RDX).truncate(size), self.get(op, op.b, size));
                let product = u128::from(a.bits) * u128::from(b.bits);
                self.set(op, op.a, size, a.zip(b, |_, _| product as u64));
                self.finish(op, a.zip(b, |_, _| (product >> (8 * size)) as u64));
            }
            Wide::Div | Wide::Idiv => {
                let (high, divisor) = (self.word(RDX).truncate(size), self.get(op, op.a, size));
                let known = accumulator.is_known() && high.is_known() && divisor.is_known();
                let signed = wide == Wide::Idiv;
                let results = known
                    .then(|| divide(high.bits, accumulator.bits, divisor.bits, size, signed))
                    .flatten();
                self.trapped |= known && results.is_none();
                self.set(op, RAX, size, results.map(|both| both.0).into());
                self.set(op, RDX, size, results.map(|both| both.1).into());
                self.cpu.flags = Flags::UNKNOWN;
            }
            Wide::SignFill => {
                let fill = accumulator.map(|bits| if sign(bits, size) { u64::MAX } else { 0 });
                self.set(op, RDX, size, fill);
            }
            Wide::Xchg => {
                let (a, b) = self.sources(op);
                self.set_both(op, b, a);
            }
            Wide::Xadd => {
                let (a, b) = self.sources(op);
                let (sum, flags) = add(a, b, Some(false), size);
                self.cpu.flags = flags;
                self.set_both(op, sum, a);
            }
            Wide::Cmpxchg => self.compare_exchange(op, accumulator),
            Wide::Leave => {
                self.set_word(RSP, self.word(RBP));
                let saved = self.pop();
                self.set_word(RBP, saved);
            }
            Wide::Sahf => {
                let high = self.word(RAX).skip(1).truncate(1).get();
                for flag in [CARRY, PARITY, ZERO, SIGN] {
                    let set = high.map(|high| high as u16 & flag != 0);
                    self.cpu.flags = self.cpu.flags.with(flag, set);
                }
            }
        }
    }

    /// Writes `dst` and `b`: memory before the register that may address it, and otherwise `dst` last.
    fn set_both(&mut self, op: &Op, dst: Value, b: Value) {
        if op.dst == MEMORY {
            self.finish(op, dst);
            self.set(op, op.b, op.size, b);
        } else {
            self.set(op, op.b, op.size, b);
            self.finish(op, dst);
        }
    }

    fn compare_exchange(&mut self, op: &Op, expected: Value) {
        let (found, new) = self.sources(op);
        self.cpu.flags = subtract(expected, found, Some(false), op.size).1;
        match self.cpu.flags.get(ZERO) {
            Some(true) => self.finish(op, new),
            Some(false) => self.set(op, RAX, op.size, found),
            None => {
                // Whichever of the two is not written keeps its upper half.
                let size = if op.size == 4 { 8 } else { op.size };
                self.set(op, op.dst, if op.dst == MEMORY { op.size } else { size }, Value::UNKNOWN);
                self.set(op, RAX, size, Value::UNKNOWN);
            }
        }
    }
}
