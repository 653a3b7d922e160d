//! The common integer instructions, and the way to all the others.

use super::flags::{self, CARRY, Flags, OVERFLOW, sign};
use super::machine::Machine;
use super::op::{self, Kind, Op, Shift};
use crate::value::{Value, low_bits, sign_extend};

/// A repeated string instruction that is longer is left to the read-ahead of streams.
const MAX_STRING_BYTES: u64 = 32 << 10;

#[inline(always)]
pub fn add(a: Value, b: Value, carry: Option<bool>, bytes: u8) -> (Value, Flags) {
    let wide = u128::from(a.bits) + u128::from(b.bits) + u128::from(carry == Some(true));
    let sum = Value::known_if(wide as u64, a.is_known() && b.is_known() && carry.is_some());
    let overflow = sign((a.bits ^ sum.bits) & (b.bits ^ sum.bits), bytes);
    (sum, Flags::of(sum, bytes, wide > low_bits(bytes).into(), overflow))
}

#[inline(always)]
pub fn subtract(a: Value, b: Value, borrow: Option<bool>, bytes: u8) -> (Value, Flags) {
    let taken = u128::from(b.bits) + u128::from(borrow == Some(true));
    let known = a.is_known() && b.is_known() && borrow.is_some();
    let rest = Value::known_if(a.bits.wrapping_sub(taken as u64), known);
    let overflow = sign((a.bits ^ b.bits) & (a.bits ^ rest.bits), bytes);
    (rest, Flags::of(rest, bytes, taken > a.bits.into(), overflow))
}

