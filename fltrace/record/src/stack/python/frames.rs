//! Finds a thread in the interpreter, and lists its frames.

use super::objects::Objects;

/// Where glibc's `struct pthread` has the thread id. Before 3.11 the interpreter knows no other.
const PTHREAD_ID: u64 = 0x2d0;
const MAX_THREAD_STATES: usize = 4096;
/// From 3.12, frames with this `owner` or a higher one mark a call from C, and run no code.
const OWNED_BY_C: u8 = 3;
/// In 3.10, where a thread has its `CFrame`.
const THREAD_C_FRAME: u64 = 48;

/// What a thread's chain of frames holds, from the innermost.
pub enum Link {
    /// A function that is running.
    Frame { code: u64, instruction: u64, bytecode_copy: u64 },
    /// The frames so far belong to the call of the interpreter that has this address on its stack.
    Entry(u64),
}

impl Objects<'_, '_> {
    /// Whether `state` is the `PyThreadState` of `thread`.
    pub fn is_state_of(&mut self, state: u64, thread: u32) -> bool {
        let pthread = self.word(state, self.layout.thread_pthread);
        let id = pthread.and_then(|pthread| self.word(pthread, PTHREAD_ID));
        id.is_some_and(|id| id & 0xffff_ffff == thread.into())
    }

    /// The states of `thread`: one for each interpreter that it has entered.
    pub fn states_of(&mut self, runtime: u64, thread: u32) -> Vec<u64> {
        let (layout, mut states) = (self.layout, Vec::new());
        let mut interpreter = self.word(runtime, layout.runtime_interpreters).unwrap_or(0);
        let mut state = self.word(interpreter, layout.interpreter_threads).unwrap_or(0);
        for _ in 0..MAX_THREAD_STATES {
            if state != 0 {
                states.extend(self.is_state_of(state, thread).then_some(state));
                state = self.word(state, layout.thread_next).unwrap_or(0);
            } else if let Some(next) = self.word(interpreter, layout.interpreter_next) {
                interpreter = next;
                state = self.word(next, layout.interpreter_threads).unwrap_or(0);
            } else {
                break;
            }
        }
        states
    }

    /// Appends the chain of `state` to `links`. `None` if it cannot be read, or has more than `most`.
    pub fn chain(&mut self, state: u64, most: usize, links: &mut Vec<Link>) -> Option<()> {
        let layout = self.layout;
        let mut frame = self.word(state, layout.thread_frame)?;
        // Until 3.12, each call of the interpreter links a record on its stack to that of the last.
        let (mut c_frame, c_frame_previous) = (frame, if layout.minor == 11 { 16 } else { 8 });
        match layout.minor {
            10 => c_frame = self.word(state, THREAD_C_FRAME)?,
            11 | 12 => frame = self.word(c_frame, c_frame_previous - 8)?,
            _ => {}
        }
        let copy_index = layout.thread_bytecode.map(|(index, _)| index);
        let offsets = [
            layout.frame_previous,
            layout.frame_code,
            layout.frame_instruction,
            layout.frame_kind,
            copy_index.unwrap_or(0),
        ];
        while frame != 0 {
            let fields = self.fields(frame, &offsets).filter(|_| links.len() < most)?;
            let kind = fields.byte(layout.frame_kind)?;
            if layout.minor >= 12 && kind >= OWNED_BY_C {
                links.push(Link::Entry(frame));
            } else {
                let index = |offset| u64::try_from(fields.int(offset)?).ok();
                links.push(Link::Frame {
                    // From 3.14 the low bits are tags.
                    code: fields.word(layout.frame_code)? & !3,
                    instruction: match layout.minor {
                        10 => index(layout.frame_instruction).unwrap_or(0),
                        _ => fields.word(layout.frame_instruction)?,
                    },
                    bytecode_copy: copy_index.and_then(index).unwrap_or(0),
                });
            }
            if layout.minor == 10 || layout.minor == 11 && kind != 0 {
                links.push(Link::Entry(c_frame));
                c_frame = self.word(c_frame, c_frame_previous).unwrap_or(0);
            }
            frame = fields.word(layout.frame_previous)?;
        }
        Some(())
    }
}
