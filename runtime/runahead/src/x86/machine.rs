//! The registers during a run, and the reading and writing of operands.

use super::flags::Flags;
use super::op::{self, Op, Place};
use crate::memory::Memory;
use crate::shadow::Shadow;
use crate::value::Value;

/// A vector register, as eight words.
pub type Lanes = [Value; 8];

pub struct Cpu {
    /// By [`Place`].
    pub words: [Value; 32],
    pub flags: Flags,
    pub vectors: [Lanes; 32],
    /// The x87 stack from its top, as doubles.
    pub x87: [Value; 8],
    /// Whether the x87 status word is that of a finished remainder.
    pub remainder_done: bool,
}

impl Cpu {
    pub fn unknown() -> Self {
        let mut words = [Value::UNKNOWN; 32];
        words[usize::from(op::ZERO)] = Value::of(0);
        Self {
            words,
            flags: Flags::UNKNOWN,
            vectors: [[Value::NOT_GIVEN; 8]; 32],
            x87: [Value::UNKNOWN; 8],
            remainder_done: false,
        }
    }
}

pub struct Machine<'a> {
    pub cpu: Cpu,
    pub shadow: &'a mut Shadow,
    pub memory: &'a mut dyn Memory,
    /// Instructions so far, and the elements of string instructions.
    pub steps: u32,
    /// Whether the program would have been stopped by an exception.
    pub trapped: bool,
    /// Whether a number was needed from a vector register that the run was not given.
    pub lacked_vectors: bool,
}

impl Machine<'_> {
    #[inline(always)]
    pub fn word(&self, place: Place) -> Value {
        self.cpu.words[usize::from(place % 32)]
    }

    #[inline(always)]
    pub fn set_word(&mut self, place: Place, value: Value) {
        self.cpu.words[usize::from(place % 32)] = value;
    }

    #[inline(always)]
    pub fn address(&self, op: &Op) -> Value {
        let offset = self.word(op.base).zip(self.word(op.index), |base, index| {
            base.wrapping_add(index.wrapping_mul(op.scale.into())).wrapping_add(op.displacement)
        });
        if op.segment == op::ZERO && !op.is(Op::SHORT_ADDRESS) {
            return offset;
        }
        let offset = if op.is(Op::SHORT_ADDRESS) { offset.truncate(4) } else { offset };
        offset.zip(self.word(op.segment), u64::wrapping_add)
    }

    #[inline(always)]
    pub fn load(&mut self, address: Value, bytes: u8) -> Value {
        match address.get() {
            Some(address) => self.shadow.load(self.memory, address, bytes),
            None => Value::UNKNOWN.truncate(bytes),
        }
    }

    #[inline(always)]
    pub fn store(&mut self, address: Value, bytes: u8, value: Value) {
        if let Some(address) = address.get() {
            self.shadow.store(self.memory, address, bytes, value);
        }
    }

    /// The low `bytes` bytes of an operand, from 1 to 8.
    #[inline(always)]
    pub fn get(&mut self, op: &Op, place: Place, bytes: u8) -> Value {
        match place {
            ..op::AH => self.word(place).truncate(bytes),
            op::IMMEDIATE => Value::of(op.imm).truncate(bytes),
            op::MEMORY => self.load(self.address(op), bytes),
            _ => self.get_other(place, bytes),
        }
    }

    fn get_other(&mut self, place: Place, bytes: u8) -> Value {
        match place {
            op::XMM0.. => self.cpu.vectors[usize::from(place % 32)][0].truncate(bytes),
            _ => self.word(place % 4).skip(1).truncate(1),
        }
    }

    /// Writes to memory or to a register that is no vector.
    #[inline(always)]
    pub fn set(&mut self, op: &Op, place: Place, bytes: u8, value: Value) {
        if place < op::AH && bytes >= 4 {
            self.set_word(place, value.truncate(bytes));
        } else if place == op::MEMORY {
            self.store(self.address(op), bytes, value);
        } else {
            self.set_other(place, bytes, value);
        }
    }

    fn set_other(&mut self, place: Place, bytes: u8, value: Value) {
        match place {
            ..op::K0 => self.set_word(place, self.word(place).with(0, bytes, value)),
            op::K0..op::AH => self.set_word(place, value.truncate(bytes)),
            _ => self.set_word(place % 4, self.word(place % 4).with(1, 1, value)),
        }
    }

    /// The operands `a` and `b`, at the instruction's size.
    #[inline(always)]
    pub fn sources(&mut self, op: &Op) -> (Value, Value) {
        (self.get(op, op.a, op.size), self.get(op, op.b, op.size))
    }

    #[inline(always)]
    pub fn finish(&mut self, op: &Op, result: Value) {
        self.set(op, op.dst, op.size, result);
    }

    #[inline(always)]
    pub fn push(&mut self, value: Value) {
        let top = self.word(op::RSP).map(|top| top.wrapping_sub(8));
        self.set_word(op::RSP, top);
        self.store(top, 8, value);
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Value {
        let top = self.word(op::RSP);
        self.set_word(op::RSP, top.map(|top| top.wrapping_add(8)));
        self.load(top, 8)
    }
}
