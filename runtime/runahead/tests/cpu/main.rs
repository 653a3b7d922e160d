//! Compares the interpreter with the real CPU: whatever it claims to know must be right.
//!
//! `FARMEM_SEEDS` sets how many seeds are tried, and a failure prints its seed.

#![allow(clippy::cast_possible_truncation, clippy::cast_sign_loss)]

mod generate;
mod native;

use farmem_runahead::{End, Interpreter, LINE_BYTES, Memory, Read, Registers, fuzzing};
use fastrand::Rng;
use iced_x86::Mnemonic as M;
use native::{Cpu, DATA_BYTES, State};
use std::collections::BTreeSet;

const BREAKPOINT: u8 = 0xcc;

fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("FARMEM_SEEDS").map_or(usual, |count| count.parse().expect("a number"))
}

/// Pieces of memory by their address. The rest is far.
struct Pieces<'a>(Vec<(u64, &'a [u8])>);

impl Memory for Pieces<'_> {
    fn read(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> Read {
        line.fill(BREAKPOINT);
        let here = self.0.iter().find(|piece| piece.0.wrapping_sub(address) < LINE_BYTES as u64);
        let Some(&(start, bytes)) = here else { return Read::Far };
        line[(start - address) as usize..][..bytes.len()].copy_from_slice(bytes);
        Read::Done
    }
}

struct Bench {
    cpu: Cpu,
    interpreter: Interpreter,
}

type Data = [Option<u8>; DATA_BYTES];

impl Bench {
    fn new() -> Self {
        Self { cpu: Cpu::new(), interpreter: Interpreter::default() }
    }

    /// Interprets with each input hidden when `hide` says so. Nothing if the CPU would trap.
    fn interpret(
        &mut self,
        code: &[u8],
        state: &State,
        hide: &mut dyn FnMut() -> bool,
    ) -> Option<(Registers, Data)> {
        let mut shown = |word| (!hide()).then_some(word);
        let registers = Registers {
            ip: self.cpu.address(),
            general: state.general.map(&mut shown),
            flags: shown(state.flags).unwrap_or(0) as u16,
            known_flags: 0,
            thread_pointer: None,
            masks: state.masks.map(&mut shown),
            vectors: state.vectors.iter().map(|words| words.map(&mut shown)).collect(),
        };
        let known_flags = if u64::from(registers.flags) == state.flags { !0 } else { 0 };
        let data_address = self.cpu.data_address();
        // The jump shows that the end was reached.
        let code = [code, &[0xeb, 0]].concat();
        let mut memory = Pieces(vec![(registers.ip, &code)]);
        memory.0.extend(shown(0).map(|_| (data_address, &state.data[..])));
        let (registers, mut data) = (Registers { known_flags, ..registers }, [None; DATA_BYTES]);
        let (outcome, after) = self.interpreter.run_and_show(
            &registers,
            &mut memory,
            10_000,
            (data_address, &mut data),
        );
        assert_eq!(outcome.end, End::Stopped, "{code:02x?}");
        (after.ip == registers.ip + code.len() as u64).then_some((after, data))
    }

    /// Runs `code` both ways. Says whether the interpreter knew every result, if it could be run.
    fn compare(&mut self, code: &[u8], before: &State, rng: &mut Rng, name: &str) -> Option<bool> {
        let (registers, data) = self.interpret(code, before, &mut || false)?;
        let mut after = before.clone();
        // SAFETY: the code was made to be harmless, and the interpreter found no division error.
        unsafe { self.cpu.run(code, &mut after) };
        self.check(&registers, &after, name);
        for (at, (byte, real)) in data.iter().zip(after.data).enumerate() {
            assert!(
                byte.is_none_or(|byte| byte == real),
                "{name}: byte {at} is {real}, not {byte:?}"
            );
        }
        // A store to an unknown address is lost, so only the registers are sure to be right.
        if let Some((partial, _)) = self.interpret(code, before, &mut || rng.u8(..5) == 0) {
            self.check(&partial, &after, &format!("{name}, with unknowns"));
        }
        let words = registers
            .general
            .iter()
            .chain(&registers.masks)
            .chain(registers.vectors.as_flattened());
        Some(words.into_iter().all(Option::is_some) && data.iter().all(Option::is_some))
    }

