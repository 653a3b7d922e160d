//! The Linux system calls that a run steps over: those that bring no data in, and nearly always succeed.

use super::machine::Machine;
use super::op;
use crate::value::Value;

const WRITE: u64 = 1;
const PWRITE: u64 = 18;
const MADVISE: u64 = 28;
const SENDTO: u64 = 44;
const FUTEX: u64 = 202;
const FUTEX_COMMAND: u64 = 0x7f;
const FUTEX_WAKE: u64 = 1;
const PAGE_BYTES: usize = 4096;
/// A longer buffer is left to the read-ahead of streams.
const MAX_BUFFER_BYTES: u64 = 32 << 10;

impl Machine<'_> {
    #[cold]
    pub fn system_call(&mut self) {
        let [number, second, third] = [op::RAX, op::RSI, op::RDX].map(|place| self.word(place));
        let wakes = second.get().is_some_and(|command| command & FUTEX_COMMAND == FUTEX_WAKE);
        let result = match number.get() {
            Some(WRITE | PWRITE | SENDTO) => {
                // The kernel will read the buffer.
                let bytes = third.get().filter(|&bytes| bytes <= MAX_BUFFER_BYTES).unwrap_or(0);
                for at in (0..bytes).step_by(PAGE_BYTES).chain(bytes.checked_sub(1)) {
                    self.load(second.map(|start| start.wrapping_add(at)), 1);
                }
                third
            }
            Some(MADVISE) => Value::of(0),
            Some(FUTEX) if wakes => Value::of(0),
            _ => return self.trapped = true,
        };
        self.set_word(op::RAX, result);
        self.set_word(op::RCX, Value::UNKNOWN);
        self.set_word(op::R11, Value::UNKNOWN);
    }
}
