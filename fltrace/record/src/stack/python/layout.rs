//! Where each version of CPython keeps its threads, frames and code, on x86-64.
//!
//! From 3.13 the interpreter publishes its offsets at the start of `_PyRuntime`, which covers its
//! debug and free-threaded builds too. Only the order of that table depends on the version.

use super::super::exports::Exports;
use super::super::memory::Memory;

/// Offsets in bytes, each named for its structure and then its field.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The 12 of 3.12.
    pub minor: u8,
    pub runtime_interpreters: u64,
    pub interpreter_threads: u64,
    pub interpreter_next: u64,
    pub thread_next: u64,
    pub thread_pthread: u64,
    /// The innermost frame; in 3.11 and 3.12, the `_PyCFrame` that points to it.
    pub thread_frame: u64,
    pub frame_previous: u64,
    pub frame_code: u64,
    /// An index in 3.10, and then a pointer.
    pub frame_instruction: u64,
    /// `is_entry` in 3.11, and then `owner`.
    pub frame_kind: u64,
    pub code_file: u64,
    pub code_name: u64,
    pub code_lines: u64,
    pub code_first_line: u64,
    pub code_instructions: u64,
    /// Where threads have copies of the bytecode: the frame's index, and the code's array.
    pub thread_bytecode: Option<(u64, u64)>,
    pub bytes_length: u64,
    pub bytes_data: u64,
    pub string_length: u64,
    pub string_state: u64,
    /// The first of the bits `kind` (three), `compact` and `ascii` in the state.
    pub string_kind_bit: u32,
    pub string_ascii: u64,
}

const V3_10: Layout = Layout {
    minor: 10,
    runtime_interpreters: 32,
    interpreter_threads: 8,
    interpreter_next: 0,
    thread_next: 8,
    thread_pthread: 176,
    thread_frame: 24,
    frame_previous: 24,
    frame_code: 32,
    frame_instruction: 96,
    frame_kind: 0,
    code_file: 104,
    code_name: 112,
    code_lines: 120,
    code_first_line: 40,
    code_instructions: 0,
    thread_bytecode: None,
    bytes_length: 16,
    bytes_data: 32,
    string_length: 16,
    string_state: 32,
    string_kind_bit: 2,
    string_ascii: 48,
};

const V3_11: Layout = Layout {
    minor: 11,
    runtime_interpreters: 40,
    interpreter_threads: 16,
    thread_pthread: 152,
    thread_frame: 56,
    frame_previous: 48,
    frame_instruction: 56,
    frame_kind: 68,
    code_file: 112,
    code_name: 128,
    code_lines: 136,
    code_first_line: 72,
    code_instructions: 184,
    ..V3_10
};

const V3_12: Layout = Layout {
    minor: 12,
    interpreter_threads: 72,
    thread_pthread: 136,
    frame_previous: 8,
    frame_code: 0,
    frame_kind: 70,
    code_first_line: 68,
    code_instructions: 192,
    string_ascii: 40,
    ..V3_11
};

impl Layout {
    /// `None` for a version that is not known.
    pub fn of(exports: &Exports, memory: &Memory, runtime: u64) -> Option<Self> {
        let Some(version) = exports.address("Py_Version") else {
            // That came with 3.11, and this with 3.10.
            return exports.address("Py_NewRef").map(|_| V3_10);
        };
        match *memory.copy(version, 4)? {
            [_, _, 11, 3] => Some(V3_11),
            [_, _, 12, 3] => Some(V3_12),
            [_, _, minor, 3] => Self::published(minor, &memory.copy(runtime, 1024)?),
            _ => None,
        }
    }

    fn published(minor: u8, table: &[u8]) -> Option<Self> {
        // Where `_Py_DebugOffsets` has a thread's `next` and `thread_id`, a frame's `previous`, a
        // code object's `filename`, and the `ob_size` of bytes. The rest follow those.
        let [thread, pthread, frame, code, bytes] = match minor {
            13 => [168, 192, 232, 280, 520],
            14 => [192, 216, 256, 320, 600],
            15 => [192, 240, 320, 384, 696],
            _ => return None,
        };
        let words = table.starts_with(b"xdebugpy").then_some(table.as_chunks().0)?;
        // Small enough that no sum with an address overflows.
        let at = |offset: usize| u64::from_le_bytes(words[offset / 8]) & 0xff_ffff;
        let has_copies = at(16) != 0 && minor >= 14;
        Some(Self {
            minor,
            runtime_interpreters: at(40),
            interpreter_next: at(64),
            interpreter_threads: at(72),
            thread_next: at(thread),
            thread_frame: at(thread + 16),
            thread_pthread: at(pthread),
            frame_previous: at(frame),
            frame_code: at(frame + 8),
            frame_instruction: at(frame + 16),
            frame_kind: at(frame + 32),
            code_file: at(code),
            code_name: at(code + 16),
            code_lines: at(code + 24),
            code_first_line: at(code + 32),
            code_instructions: at(code + 64),
            thread_bytecode: has_copies.then_some((at(frame + 48), at(code + 72))),
            bytes_length: at(bytes),
            bytes_data: at(bytes + 8),
            string_state: at(bytes + 24),
            string_length: at(bytes + 32),
            string_ascii: at(bytes + 40),
            string_kind_bit: if has_copies { 8 } else { 2 },
        })
    }
}