    fn check(&self, ours: &Registers, real: &State, name: &str) {
        let same = |what: &str, at: usize, ours: Option<u64>, real: u64| {
            assert!(
                ours.is_none_or(|ours| ours == real),
                "{name}: {what} {at} is {real:x}, not {ours:x?}"
            );
        };
        (0..16).for_each(|at| same("register", at, ours.general[at], real.general[at]));
        (0..8).for_each(|at| same("mask", at, ours.masks[at], real.masks[at]));
        for (at, word) in (0..256).map(|n| (n / 8, n % 8)).filter(|it| self.cpu.has(it.0, it.1)) {
            same("vector", at, ours.vectors[at][word], real.vectors[at][word]);
        }
        let known = u64::from(ours.known_flags);
        same("flags", 0, Some(u64::from(ours.flags) & known), real.flags & known);
    }
}

#[test]
fn random_instructions_agree_with_the_cpu() {
    let (mut bench, mut exact) = (Bench::new(), BTreeSet::new());
    for seed in seeds(100_000) {
        let mut rng = Rng::with_seed(seed);
        let mut state = generate::state(&mut rng);
        let data = bench.cpu.data_address();
        let (code, instruction) =
            std::iter::repeat_with(|| generate::instruction(&mut rng, &mut state, data))
                .flatten()
                .next()
                .unwrap();
        // A division of single bytes is opaque, so nothing would warn of its exception.
        if matches!(instruction.code(), iced_x86::Code::Div_rm8 | iced_x86::Code::Idiv_rm8) {
            continue;
        }
        let name = format!("seed {seed}, {:?} {code:02x?}", instruction.code());
        if bench.compare(&code, &state, &mut rng, &name) == Some(true) {
            exact.insert(instruction.mnemonic());
        }
    }
    // An interpreter that knew nothing would pass the comparison.
    let expected = [
        M::Add,
        M::Sbb,
        M::Idiv,
        M::Shld,
        M::Cmovle,
        M::Movsb,
        M::Pcmpeqb,
        M::Pmovmskb,
        M::Cvttsd2si,
    ];
    assert!(expected.iter().all(|it| exact.contains(it)) && exact.len() > 200, "{exact:?}");
}

#[test]
fn the_remainder_of_doubles_agrees_with_the_cpu() {
    // fld [rdi + 8]; fld [rdi]; again: fprem; fnstsw ax; sahf; jp again; fstp st1; fstp [rdi];
    // xor eax, eax
    let code = [
        0xdd, 0x47, 8, 0xdd, 0x07, 0xd9, 0xf8, 0xdf, 0xe0, 0x9e, 0x7a, 0xf9, 0xdd, 0xd9, 0xdd,
        0x1f, 0x31, 0xc0,
    ];
    let mut bench = Bench::new();
    for seed in seeds(2000) {
        let mut rng = Rng::with_seed(seed);
        let mut state = generate::state(&mut rng);
        state.general[7] = bench.cpu.data_address();
        let numbers = [rng.i64(..) as f64 * rng.f64() * 1e9, f64::from(rng.u32(1..))];
        state.data[..16].copy_from_slice(numbers.map(f64::to_le_bytes).as_flattened());
        assert_eq!(bench.compare(&code, &state, &mut rng, &format!("seed {seed}")), Some(true));
    }
}

#[test]
fn arbitrary_bytes_end_without_a_panic() {
    let mut interpreter = Interpreter::default();
    for seed in seeds(10_000) {
        let mut rng = Rng::with_seed(seed);
        let mut state = generate::state(&mut rng);
        let mut input = Vec::new();
        // Mostly valid instructions, since pure noise stops after a few.
        for _ in 0..rng.usize(1..60) {
            match generate::instruction(&mut rng, &mut state, 0) {
                Some((code, _)) => input.extend(code),
                None => input.extend((rng.u8(..16) == 0).then(|| rng.u8(..))),
            }
        }
        fuzzing::interpret(&mut interpreter, &input);
    }
}
