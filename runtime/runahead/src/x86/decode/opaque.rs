//! An instruction that is not implemented: all that matters is what it writes.

use super::{Operands, place_of};
use crate::x86::op::{self, Kind, Op};
use iced_x86::{FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, RflagsBits};

fn writes(access: OpAccess) -> bool {
    !matches!(access, OpAccess::None | OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess)
}

pub fn translate(operands: &Operands, factory: &mut InstructionInfoFactory) -> Op {
    let instruction = operands.instruction;
    if instruction.mnemonic() == Mnemonic::Syscall {
        return Op { kind: Kind::SystemCall, ..Op::NOP };
    }
    let spins_or_turns = matches!(instruction.mnemonic(), Mnemonic::Pause | Mnemonic::Std);
    if instruction.flow_control() != FlowControl::Next
        || instruction.is_privileged()
        || spins_or_turns
    {
        return Op { kind: Kind::Stop, ..Op::NOP };
    }
    let info = factory.info(instruction);
    let mut op = Op { kind: Kind::Opaque, imm: 0, ..operands.common };
    for used in info.used_registers().iter().filter(|used| writes(used.access())) {
        op.imm |= match place_of(used.register().full_register()) {
            word @ (..op::ZERO | op::K0..op::AH) => 1 << word,
            vector @ op::XMM0.. => 1 << (32 + vector % 32),
            _ => 0,
        };
    }
    let flags = [RflagsBits::CF, RflagsBits::PF, RflagsBits::ZF, RflagsBits::SF, RflagsBits::OF];
    // A rotation through the carry by a whole turn still leaves the overflow flag undefined.
    let rotates = matches!(instruction.mnemonic(), Mnemonic::Rcl | Mnemonic::Rcr);
    let modified = instruction.rflags_modified() | (RflagsBits::OF * u32::from(rotates));
    for (at, flag) in flags.into_iter().enumerate() {
        op.aux |= u8::from(modified & flag != 0) << at;
    }
    if info.used_memory().iter().any(|used| writes(used.access())) {
        op.marks |= Op::STORES;
    }
    if info.used_memory().is_empty() {
        op.memory_bytes = 0;
    }
    // The mnemonics of the x87 unit are those from `f2xm1` to `fyl2xp1`.
    if (Mnemonic::F2xm1..=Mnemonic::Fyl2xp1).contains(&instruction.mnemonic()) {
        op.marks |= Op::X87;
    }
    op
}
