//! A word of which each byte is known or unknown.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value {
    /// Unknown bytes hold anything.
    pub bits: u64,
    /// A bit for each known byte.
    pub known: u8,
}

/// All ones in the low `bytes` bytes, from 1 to 8.
#[inline(always)]
pub fn low_bits(bytes: u8) -> u64 {
    u64::MAX.wrapping_shr(64u32.wrapping_sub(8 * u32::from(bytes)))
}

/// A bit for each of the low `bytes` bytes, up to 8.
#[inline(always)]
pub fn low_bytes(bytes: u8) -> u8 {
    (1u32.wrapping_shl(bytes.into()) - 1) as u8
}

#[inline(always)]
pub fn sign_extend(bits: u64, bytes: u8) -> i64 {
    let unused = 64u32.wrapping_sub(8 * u32::from(bytes));
    (bits as i64).wrapping_shl(unused).wrapping_shr(unused)
}

impl Value {
    pub const UNKNOWN: Self = Self { bits: 0, known: 0 };
    /// Unknown because the run was not given it. Moves keep these bits, so its uses can be told.
    pub const NOT_GIVEN: Self = Self { bits: 0x7ff5_a5a5_7fa5_a5a5, known: 0 };

    #[inline(always)]
    pub const fn of(bits: u64) -> Self {
        Self { bits, known: u8::MAX }
    }

    #[inline(always)]
    pub fn known_if(bits: u64, known: bool) -> Self {
        Self { bits, known: if known { u8::MAX } else { 0 } }
    }

    #[inline(always)]
    pub fn is_known(self) -> bool {
        self.known == u8::MAX
    }

    #[inline(always)]
    pub fn get(self) -> Option<u64> {
        self.is_known().then_some(self.bits)
    }

    /// The low `bytes` bytes, under known zeros.
    #[inline(always)]
    pub fn truncate(self, bytes: u8) -> Self {
        Self { bits: self.bits & low_bits(bytes), known: self.known | !low_bytes(bytes) }
    }

    /// With the low `bytes` bytes of `part` in place of those from byte `at`.
    #[inline(always)]
    pub fn with(self, at: u8, bytes: u8, part: Self) -> Self {
        let (bits, known) = (low_bits(bytes) << (8 * at), low_bytes(bytes) << at);
        Self {
            bits: self.bits & !bits | part.bits << (8 * at) & bits,
            known: self.known & !known | part.known << at & known,
        }
    }

    /// Without its first `bytes` bytes, fewer than 8.
    #[inline(always)]
    pub fn skip(self, bytes: u8) -> Self {
        Self { bits: self.bits >> (8 * bytes), known: self.known >> bytes }
    }

    #[inline(always)]
    pub fn map(self, function: impl FnOnce(u64) -> u64) -> Self {
        Self::known_if(function(self.bits), self.is_known())
    }

    #[inline(always)]
    pub fn zip(self, other: Self, function: impl FnOnce(u64, u64) -> u64) -> Self {
        Self::known_if(function(self.bits, other.bits), self.known & other.known == u8::MAX)
    }
}

impl From<Option<u64>> for Value {
    #[inline(always)]
    fn from(bits: Option<u64>) -> Self {
        bits.map_or(Self::UNKNOWN, Self::of)
    }
}
