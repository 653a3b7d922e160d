//! How to get from a frame to its caller, as `.eh_frame` tells it.
//!
//! Only `rsp` and `rbp` are followed, which is all that compilers use to describe a frame.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, EndianSlice, LittleEndian, Operation,
    RegisterRule, UnwindContext, UnwindExpression, UnwindSection, X86_64,
};

type Frames<'a> = EhFrame<EndianSlice<'a, LittleEndian>>;

/// Where the caller's stack pointer is. The return address lies just below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    AboveSp(i64),
    AboveBp(i64),
    /// Stored at this offset from `rbp`, in a function that realigns its stack.
    StoredAtBp(i64),
    /// The frame is the kernel's record of an interrupted thread.
    Interrupted,
    /// The frame is the outermost.
    None,
    Unknown,
}

/// Where the caller's `rbp` is.
#[derive(Clone, Copy, Debug)]
pub enum SavedBp {
    Unchanged,
    AtCallerSp(i64),
    AtBp(i64),
    Lost,
}

#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub caller: Caller,
    pub bp: SavedBp,
    /// The address of the function's first instruction.
    pub function: u64,
    /// The size of the return address and the saved registers.
    pub pushed_bytes: u64,
}

impl Rule {
    pub const UNKNOWN: Self =
        Self { caller: Caller::Unknown, bp: SavedBp::Lost, function: 0, pushed_bytes: 0 };
}

/// Copies of a module's `.eh_frame_hdr` and `.eh_frame`.
pub struct UnwindTables {
    bases: BaseAddresses,
    index: Vec<u8>,
    frames: Vec<u8>,
}

impl UnwindTables {
    /// `copy_frames` is given the address of `.eh_frame`.
    pub fn new(
        index_address: u64,
        index: Vec<u8>,
        copy_frames: impl FnOnce(u64) -> Option<Vec<u8>>,
    ) -> Option<Self> {
        let bases = BaseAddresses::default().set_eh_frame_hdr(index_address);
        let start = EhFrameHdr::new(&index, LittleEndian)
            .parse(&bases, 8)
            .ok()?
            .eh_frame_ptr()
            .direct()
            .ok()?;
        Some(Self { bases: bases.set_eh_frame(start), index, frames: copy_frames(start)? })
    }

    pub fn rule(&self, pc: u64) -> Option<Rule> {
        let frames = EhFrame::new(&self.frames, LittleEndian);
        let index = EhFrameHdr::new(&self.index, LittleEndian).parse(&self.bases, 8).ok()?;
        let entry = index
            .table()?
            .fde_for_address(&frames, &self.bases, pc, EhFrame::cie_from_offset)
            .ok()?;
        let function = entry.initial_address();
        if entry.is_signal_trampoline() {
            return Some(Rule { caller: Caller::Interrupted, function, ..Rule::UNKNOWN });
        }
        let mut context = UnwindContext::new();
        let row = entry.unwind_info_for_address(&frames, &self.bases, &mut context, pc).ok()?;
        let caller = match (row.register(X86_64::RA), row.cfa()) {
            (None | Some(RegisterRule::Undefined), _) => Caller::None,
            (_, &CfaRule::RegisterAndOffset { register: X86_64::RSP, offset }) => {
                Caller::AboveSp(offset)
            }
            (_, &CfaRule::RegisterAndOffset { register: X86_64::RBP, offset }) => {
                Caller::AboveBp(offset)
            }
            (_, CfaRule::Expression(code)) => {
                offset_from_bp(code, &frames).map_or(Caller::Unknown, Caller::StoredAtBp)
            }
            _ => Caller::Unknown,
        };
        let bp = match row.register(X86_64::RBP) {
            None | Some(RegisterRule::SameValue) => SavedBp::Unchanged,
            Some(RegisterRule::Offset(offset)) => SavedBp::AtCallerSp(offset),
            Some(RegisterRule::Expression(code)) => {
                offset_from_bp(&code, &frames).map_or(SavedBp::Lost, SavedBp::AtBp)
            }
            Some(_) => SavedBp::Lost,
        };
        let depths = row.registers().filter_map(|(_, rule)| match rule {
            RegisterRule::Offset(offset) => Some(offset.unsigned_abs()),
            _ => None,
        });
        Some(Rule { caller, bp, function, pushed_bytes: depths.max().unwrap_or(8) })
    }
}

/// The offset in an expression that begins with `rbp + offset`.
fn offset_from_bp(expression: &UnwindExpression<usize>, frames: &Frames) -> Option<i64> {
    let encoding = gimli::Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 4 };
    match expression.get(frames).ok()?.operations(encoding).next().ok()?? {
        Operation::RegisterOffset { register: X86_64::RBP, offset, .. } => Some(offset),
        _ => None,
    }
}