impl Machine<'_> {
    /// Executes an instruction that does not end a block.
    pub fn execute(&mut self, op: &Op) {
        match op.kind {
            Kind::Mov => self.mov(op),
            Kind::Movsx => self.extend(op),
            Kind::Lea => self.finish(op, self.address(op)),
            Kind::Add => self.add(op),
            Kind::Adc => self.arithmetic(op, add, self.cpu.flags.get(CARRY)),
            Kind::Sub => self.subtract(op),
            Kind::Sbb => self.arithmetic(op, subtract, self.cpu.flags.get(CARRY)),
            Kind::Step => {
                let carry = self.cpu.flags.get(CARRY);
                self.arithmetic(op, add, Some(false));
                self.cpu.flags = self.cpu.flags.with(CARRY, carry);
            }
            Kind::Cmp => self.compare(op),
            Kind::Test => self.test(op),
            Kind::And => self.and(op),
            Kind::Or => self.or(op),
            Kind::Xor => self.xor(op),
            Kind::Shift(shift) => self.shift(op, shift),
            Kind::Imul => self.multiply(op),
            Kind::Push => {
                let value = self.get(op, op.a, 8);
                self.push(value);
            }
            Kind::Pop => {
                let value = self.pop();
                self.finish(op, value);
            }
            Kind::Cmov => {
                let (a, b) = self.sources(op);
                let chosen = match self.cpu.flags.holds(op.aux) {
                    Some(true) => b,
                    Some(false) => a,
                    None if a == b => a,
                    None => Value::UNKNOWN,
                };
                self.finish(op, chosen);
            }
            Kind::Set => self.finish(op, self.cpu.flags.holds(op.aux).map(u64::from).into()),
            Kind::Wide(wide) => self.wide(op, wide),
            Kind::Bits(bits) => self.bits(op, bits),
            Kind::String => self.string(op),
            Kind::Vector(vector) => self.vector(op, vector),
            Kind::ZeroUpper => {
                self.cpu.vectors[..16].iter_mut().for_each(|lanes| lanes[2..].fill(Value::of(0)));
            }
            Kind::Float(float) => self.float(op, float),
            Kind::X87(x87) => self.x87(op, x87),
            Kind::Opaque => self.opaque(op),
            Kind::SystemCall => self.system_call(),
            Kind::Nop | Kind::Branch | Kind::Jump | Kind::Call | Kind::Return | Kind::Stop => {}
        }
    }

    #[inline(always)]
    pub fn mov(&mut self, op: &Op) {
        let value = self.get(op, op.a, op.from);
        self.finish(op, value);
    }

    #[inline(always)]
    pub fn extend(&mut self, op: &Op) {
        let value = self.get(op, op.a, op.from);
        self.finish(op, value.map(|bits| sign_extend(bits, op.from) as u64));
    }

    #[inline(always)]
    pub fn or(&mut self, op: &Op) {
        self.logic_to_dst(op, |a, b| a | b);
    }

    #[inline(always)]
    pub fn add(&mut self, op: &Op) {
        self.arithmetic(op, add, Some(false));
    }

    #[inline(always)]
    pub fn subtract(&mut self, op: &Op) {
        self.arithmetic(op, subtract, Some(false));
    }

    #[inline(always)]
    pub fn compare(&mut self, op: &Op) {
        let (a, b) = self.sources(op);
        self.cpu.flags = subtract(a, b, Some(false), op.size).1;
    }

    #[inline(always)]
    pub fn test(&mut self, op: &Op) {
        self.logic(op, |a, b| a & b);
    }

    #[inline(always)]
    pub fn and(&mut self, op: &Op) {
        self.logic_to_dst(op, |a, b| a & b);
    }

    #[inline(always)]
    pub fn xor(&mut self, op: &Op) {
        self.logic_to_dst(op, |a, b| a ^ b);
    }

    #[inline(always)]
    fn arithmetic(
        &mut self,
        op: &Op,
        function: impl Fn(Value, Value, Option<bool>, u8) -> (Value, Flags),
        carry: Option<bool>,
    ) {
        let (a, b) = self.sources(op);
        let (result, flags) = function(a, b, carry, op.size);
        self.cpu.flags = flags;
        self.finish(op, result);
    }

    #[inline(always)]
    fn logic(&mut self, op: &Op, function: impl Fn(u64, u64) -> u64) -> Value {
        let (a, b) = self.sources(op);
        let result = Value { bits: function(a.bits, b.bits), known: a.known & b.known };
        self.cpu.flags = Flags::of(result, op.size, false, false);
        result
    }

    #[inline(always)]
    fn logic_to_dst(&mut self, op: &Op, function: impl Fn(u64, u64) -> u64) {
        let result = self.logic(op, function);
        self.finish(op, result);
    }

    fn multiply(&mut self, op: &Op) {
        let (a, b) = self.sources(op);
        let (product, wrapped) =
            sign_extend(a.bits, op.size).overflowing_mul(sign_extend(b.bits, op.size));
        let overflow = wrapped || sign_extend(product as u64, op.size) != product;
        let result = a.zip(b, |_, _| product as u64);
        self.cpu.flags =
            Flags::UNKNOWN.with(CARRY | OVERFLOW, result.is_known().then_some(overflow));
        self.finish(op, result);
    }

    /// Shifts `a` by `b`. A double shift takes its new bits from the register `aux`.
    #[inline(always)]
    pub fn shift(&mut self, op: &Op, shift: Shift) {
        let (a, count) = (self.get(op, op.a, op.size), self.get(op, op.b, 1));
        let width = 8 * u32::from(op.size);
        let by = count.bits as u32 % width.max(32);
        if by == 0 && count.is_known() {
            return self.finish(op, a);
        }
        let double = matches!(shift, Shift::DoubleLeft | Shift::DoubleRight);
        let rotates = matches!(shift, Shift::RotateLeft | Shift::RotateRight);
        let by = if rotates { by % width } else { by };
        let fill = match shift {
            Shift::Left | Shift::Right | Shift::Arithmetic => Value::of(0),
            Shift::RotateLeft | Shift::RotateRight => a,
            Shift::DoubleLeft | Shift::DoubleRight => self.word(op.aux).truncate(op.size),
        };
        let back = width.wrapping_sub(by);
        let (bits, carry) = match shift {
            Shift::Left | Shift::RotateLeft | Shift::DoubleLeft => {
                let bits = a.bits << by | fill.bits.unbounded_shr(back);
                (bits, (if rotates { bits } else { a.bits.unbounded_shr(back) }) & 1 == 1)
            }
            Shift::Right | Shift::RotateRight | Shift::DoubleRight => {
                let bits = a.bits >> by | fill.bits.unbounded_shl(back);
                let out = a.bits.unbounded_shr(by.wrapping_sub(1)) & 1 == 1;
                (bits, if rotates { sign(bits, op.size) } else { out })
            }
            Shift::Arithmetic => {
                let signed = sign_extend(a.bits, op.size);
                ((signed >> by) as u64, signed.unbounded_shr(by.wrapping_sub(1)) & 1 == 1)
            }
        };
        let known = a.is_known() && count.is_known() && fill.is_known() && !(double && by > width);
        let result = Value::known_if(bits, known);
        if !op.is(Op::KEEPS_FLAGS) {
            let others =
                if rotates { self.cpu.flags } else { Flags::of(result, op.size, false, false) };
            self.cpu.flags =
                others.without(OVERFLOW).with(CARRY, (known && by < width).then_some(carry));
        }
        self.finish(op, result);
    }

    /// `movs` if `a` is memory, or else `stos`. The direction flag is clear, as the ABI demands.
    fn string(&mut self, op: &Op) {
        let count = if op.is(Op::REPEATS) { self.word(op::RCX) } else { Value::of(1) };
        let bytes = count.map(|count| count.saturating_mul(op.size.into()));
        let (from, to) = (self.word(op::RSI), self.word(op::RDI));
        let total = bytes.get().unwrap_or(1);
        self.trapped |= total > MAX_STRING_BYTES;
        let copies = op.a == op::MEMORY;
        let fill = (0..8 / op.size)
            .fold(Value::UNKNOWN, |fill, at| fill.with(at * op.size, op.size, self.word(op::RAX)));
        let overlaps = copies && to.bits.wrapping_sub(from.bits) < 8;
        let stride = if overlaps { op.size } else { 8 };
        for at in (0..if self.trapped { 0 } else { total }).step_by(stride.into()) {
            let (size, place) =
                ((total - at).min(stride.into()) as u8, |it: u64| it.wrapping_add(at));
            let value = if copies { self.load(from.map(place), size) } else { fill };
            self.store(to.map(place), size, if bytes.is_known() { value } else { Value::UNKNOWN });
            self.steps += 1;
        }
        self.set_word(op::RDI, to.zip(bytes, u64::wrapping_add));
        if copies {
            self.set_word(op::RSI, from.zip(bytes, u64::wrapping_add));
        }
        if op.is(Op::REPEATS) {
            self.set_word(op::RCX, Value::of(0));
        }
    }

    fn opaque(&mut self, op: &Op) {
        let address = self.address(op);
        for at in (0..op.memory_bytes).step_by(8) {
            let address = address.map(|address| address.wrapping_add(at.into()));
            let bytes = (op.memory_bytes - at).min(8);
            if op.is(Op::STORES) {
                self.store(address, bytes, Value::UNKNOWN);
            } else {
                self.load(address, bytes);
            }
        }
        let mut written = op.imm;
        while written != 0 {
            match written.trailing_zeros() as usize {
                word @ ..32 => self.cpu.words[word] = Value::UNKNOWN,
                vector => self.cpu.vectors[vector % 32] = [Value::UNKNOWN; 8],
            }
            written &= written - 1;
        }
        for (at, flag) in flags::EACH.into_iter().enumerate() {
            self.cpu.flags = self.cpu.flags.without(flag * u16::from(op.aux >> at & 1));
        }
        if op.is(Op::X87) {
            (self.cpu.x87, self.cpu.remainder_done) = ([Value::UNKNOWN; 8], false);
        }
    }
}
