//! Random instructions that are safe to execute, and random registers for them.

use crate::native::State;
use fastrand::Rng;
use iced_x86::{
    CpuidFeature as F, Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory,
    Mnemonic as M, OpKind, Register,
};

/// Values at which arithmetic changes its behaviour come up often.
fn word(rng: &mut Rng) -> u64 {
    match rng.u8(..9) {
        0 => rng.u64(..3),
        1 => rng.u64(..70),
        2 => (1u64 << (8 * rng.u32(1..9) - 1)).wrapping_sub(rng.u64(..2)),
        3 => rng.i64(-3..0) as u64,
        4 => (f64::from(rng.i32(-4000..4000)) / 8.0).to_bits(),
        5 => (f32::from(rng.i16(-4000..4000)) / 8.0).to_bits().into(),
        6 => rng.u64(..) & 0x0101_0101_0101_0101,
        _ => rng.u64(..),
    }
}

pub fn state(rng: &mut Rng) -> State {
    let mut state = State {
        general: std::array::from_fn(|_| word(rng)),
        flags: rng.u64(..) & 0x8c5,
        masks: std::array::from_fn(|_| word(rng)),
        vectors: std::array::from_fn(|_| std::array::from_fn(|_| word(rng))),
        data: [0; _],
    };
    state.data.chunks_mut(8).for_each(|bytes| bytes.copy_from_slice(&word(rng).to_le_bytes()));
    state
}

fn is_present(feature: F) -> bool {
    macro_rules! detected {
        ($($feature:ident $name:tt)*) => {
            match feature {
                F::INTEL8086 | F::INTEL186 | F::INTEL386 | F::INTEL486 | F::X64 | F::CMOV | F::SSE
                | F::SSE2 | F::MULTIBYTENOP => true,
                $(F::$feature => is_x86_feature_detected!($name),)*
                _ => false,
            }
        };
    }
    detected!(SSE3 "sse3" SSSE3 "ssse3" SSE4_1 "sse4.1" SSE4_2 "sse4.2" POPCNT "popcnt"
        LZCNT "lzcnt" BMI1 "bmi1" BMI2 "bmi2" MOVBE "movbe" ADX "adx" AES "aes" AVX "avx" AVX2 "avx2"
        FMA "fma" AVX512F "avx512f" AVX512VL "avx512vl" AVX512BW "avx512bw" AVX512DQ "avx512dq")
}

fn bytes(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = Vec::new();
    // Most instructions of AVX leave some fields unused, and must have those all ones.
    let unused = |rng: &mut Rng, bits: u8| rng.u8(..) | if rng.bool() { bits } else { 0 };
    match rng.u8(..8) {
        0 | 1 => bytes.extend([0xc4, rng.u8(..) & 0xe0 | rng.u8(1..4), unused(rng, 0x78)]),
        2 | 3 => {
            let last = unused(rng, 8) & if rng.bool() { 0x68 } else { 0xef };
            bytes.extend([0x62, rng.u8(..) & 0xf0 | rng.u8(1..4), unused(rng, 0x78) | 4, last]);
        }
        _ => {
            bytes.extend([0x66, 0xf2, 0xf3, 0x66, 0x67].get(rng.usize(..9)));
            bytes.extend(rng.bool().then(|| rng.u8(0x40..0x50)));
            let escapes: [&[u8]; 6] = [&[], &[], &[0x0f], &[0x0f], &[0x0f, 0x38], &[0x0f, 0x3a]];
            bytes.extend(escapes[rng.usize(..6)]);
        }
    }
    bytes.extend([rng.u8(..), unused(rng, 0xc0)]);
    bytes.extend((0..12).map(|_| if rng.bool() { rng.u8(..) } else { rng.u8(..18) }));
    bytes
}

/// An instruction that touches only the data at `data`, once `state` has been adjusted for it.
pub fn instruction(rng: &mut Rng, state: &mut State, data: u64) -> Option<(Vec<u8>, Instruction)> {
    let mut bytes = bytes(rng);
    let it = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
    bytes.truncate(it.len());
    let changes_mode = matches!(
        it.mnemonic(),
        M::Reservednop
            | M::Popf
            | M::Popfq
            | M::Std
            | M::Ldmxcsr
            | M::Vldmxcsr
            | M::Enter
            | M::Xlatb
            | M::Lss
            | M::Lfs
            | M::Lgs
    );
    // These write memory that is no operand of theirs, which the interpreter does not follow.
    let stores_elsewhere =
        matches!(it.mnemonic(), M::Pushf | M::Pushfq | M::Maskmovdqu | M::Vmaskmovdqu)
            || it.stack_pointer_increment() == -2
            || matches!(it.mnemonic(), M::Bt | M::Bts | M::Btr | M::Btc)
                && (it.op0_kind(), it.op1_kind()) == (OpKind::Memory, OpKind::Register);
    let registers = || (0..it.op_count()).map(|at| it.op_register(at));
    let special = registers().any(|it| it.is_segment_register() || it.is_mm());
    if it.flow_control() != FlowControl::Next
        || !it.cpuid_features().iter().all(|&feature| is_present(feature))
        || it.is_privileged()
        || it.has_segment_prefix()
        || it.is_vsib()
        || changes_mode
        || stores_elsewhere
        || special
    {
        return None;
    }
    let mut factory = InstructionInfoFactory::new();
    let number = |register: Register| register.full_register().number();
    let operands = factory.info(&it).used_memory();
    if it.is_string_instruction() {
        let short = operands.iter().any(|memory| memory.base().is_gpr32());
        state.general[1] = rng.u64(..20);
        state.general[6..8].fill_with(|| data + rng.u64(..300));
        return (!short).then_some((bytes, it));
    }
    for memory in operands {
        let (base, index) = (memory.base(), memory.index());
        if !base.is_gpr()
            || index.is_gpr() && number(index) == number(base)
            || operands.len() > 1
                && number(base) == 4
                && it.memory_base().is_gpr()
                && number(it.memory_base()) == 4
        {
            return None;
        }
        if index.is_gpr() {
            state.general[number(index)] = rng.u64(..1000);
        }
        let scaled = if index.is_gpr() {
            state.general[number(index)] * u64::from(memory.scale())
        } else {
            0
        };
        let aligned =
            memory.memory_size().size() >= 16 || it.has_lock_prefix() || it.mnemonic() == M::Xchg;
        let target = data + 64 * rng.u64(1..6) + if aligned { 0 } else { rng.u64(..64) };
        state.general[number(base)] =
            target.wrapping_sub(scaled).wrapping_sub(memory.displacement());
    }
    Some((bytes, it))
}
