//! The vector instructions that copying, searching, comparing and hashing use.

use super::aes;
use super::flags::{Flags, sign};
use super::machine::{Lanes, Machine};
use super::op::{self, Op, Place, Vector};
use crate::value::{Value, low_bits, sign_extend};

const ZEROS: Lanes = [Value::of(0); 8];

fn lane(lanes: &Lanes, bytes: u8, index: u8) -> Value {
    let at = index * bytes;
    lanes[usize::from(at / 8 % 8)].skip(at % 8).truncate(bytes)
}

fn set_lane(lanes: &mut Lanes, bytes: u8, index: u8, value: Value) {
    let at = index * bytes;
    let word = &mut lanes[usize::from(at / 8 % 8)];
    *word = word.with(at % 8, bytes, value);
}

/// `size` bytes of lanes, and zeros above them.
fn build(size: u8, bytes: u8, mut value: impl FnMut(u8) -> Value) -> Lanes {
    let mut lanes = ZEROS;
    for index in 0..size / bytes {
        set_lane(&mut lanes, bytes, index, value(index));
    }
    lanes
}

/// The predicates of `vpcmp`.
fn compare<T: Ord>(predicate: u8, a: T, b: T) -> bool {
    [a == b, a < b, a <= b, false][usize::from(predicate % 4)] != (predicate & 4 != 0)
}

