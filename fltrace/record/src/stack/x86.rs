//! The little that the unwinder must read out of machine code.

use iced_x86::{DecoderOptions, Instruction, Mnemonic, Register};
use rustc_hash::FxHashMap;

use super::memory::Memory;

/// Compilers interleave other work with a prologue, but not more than this.
const PROLOGUE_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    To(u64),
    Indirect,
}

/// Remembers what it has decoded, by address.
#[derive(Default)]
pub struct Decoder {
    calls: FxHashMap<u64, Option<Call>>,
    locals: FxHashMap<u64, u64>,
}

impl Decoder {
    pub fn call_before(&mut self, memory: &Memory, address: u64) -> Option<Call> {
        *self.calls.entry(address).or_insert_with(|| {
            let mut code = [0; 8];
            memory.read(address.checked_sub(8)?, &mut code)?;
            call_ending(code, address)
        })
    }

    /// The bytes that the prologue of `function` seems to reserve.
    pub fn locals_bytes(&mut self, memory: &Memory, function: u64) -> u64 {
        *self.locals.entry(function).or_insert_with(|| {
            let mut code = [0; PROLOGUE_BYTES];
            memory.read(function, &mut code).map_or(0, |()| reserved_bytes(&code))
        })
    }
}

fn instructions(code: &[u8], address: u64) -> impl Iterator<Item = Instruction> {
    iced_x86::Decoder::with_ip(64, code, address, DecoderOptions::NONE).into_iter()
}

/// Code cannot be decoded backwards, so each start is tried. A direct call is the likeliest.
fn call_ending(code: [u8; 8], end: u64) -> Option<Call> {
    [5, 2, 3, 4, 6, 7, 8].into_iter().find_map(|length| {
        let call = instructions(&code[8 - length..], end - length as u64).next()?;
        match (call.len() == length, call.is_call_near()) {
            (true, true) => Some(Call::To(call.near_branch_target())),
            (true, false) => call.is_call_near_indirect().then_some(Call::Indirect),
            (false, _) => None,
        }
    })
}

/// Sums the first `sub rsp`, and those that follow it while each is a page-sized stack probe.
fn reserved_bytes(code: &[u8]) -> u64 {
    let steps = instructions(code, 0).filter_map(|it| {
        let bytes = (it.op0_register() == Register::RSP).then(|| it.try_immediate(1).ok())??;
        match it.mnemonic() {
            Mnemonic::Sub => u32::try_from(bytes).ok(),
            // Adding -128 is shorter than subtracting 128.
            Mnemonic::Add => u32::try_from(bytes.wrapping_neg()).ok(),
            _ => None,
        }
    });
    let mut total = 0;
    for step in steps {
        total += u64::from(step);
        if step != 4096 {
            break;
        }
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ending(instruction: &[u8]) -> Option<Call> {
        let mut code = [0x90; 8];
        code[8 - instruction.len()..].copy_from_slice(instruction);
        call_ending(code, 0x1000)
    }

    #[test]
    fn knows_each_encoding_of_call() {
        assert_eq!(ending(&[0xe8, 0xf0, 0xff, 0xff, 0xff]), Some(Call::To(0xff0)));
        let indirect: [&[u8]; 7] = [
            &[0xff, 0xd0],
            &[0x41, 0xff, 0xd4],
            &[0xff, 0x50, 0x38],
            &[0xff, 0x54, 0x24, 0x08],
            &[0xff, 0x15, 1, 2, 3, 4],
            &[0xff, 0x14, 0xc5, 1, 2, 3, 4],
            &[0xff, 0x94, 0x24, 1, 2, 3, 4],
        ];
        for call in indirect {
            assert_eq!(ending(call), Some(Call::Indirect), "{call:x?}");
        }
        assert_eq!(ending(&[0xff, 0xe0]), None, "a jump");
        assert_eq!(ending(&[0xff, 0xd0, 0x90]), None, "a call that ends earlier");
    }

    #[test]
    fn adds_stack_probes_to_the_first_reservation_only() {
        let (page, small, later) =
            ([0x48, 0x81, 0xec, 0, 0x10, 0, 0], [0x48, 0x83, 0xec, 0x28], [0x48, 0x83, 0xec, 8]);
        assert_eq!(reserved_bytes(&[&[0x55][..], &small, &later, &[0; 8]].concat()), 0x28);
        assert_eq!(reserved_bytes(&[&page[..], &page, &small, &later, &[0; 8]].concat()), 0x2028);
        assert_eq!(reserved_bytes(&[0x90; 32]), 0);
    }
}
