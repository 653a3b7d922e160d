//! Scalar floating point, in which scripting languages compute their indices.
//!
//! Rounding is to nearest, as in nearly every program. A result that is not a number is unknown.

use super::flags::Flags;
use super::machine::Machine;
use super::op::{self, Float, Op, X87};
use crate::value::{Value, sign_extend};

/// A single is widened: doubles are so much more precise that rounding twice changes nothing.
fn number(value: Value, bytes: u8) -> f64 {
    if bytes == 4 { f32::from_bits(value.bits as u32).into() } else { f64::from_bits(value.bits) }
}

fn encode(number: f64, bytes: u8, known: bool) -> Value {
    let bits = if bytes == 4 { (number as f32).to_bits().into() } else { number.to_bits() };
    Value::known_if(bits, known && !number.is_nan())
}

/// What does not fit becomes the most negative integer.
fn to_integer(whole: f64, bytes: u8) -> u64 {
    let least = 1 << (8 * bytes - 1);
    if (-(least as f64)..least as f64).contains(&whole) { whole as i64 as u64 } else { least }
}

/// The predicates of `vcmpsd`.
fn compare(predicate: u8, a: f64, b: f64) -> bool {
    if a.is_nan() || b.is_nan() {
        return [false, false, false, true][usize::from(predicate % 4)]
            ^ (predicate & 4 != 0)
            ^ (predicate & 8 != 0);
    }
    [a == b, a < b, a <= b, false][usize::from(predicate % 4)] != (predicate & 4 != 0)
}

impl Machine<'_> {
    pub fn float(&mut self, op: &Op, kind: Float) {
        let size = op.size;
        let (first, second) = (self.get(op, op.a, size), self.get(op, op.b, op.from));
        let (a, b) = (number(first, size), number(second, op.from));
        let both = first.is_known() && second.is_known();
        let merges =
            matches!(kind, Float::Sqrt | Float::Round | Float::FromInteger | Float::ChangeWidth);
        let lacks = |value: Value| {
            value.known & 1 == 0 && value.bits as u32 == Value::NOT_GIVEN.bits as u32
        };
        self.lacked_vectors |= lacks(second) || lacks(first) && !merges;
        let of_both = |result| encode(result, size, both);
        let of_second = |result| encode(result, size, second.is_known());
        let result = match kind {
            Float::Add => of_both(a + b),
            Float::Sub => of_both(a - b),
            Float::Mul => of_both(a * b),
            Float::Div => of_both(a / b),
            Float::Min => of_both(if a < b { a } else { b }),
            Float::Max => of_both(if a > b { a } else { b }),
            Float::Sqrt => of_second(b.sqrt()),
            Float::Round => of_second(match op.imm % 8 {
                1 => b.floor(),
                2 => b.ceil(),
                3 => b.trunc(),
                _ => b.round_ties_even(),
            }),
            Float::Compare => {
                let unordered = a.is_nan() || b.is_nan();
                let (zero, carry) = (unordered || a == b, unordered || a < b);
                return self.cpu.flags = Flags::compared(zero, unordered, carry, both);
            }
            Float::CompareMask => {
                Value::known_if(if compare(op.aux, a, b) { u64::MAX } else { 0 }, both)
            }
            Float::FromInteger => {
                let integer = sign_extend(second.bits, op.from);
                of_second(if size == 4 { (integer as f32).into() } else { integer as f64 })
            }
            Float::ChangeWidth => of_second(b),
            Float::ToInteger | Float::Truncate => {
                let whole = if kind == Float::Truncate { b.trunc() } else { b.round_ties_even() };
                return self.finish(op, second.map(|_| to_integer(whole, size)));
            }
            Float::Fused => {
                let third = self.get(op, op.dst, size);
                let c = number(third, size);
                let (x, y, z) = match op.aux {
                    132 => (c, b, a),
                    213 => (a, c, b),
                    _ => (a, b, c),
                };
                let (x, z) =
                    (if op.imm & 2 == 0 { x } else { -x }, if op.imm & 1 == 0 { z } else { -z });
                encode(x.mul_add(y, z), size, both && third.is_known())
            }
        };
        let rest = if kind == Float::Fused { op.dst } else { op.a };
        let mut lanes = self.cpu.vectors[usize::from(rest % 32)];
        lanes[0] = lanes[0].with(0, size, result);
        self.set_lanes(op, lanes);
    }

    pub fn x87(&mut self, op: &Op, kind: X87) {
        let other = usize::from(op.a % 8);
        let remainder_done = std::mem::take(&mut self.cpu.remainder_done);
        match kind {
            X87::Load => {
                let loaded = match op.a {
                    op::MEMORY => self.get(op, op.a, 8),
                    _ => self.cpu.x87[other],
                };
                self.cpu.x87.rotate_right(1);
                self.cpu.x87[0] = encode(number(loaded, 8), 8, loaded.is_known());
            }
            X87::Store | X87::StorePop if op.a == op::MEMORY => {
                self.set(op, op.a, 8, self.cpu.x87[0]);
            }
            X87::Store | X87::StorePop => self.cpu.x87[other] = self.cpu.x87[0],
            X87::Exchange => self.cpu.x87.swap(0, other),
            X87::Remainder => {
                // The CPU may need several turns of the program's loop. One will do here.
                let [a, b, ..] = self.cpu.x87;
                self.cpu.x87[0] =
                    encode(number(a, 8) % number(b, 8), 8, a.is_known() && b.is_known());
                self.cpu.remainder_done = true;
            }
            X87::Status => self.set(op, op.a, 2, Value::known_if(0, remainder_done)),
            X87::Pop => {}
        }
        if matches!(kind, X87::StorePop | X87::Pop) {
            self.cpu.x87[0] = Value::UNKNOWN;
            self.cpu.x87.rotate_left(1);
        }
    }
}
