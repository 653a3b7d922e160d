//! The status flags, each known or unknown.

use crate::value::{Value, low_bits};

// The positions are those of `rflags`.
pub const CARRY: u16 = 1;
pub const PARITY: u16 = 1 << 2;
pub const ZERO: u16 = 1 << 6;
pub const SIGN: u16 = 1 << 7;
pub const OVERFLOW: u16 = 1 << 11;
pub const ALL: u16 = CARRY | PARITY | ZERO | SIGN | OVERFLOW;
/// In the order of the bits of an opaque instruction's `aux`.
pub const EACH: [u16; 5] = [CARRY, PARITY, ZERO, SIGN, OVERFLOW];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub bits: u16,
    pub known: u16,
}

#[inline(always)]
fn bit(flag: u16, set: bool) -> u16 {
    flag * u16::from(set)
}

#[inline(always)]
pub fn sign(bits: u64, bytes: u8) -> bool {
    bits & !(low_bits(bytes) >> 1) & low_bits(bytes) != 0
}

impl Flags {
    pub const UNKNOWN: Self = Self { bits: 0, known: 0 };

    /// The flags of arithmetic that gave `result`.
    #[inline(always)]
    pub fn of(result: Value, bytes: u8, carry: bool, overflow: bool) -> Self {
        let bits = bit(CARRY, carry)
            | bit(PARITY, 0x9669 >> ((result.bits ^ result.bits >> 4) & 15) & 1 == 1)
            | bit(ZERO, result.bits & low_bits(bytes) == 0)
            | bit(SIGN, sign(result.bits, bytes))
            | bit(OVERFLOW, overflow);
        Self { bits, known: bit(ALL, result.is_known()) }
    }

    /// The flags of a comparison that sets just these three.
    pub fn compared(zero: bool, parity: bool, carry: bool, known: bool) -> Self {
        Self {
            bits: bit(ZERO, zero) | bit(PARITY, parity) | bit(CARRY, carry),
            known: bit(ALL, known),
        }
    }

    #[inline(always)]
    pub fn without(self, flags: u16) -> Self {
        Self { known: self.known & !flags, ..self }
    }

    #[inline(always)]
    pub fn with(self, flags: u16, set: Option<bool>) -> Self {
        Self {
            bits: self.bits & !flags | bit(flags, set == Some(true)),
            known: self.known & !flags | bit(flags, set.is_some()),
        }
    }

    #[inline(always)]
    pub fn get(self, flag: u16) -> Option<bool> {
        (self.known & flag != 0).then_some(self.bits & flag != 0)
    }

    /// Whether `condition` holds, by its number in the opcodes of `jcc`.
    #[inline(always)]
    pub fn holds(self, condition: u8) -> Option<bool> {
        const LESS: u16 = SIGN | OVERFLOW;
        const READS: [u16; 8] =
            [OVERFLOW, CARRY, ZERO, CARRY | ZERO, SIGN, PARITY, LESS, LESS | ZERO];
        let reads = READS[usize::from(condition / 2 % 8)];
        // With the overflow flag folded into the sign, each condition is "any of these is set".
        let bits = self.bits & reads;
        let bits = if condition >= 12 { (bits ^ bits >> 4) & (SIGN | ZERO) } else { bits };
        (self.known & reads == reads).then_some((bits != 0) != (condition % 2 == 1))
    }
}
