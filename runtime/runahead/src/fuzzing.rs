//! Runs arbitrary bytes as a program. Whatever they are, the run must end, and without a panic.

use crate::{Code, Interpreter, LINE_BYTES, Memory, Read, Registers};

const MOST_STEPS: u32 = 2000;
/// A block of nothing but the longest string instructions may overshoot by this much.
const MOST_OVERSHOOT: u32 = 96 * (32 << 10);

/// Memory that repeats the input, with every kind of page.
struct Repeating<'a>(&'a [u8]);

impl Memory for Repeating<'_> {
    fn read(&mut self, address: u64, line: &mut [u8; LINE_BYTES]) -> Read {
        let bytes = self.0.iter().cycle().skip(address as usize % self.0.len());
        line.iter_mut().zip(bytes).for_each(|(byte, &input)| *byte = input);
        match address / 4096 % 8 {
            5 => Read::Constant,
            6 => Read::Far,
            7 => Read::Refused,
            _ => Read::Done,
        }
    }

    fn code(&mut self, address: u64) -> Code {
        match address % 251 {
            0 => Code::Returns(address),
            1 => Code::Fetches(address),
            _ => Code::Interpret,
        }
    }
}

/// Takes the code, the data and the registers from `input`.
pub fn interpret(interpreter: &mut Interpreter, input: &[u8]) {
    if input.is_empty() {
        return;
    }
    let mut bytes = input.iter().rev().cycle().copied();
    let mut word = || {
        let [shape, rest @ ..]: [u8; 9] = std::array::from_fn(|_| bytes.next().unwrap_or(0));
        (shape % 8 != 1).then(|| (i64::from_le_bytes(rest) >> (shape / 4)) as u64)
    };
    let registers = Registers {
        ip: 4096 * input.len() as u64 * 8,
        general: std::array::from_fn(|_| word()),
        flags: word().unwrap_or(0) as u16,
        known_flags: word().unwrap_or(0) as u16,
        thread_pointer: word(),
        masks: std::array::from_fn(|_| word()),
        vectors: (0..8).map(|_| std::array::from_fn(|_| word())).collect(),
    };
    let outcome = interpreter.run(&registers, &mut Repeating(input), MOST_STEPS);
    assert!(outcome.steps < MOST_STEPS + MOST_OVERSHOOT, "{outcome:?}");
}