impl Machine<'_> {
    pub fn vector(&mut self, op: &Op, kind: Vector) {
        let (size, bytes, imm) = (op.size, op.from, op.imm as u8);
        let a = self.lanes(op, op.a);
        if kind == Vector::Move {
            return self.set_lanes(op, a);
        }
        let b = self.lanes(op, op.b);
        let is_unknown =
            |lanes: &Lanes| lanes[..usize::from(size / 8)].iter().all(|it| it.known == 0);
        let is_comparison = matches!(kind, Vector::Compare | Vector::CompareUnsigned);
        if is_comparison && op.dst < op::XMM0 && (is_unknown(&a) || is_unknown(&b)) {
            // What a string function does with a far page, and too slow lane by lane.
            return self.set_word(op.dst, Value::UNKNOWN.truncate((size / bytes).div_ceil(8)));
        }
        let pair = |index| (lane(&a, bytes, index), lane(&b, bytes, index));
        let each = |function: &dyn Fn(u64, u64) -> u64| {
            build(size, bytes, |index| pair(index).0.zip(pair(index).1, function))
        };
        let bitwise = |function: fn(u64, u64) -> u64| {
            std::array::from_fn(|at| Value {
                bits: function(a[at].bits, b[at].bits),
                known: a[at].known & b[at].known,
            })
        };
        // Shuffles stay within 16 bytes. This is the first lane of those that hold `index`.
        let group = |index: u8| index / (16 / bytes) * (16 / bytes);
        let byte_at = |index: u8, at: i32| match at {
            0..16 => lane(&a, 1, group(index) + at as u8),
            _ => Value::of(0),
        };
        let result = match kind {
            Vector::Move => a,
            Vector::Broadcast => build(size, bytes, |_| lane(&a, bytes, 0)),
            Vector::Extract => {
                let value = lane(&a, bytes, op.aux);
                match op.dst {
                    op::XMM0.. => build(8, 8, |_| value),
                    op::MEMORY => return self.set(op, op.dst, bytes, value),
                    _ => return self.set_word(op.dst, value),
                }
            }
            Vector::Insert => {
                let mut lanes = a;
                set_lane(&mut lanes, bytes, op.aux, lane(&b, bytes, 0));
                lanes
            }
            Vector::And => bitwise(|a, b| a & b),
            Vector::AndNot => bitwise(|a, b| !a & b),
            Vector::Or => bitwise(|a, b| a | b),
            Vector::Xor => bitwise(|a, b| a ^ b),
            Vector::Ternary => {
                let c = self.lanes(op, op.dst);
                std::array::from_fn(|at| {
                    let inputs = [b[at].bits, a[at].bits, c[at].bits];
                    let term = |row: u8| {
                        (0..3).fold(!0, |all, n| {
                            all & if row >> n & 1 == 1 { inputs[n] } else { !inputs[n] }
                        })
                    };
                    let rows = (0..8).filter(|row| imm >> row & 1 == 1);
                    let bits = rows.fold(0, |any, row| any | term(row));
                    Value { bits, known: a[at].known & b[at].known & c[at].known }
                })
            }
            Vector::Add => each(&u64::wrapping_add),
            Vector::Sub => each(&u64::wrapping_sub),
            Vector::MulLow => each(&u64::wrapping_mul),
            Vector::MulWide => each(&|a, b| (a & low_bits(4)) * (b & low_bits(4))),
            Vector::Min => each(&u64::min),
            Vector::Max => each(&u64::max),
            Vector::ShiftLeft => each(&|a, _| a.unbounded_shl(imm.into())),
            Vector::ShiftRight => each(&|a, _| a.unbounded_shr(imm.into())),
            Vector::BytesLeft => {
                build(size, 1, |at| byte_at(at, i32::from(at % 16) - i32::from(imm)))
            }
            Vector::BytesRight => {
                build(size, 1, |at| byte_at(at, i32::from(at % 16) + i32::from(imm)))
            }
            Vector::AlignRight => build(size, 1, |at| match i32::from(at % 16) + i32::from(imm) {
                low @ ..16 => lane(&b, 1, group(at) + low as u8),
                high => byte_at(at, high - 16),
            }),
            Vector::Compare | Vector::CompareUnsigned | Vector::TestAny | Vector::TestNone => {
                let holds = |a, b| match kind {
                    Vector::Compare => {
                        compare(op.aux, sign_extend(a, bytes), sign_extend(b, bytes))
                    }
                    Vector::CompareUnsigned => compare(op.aux, a, b),
                    _ => (a & b != 0) == (kind == Vector::TestAny),
                };
                let lanes = each(&|a, b| if holds(a, b) { u64::MAX } else { 0 });
                if op.dst < op::XMM0 {
                    return self.set_signs(op, &lanes);
                }
                lanes
            }
            Vector::SignMask => return self.set_signs(op, &a),
            Vector::TestFlags => {
                let words = || a.iter().zip(&b).take(usize::from(size / 8));
                let zero = words().all(|(a, b)| a.bits & b.bits == 0);
                let carry = words().all(|(a, b)| !a.bits & b.bits == 0);
                let known = words().all(|(a, b)| a.is_known() && b.is_known());
                return self.cpu.flags = Flags::compared(zero, false, carry, known);
            }
            Vector::UnpackLow | Vector::UnpackHigh => build(size, bytes, |index| {
                let half = if kind == Vector::UnpackHigh { 8 / bytes } else { 0 };
                let from = group(index) + half + (index - group(index)) / 2;
                lane(if index % 2 == 0 { &a } else { &b }, bytes, from)
            }),
            // With lanes of two bytes, only the first four are shuffled.
            Vector::ShuffleWords => build(size, bytes, |index| match index - group(index) {
                at @ ..4 => lane(&a, bytes, group(index) + (imm >> (2 * at) & 3)),
                _ => lane(&a, bytes, index),
            }),
            Vector::ShuffleBytes => build(size, 1, |at| match lane(&b, 1, at).get() {
                Some(from) => byte_at(at, (from & 0x8f) as i32),
                None => Value::UNKNOWN,
            }),
            Vector::AesRound => build(size, 8, |at| {
                let (low, high) = (lane(&a, 8, group(at)), lane(&a, 8, group(at) + 1));
                let mixed = low.zip(high, |low, high| aes::round([low, high], usize::from(at % 2)));
                mixed.zip(lane(&b, 8, at), |mixed, key| mixed ^ key)
            }),
        };
        self.set_lanes(op, result);
    }

    fn lanes(&mut self, op: &Op, place: Place) -> Lanes {
        let mut lanes = ZEROS;
        match place {
            op::XMM0.. => return self.cpu.vectors[usize::from(place % 32)],
            op::MEMORY => {
                let address = self.address(op);
                for at in 0..op.memory_bytes.div_ceil(8) {
                    let address = address.map(|address| address.wrapping_add(8 * u64::from(at)));
                    lanes[usize::from(at % 8)] = self.load(address, op.memory_bytes.min(8));
                }
            }
            _ => lanes[0] = self.get(op, place, 8),
        }
        lanes
    }

    /// Gathers the top bit of each lane into a register.
    fn set_signs(&mut self, op: &Op, lanes: &Lanes) {
        let mask = if op.mask == op::ZERO { Value::of(!0) } else { self.word(op.mask) };
        let mut signs = Value::of(0);
        for index in 0..op.size / op.from {
            let lane = lane(lanes, op.from, index);
            if !mask.is_known() || mask.bits >> index & 1 == 1 {
                signs.bits |= u64::from(sign(lane.bits, op.from)) << index;
                signs.known &= !(u8::from(!lane.is_known() || !mask.is_known()) << (index / 8));
            }
        }
        self.set_word(op.dst, signs);
    }

    pub fn set_lanes(&mut self, op: &Op, mut result: Lanes) {
        if op.mask != op::ZERO {
            let old = if op.is(Op::ZEROING) { ZEROS } else { self.lanes(op, op.dst) };
            let mask = self.word(op.mask).get();
            result = build(op.size, op.from, |index| match mask {
                Some(mask) => {
                    lane(if mask >> index & 1 == 1 { &result } else { &old }, op.from, index)
                }
                None => Value::UNKNOWN,
            });
        }
        if op.dst == op::MEMORY {
            let address = self.address(op);
            for (at, &word) in (0..op.size.into()).step_by(8).zip(&result) {
                self.store(address.map(|address| address.wrapping_add(at)), 8, word);
            }
            return;
        }
        let register = &mut self.cpu.vectors[usize::from(op.dst % 32)];
        let words = usize::from(op.size / 8).max(2);
        if !op.is(Op::LEGACY) {
            *register = ZEROS;
        }
        register.iter_mut().zip(result).take(words).for_each(|(word, new)| *word = new);
    }
}
