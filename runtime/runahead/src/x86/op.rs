//! An instruction, decoded once into the form that is quickest to interpret.

/// An operand: a register of any kind, the memory operand or the immediate.
pub type Place = u8;

pub const RAX: Place = 0;
pub const RCX: Place = 1;
pub const RDX: Place = 2;
pub const RSP: Place = 4;
pub const RBP: Place = 5;
pub const RSI: Place = 6;
pub const RDI: Place = 7;
pub const R11: Place = 11;
/// Always zero.
pub const ZERO: Place = 16;
pub const FS_BASE: Place = 17;
/// Always unknown.
pub const UNKNOWN: Place = 18;
/// `k0` to `k7`. Everything up to `AH` is a word of one array.
pub const K0: Place = 24;
/// `ah`, `ch`, `dh` and `bh`.
pub const AH: Place = 32;
pub const MEMORY: Place = 36;
pub const IMMEDIATE: Place = 37;
/// `st0` to `st7`.
pub const ST0: Place = 40;
/// The 32 vector registers, at any width.
pub const XMM0: Place = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Nop,
    /// Also extends with zeros.
    Mov,
    Movsx,
    Lea,
    Add,
    Adc,
    Sub,
    Sbb,
    Cmp,
    And,
    Or,
    Xor,
    Test,
    /// `inc` and `dec`.
    Step,
    Shift(Shift),
    Imul,
    Push,
    Pop,
    Cmov,
    Set,
    Wide(Wide),
    Bits(Bits),
    /// `movs` and `stos`.
    String,
    Vector(Vector),
    ZeroUpper,
    Float(Float),
    X87(X87),
    /// Anything else. Its outputs become unknown; `imm` has a bit for each of the first 32 places,
    /// then for each vector register, and `aux` for each flag.
    Opaque,
    // Each of the rest ends a block.
    /// Stops the run, unless it is one of the few calls whose result can be foreseen.
    SystemCall,
    Branch,
    Jump,
    Call,
    Return,
    /// A trap or a spin loop.
    Stop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shift {
    Left,
    Right,
    Arithmetic,
    RotateLeft,
    RotateRight,
    DoubleLeft,
    DoubleRight,
}

/// Integer instructions with two results, or with implicit operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wide {
    Mul,
    Imul,
    Mulx,
    Div,
    Idiv,
    /// `cwd`, `cdq` and `cqo`.
    SignFill,
    Xchg,
    Xadd,
    Cmpxchg,
    Leave,
    Sahf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bits {
    Not,
    Test,
    Set,
    Reset,
    Complement,
    Bsf,
    Bsr,
    Tzcnt,
    Lzcnt,
    Popcnt,
    Swap,
    Andn,
    Bzhi,
    Bextr,
    Blsr,
    Blsi,
    Blsmsk,
    Pdep,
    Pext,
    Crc32,
    MaskOr,
    MaskAnd,
    MaskXor,
    MaskXnor,
    MaskUnpack,
    MaskOrTest,
    MaskTest,
}

/// Works on lanes of `from` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vector {
    Move,
    Broadcast,
    /// The lane `aux` of `a`, with zeros above it.
    Extract,
    /// `a`, with `b` as its lane `aux`.
    Insert,
    And,
    AndNot,
    Or,
    Xor,
    Ternary,
    Add,
    Sub,
    MulLow,
    MulWide,
    Min,
    Max,
    ShiftLeft,
    ShiftRight,
    BytesLeft,
    BytesRight,
    AlignRight,
    /// `aux` is the predicate of `vpcmp`.
    Compare,
    CompareUnsigned,
    TestAny,
    TestNone,
    SignMask,
    TestFlags,
    UnpackLow,
    UnpackHigh,
    ShuffleWords,
    ShuffleBytes,
    AesRound,
}

/// Works on one number of `size` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Float {
    Add,
    Sub,
    Mul,
    Div,
    Min,
    Max,
    Sqrt,
    Round,
    Compare,
    CompareMask,
    FromInteger,
    ChangeWidth,
    ToInteger,
    Truncate,
    /// `aux` is 132, 213 or 231; `imm` has bit 0 to subtract and bit 1 to negate the product.
    Fused,
}

/// What compilers still use the x87 unit for: the remainder of two doubles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum X87 {
    Load,
    Store,
    StorePop,
    Exchange,
    Remainder,
    Status,
    Pop,
}

/// `dst = a OP b`. An instruction with two operands has `a == dst`, or just `a` if it only reads one.
#[derive(Clone, Copy, Debug)]
pub struct Op {
    pub kind: Kind,
    /// The bytes of the result.
    pub size: u8,
    /// The bytes of the source where they differ, or of a vector's lanes.
    pub from: u8,
    pub dst: Place,
    pub a: Place,
    pub b: Place,
    /// A condition, or whatever else the kind needs.
    pub aux: u8,
    pub base: Place,
    pub index: Place,
    pub scale: u8,
    pub segment: Place,
    pub memory_bytes: u8,
    /// The mask register of an AVX-512 instruction, or `ZERO`.
    pub mask: Place,
    /// Any of the constants below.
    pub marks: u8,
    pub displacement: u64,
    pub imm: u64,
}

const _: () = assert!(size_of::<Op>() == 32);

impl Op {
    /// Addresses wrap at 32 bits.
    pub const SHORT_ADDRESS: u8 = 1;
    /// An SSE instruction, which leaves the upper part of a register alone.
    pub const LEGACY: u8 = 2;
    /// Lanes outside the mask become zero.
    pub const ZEROING: u8 = 4;
    pub const KEEPS_FLAGS: u8 = 8;
    pub const REPEATS: u8 = 16;
    /// An opaque instruction that writes its memory operand.
    pub const STORES: u8 = 32;
    /// An opaque instruction of the x87 unit.
    pub const X87: u8 = 64;

    pub const NOP: Self = Self {
        kind: Kind::Nop,
        size: 8,
        from: 8,
        dst: UNKNOWN,
        a: UNKNOWN,
        b: UNKNOWN,
        aux: 0,
        base: ZERO,
        index: ZERO,
        scale: 1,
        segment: ZERO,
        memory_bytes: 0,
        mask: ZERO,
        marks: 0,
        displacement: 0,
        imm: 0,
    };

    #[inline(always)]
    pub fn is(&self, mark: u8) -> bool {
        self.marks & mark != 0
    }

    pub fn ends_block(&self) -> bool {
        matches!(
            self.kind,
            Kind::SystemCall | Kind::Branch | Kind::Jump | Kind::Call | Kind::Return | Kind::Stop
        )
    }
}
