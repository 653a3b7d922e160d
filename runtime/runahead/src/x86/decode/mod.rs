//! From iced's description of an instruction to an [`Op`].

mod integer;
mod opaque;
mod vector;

use super::op::{self, Kind, Op, Place};
use iced_x86::{EncodingKind, Instruction, InstructionInfoFactory, OpKind, Register};

pub fn translate(instruction: &Instruction, factory: &mut InstructionInfoFactory) -> Op {
    let operands = Operands::of(instruction);
    let plain = operands.places.iter().all(|&place| place != op::UNKNOWN);
    let known = || integer::translate(&operands).or_else(|| vector::translate(&operands));
    plain.then(known).flatten().unwrap_or_else(|| opaque::translate(&operands, factory))
}

fn place_of(register: Register) -> Place {
    let number = register.full_register().number() as u8;
    match register {
        Register::None => op::ZERO,
        Register::AH | Register::CH | Register::DH | Register::BH => op::AH + number,
        _ if register.is_gpr() => number,
        _ if register.is_vector_register() => op::XMM0 + number,
        _ if register.is_k() => op::K0 + number,
        _ if register.is_st() => op::ST0 + number,
        _ => op::UNKNOWN,
    }
}

/// An instruction with its operands worked out.
struct Operands<'a> {
    instruction: &'a Instruction,
    /// `ZERO` past the last.
    places: [Place; 4],
    /// In bytes; zero for an immediate.
    sizes: [u8; 4],
    /// Holds the memory operand and the immediate.
    common: Op,
}

impl<'a> Operands<'a> {
    fn of(instruction: &'a Instruction) -> Self {
        let (mut places, mut sizes, mut common) = ([op::ZERO; 4], [0; 4], Op::NOP);
        for at in 0..instruction.op_count().min(4) {
            let register = instruction.op_register(at);
            (places[at as usize], sizes[at as usize]) = match instruction.op_kind(at) {
                OpKind::Register => (place_of(register), register.size() as u8),
                OpKind::Memory => {
                    set_address(&mut common, instruction);
                    (op::MEMORY, common.memory_bytes)
                }
                OpKind::MemorySegRSI | OpKind::MemoryESRDI if !instruction.has_segment_prefix() => {
                    (op::MEMORY, instruction.memory_size().size() as u8)
                }
                OpKind::NearBranch64 => {
                    common.imm = instruction.near_branch64();
                    (op::IMMEDIATE, 0)
                }
                _ => instruction.try_immediate(at).map_or((op::UNKNOWN, 0), |imm| {
                    common.imm = imm;
                    (op::IMMEDIATE, 0)
                }),
            };
        }
        if instruction.encoding() == EncodingKind::Legacy {
            common.marks |= Op::LEGACY;
        }
        Self { instruction, places, sizes, common }
    }

    /// How many operands are no immediate.
    fn count(&self) -> usize {
        self.sizes.iter().filter(|&&size| size != 0).count()
    }

    /// An operation on the operands at these positions, of the size of the first.
    fn op(&self, kind: Kind, [dst, a, b]: [usize; 3]) -> Op {
        let (places, size) = (self.places, self.sizes[0]);
        Op { kind, size, from: size, dst: places[dst], a: places[a], b: places[b], ..self.common }
    }
}

fn set_address(op: &mut Op, instruction: &Instruction) {
    let (base, index) = (instruction.memory_base(), instruction.memory_index());
    let word = |register| Some(place_of(register)).filter(|&place| place <= op::ZERO);
    // iced has already added the instruction's address to the displacement.
    op.base = if base.is_ip() { op::ZERO } else { word(base).unwrap_or(op::UNKNOWN) };
    op.index = word(index).filter(|_| index != Register::AL).unwrap_or(op::UNKNOWN);
    op.scale = instruction.memory_index_scale() as u8;
    op.displacement = instruction.memory_displacement64();
    op.segment = match instruction.memory_segment() {
        Register::FS => op::FS_BASE,
        Register::GS => op::UNKNOWN,
        _ => op::ZERO,
    };
    op.memory_bytes = instruction.memory_size().size().min(64) as u8;
    if base.is_gpr32() || index.is_gpr32() {
        op.marks |= Op::SHORT_ADDRESS;
    }
}
