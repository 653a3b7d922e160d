//! Decoded code, kept from run to run in blocks that end at a branch.
//!
//! A block in memory that can change is compared with that memory once in each run, so code that a
//! JIT rewrites is decoded again. When the cache is full it is emptied.

use super::decode::translate;
use super::forms::{self, Handler};
use super::machine::Machine;
use super::op::{self, Kind, Op};
use crate::branches::hash;
use crate::memory::Code;
use iced_x86::{Decoder, DecoderError, DecoderOptions, InstructionInfoFactory};

const MAX_OPS: usize = 8192;
const ENTRIES: usize = 4096;
const MAX_BLOCKS: usize = ENTRIES * 5 / 8;
const MAX_BLOCK_BYTES: usize = 96;
/// In place of a run's number, for a block that never needs checking.
const CONSTANT: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Block {
    /// Zero in an empty entry.
    address: u64,
    checksum: u32,
    /// The last run that checked it.
    checked: u32,
    first_op: u16,
    ops: u8,
    bytes: u8,
}

pub struct Blocks {
    /// Open addressing, with linear probing.
    table: Box<[Block]>,
    count: usize,
    ops: Vec<(Handler, Op)>,
    run: u32,
    factory: InstructionInfoFactory,
}

fn checksum(bytes: &[u8]) -> u32 {
    bytes.iter().fold(1, |sum, &byte| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// Fills `buffer` with the code at `address`, as far as it is known.
fn fetch<'a>(machine: &mut Machine, address: u64, buffer: &'a mut [u8]) -> &'a [u8] {
    let mut known = 0;
    for chunk in buffer.chunks_mut(8) {
        let at = address.wrapping_add(known as u64);
        let word = machine.shadow.load(machine.memory, at, chunk.len() as u8);
        chunk.copy_from_slice(&word.bits.to_le_bytes()[..chunk.len()]);
        known += chunk.len().min(word.known.trailing_ones() as usize);
        if !word.is_known() {
            break;
        }
    }
    &buffer[..known]
}

impl Blocks {
    pub fn new() -> Self {
        Self {
            table: vec![Block::default(); ENTRIES].into(),
            count: 0,
            ops: Vec::with_capacity(MAX_OPS),
            run: 0,
            factory: InstructionInfoFactory::new(),
        }
    }

    pub fn begin_run(&mut self) {
        self.run = (self.run + 1) % CONSTANT;
    }

    pub fn clear(&mut self) {
        self.table.fill(Block::default());
        self.ops.clear();
        self.count = 0;
    }

    #[inline(always)]
    fn entry(&self, address: u64) -> usize {
        let mut at = hash(address, ENTRIES);
        while self.table[at].address != address && self.table[at].address != 0 {
            at = (at + 1) % ENTRIES;
        }
        at
    }

    /// The block at `address`, and the address after it. Empty if there is no code to be had.
    #[inline(always)]
    pub fn at(&mut self, machine: &mut Machine, address: u64) -> (&[(Handler, Op)], u64) {
        let mut block = self.table[self.entry(address)];
        if block.address == 0 || block.checked < self.run {
            block = self.renew(machine, address);
        }
        let ops = &self.ops[block.first_op.into()..][..block.ops.into()];
        (ops, address.wrapping_add(block.bytes.into()))
    }

    #[cold]
    fn renew(&mut self, machine: &mut Machine, address: u64) -> Block {
        let (at, mut buffer) = (self.entry(address), [0; MAX_BLOCK_BYTES]);
        let old = &mut self.table[at];
        if old.address != 0 {
            let code = fetch(machine, address, &mut buffer[..old.bytes.into()]);
            if checksum(code) == old.checksum {
                old.checked = self.run;
                return *old;
            }
        }
        if self.count >= MAX_BLOCKS || self.ops.len() + MAX_BLOCK_BYTES > MAX_OPS {
            self.clear();
        }
        let first_op = self.ops.len();
        let mut block =
            Block { address, checked: CONSTANT, first_op: first_op as u16, ..Block::default() };
        match machine.memory.code(address) {
            _ if address == 0 => {}
            Code::Returns(value) => self.stand_in(value),
            Code::Fetches(value) => {
                let load =
                    Op { kind: Kind::Mov, dst: op::RDI, a: op::MEMORY, base: op::RDI, ..Op::NOP };
                self.push(load);
                self.push(Op { from: 1, ..load });
                self.stand_in(value);
            }
            Code::Interpret => {
                let code = fetch(machine, address, &mut buffer);
                let bytes = self.decode(address, code);
                let ends = [address, address.wrapping_add(bytes.saturating_sub(1) as u64)];
                let constant =
                    ends.iter().all(|&at| machine.shadow.is_constant(machine.memory, at));
                block.checked = if constant { CONSTANT } else { self.run };
                (block.bytes, block.checksum) = (bytes as u8, checksum(&code[..bytes]));
            }
        }
        block.ops = (self.ops.len() - first_op) as u8;
        if block.ops > 0 {
            self.count += 1;
            self.table[self.entry(address)] = block;
        }
        block
    }

    fn push(&mut self, op: Op) {
        self.ops.push((forms::handler(&op), op));
    }

    /// Adds the body of a function that only returns `value`.
    fn stand_in(&mut self, value: u64) {
        self.push(Op { kind: Kind::Mov, dst: op::RAX, a: op::IMMEDIATE, imm: value, ..Op::NOP });
        self.push(Op { kind: Kind::Return, ..Op::NOP });
    }

    /// Adds the instructions of `code` up to the first branch, and returns their length.
    fn decode(&mut self, address: u64, code: &[u8]) -> usize {
        let mut decoder = Decoder::with_ip(64, code, address, DecoderOptions::NONE);
        let mut bytes = 0;
        loop {
            let instruction = decoder.decode();
            if decoder.last_error() != DecoderError::None {
                return bytes;
            }
            let op = translate(&instruction, &mut self.factory);
            self.push(op);
            bytes = decoder.position();
            if op.ends_block() {
                return bytes;
            }
        }
    }
}
