//! A thread's registers, as they are handed to the interpreter.

use super::flags::{self, Flags};
use super::machine::Cpu;
use super::op;
use crate::value::Value;

/// The registers of an x86-64 thread. `None` is unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    /// The address of the next instruction.
    pub ip: u64,
    /// `rax`, `rcx`, `rdx`, `rbx`, `rsp`, `rbp`, `rsi`, `rdi`, then `r8` to `r15`.
    pub general: [Option<u64>; 16],
    /// `rflags`.
    pub flags: u16,
    /// The bits of `flags` that are known.
    pub known_flags: u16,
    /// The base of `fs`, which locates thread-local storage.
    pub thread_pointer: Option<u64>,
    /// `k0` to `k7`.
    pub masks: [Option<u64>; 8],
    /// The words of the vector registers, each from its lowest. Those left out are unknown.
    pub vectors: Vec<[Option<u64>; 8]>,
}

impl Registers {
    /// The place of the stack pointer in `general`.
    pub const STACK_POINTER: usize = op::RSP as usize;

    pub(super) fn to_cpu(&self) -> Cpu {
        let mut cpu = Cpu::unknown();
        cpu.words[..16].copy_from_slice(&self.general.map(Value::from));
        cpu.words[op::K0.into()..].copy_from_slice(&self.masks.map(Value::from));
        cpu.words[usize::from(op::FS_BASE)] = self.thread_pointer.into();
        cpu.flags = Flags { bits: self.flags & flags::ALL, known: self.known_flags & flags::ALL };
        for (lanes, words) in cpu.vectors.iter_mut().zip(&self.vectors) {
            *lanes = words.map(Value::from);
        }
        cpu
    }

    pub(super) fn of(cpu: &Cpu, ip: u64) -> Self {
        Self {
            ip,
            general: std::array::from_fn(|at| cpu.words[at].get()),
            flags: cpu.flags.bits,
            known_flags: cpu.flags.known,
            thread_pointer: cpu.words[usize::from(op::FS_BASE)].get(),
            masks: std::array::from_fn(|at| cpu.words[usize::from(op::K0) + at].get()),
            vectors: cpu.vectors.iter().map(|lanes| lanes.map(Value::get)).collect(),
        }
    }
}
