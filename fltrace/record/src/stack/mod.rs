//! The call stack of a thread that is blocked in a fault.
//!
//! Runs on the pager's thread. It takes no lock of the program's, and never touches its memory.

mod allocated;
mod code;
mod exports;
mod image;
mod maps;
mod memory;
mod python;
mod recover;
mod registers;
mod rule;
mod walk;
mod x86;

pub use memory::FarPages;

use self::code::Code;
use self::memory::StackView;
use self::python::Python;
use self::recover::Searches;
use self::registers::Threads;
use self::walk::{Cursor, Step, Walk};
use self::x86::Decoder;
use crate::file::Writer;
use crate::format::Frame;

const MAX_FRAMES: usize = 256;

/// What [`Unwinder::capture`] found.
#[derive(Debug, Default)]
pub struct Capture {
    /// Innermost first. Empty if the thread's registers were not to be had.
    pub frames: Vec<Frame>,
    /// The stack pointer in each native frame.
    stack_pointers: Vec<u64>,
    /// Whether the last frame is the outermost.
    pub whole: bool,
    pub system_call: Option<i16>,
}

pub struct Unwinder {
    threads: Threads,
    code: Code,
    decoder: Decoder,
    searches: Searches,
    python: Python,
    /// The generation of `code` that `decoder` and `searches` are about.
    generation: u16,
}

impl Unwinder {
    pub fn new(use_perf: bool, now_ns: u64) -> Self {
        let code = Code::scan(now_ns);
        let generation = code.generation();
        Self {
            threads: Threads::new(use_perf),
            code,
            decoder: Decoder::default(),
            searches: Searches::default(),
            python: Python::default(),
            generation,
        }
    }

    pub fn write_new_modules(&mut self, writer: &mut Writer) {
        self.code.write_new_modules(writer);
        self.python.write_new_lines(writer);
    }

    /// Replaces `capture` by the stack of `thread`, which waits for the page at `address`.
    pub fn capture(
        &mut self,
        thread: u32,
        address: u64,
        now_ns: u64,
        far: &mut dyn FarPages,
        capture: &mut Capture,
    ) {
        let registers = self.threads.registers(thread, address, now_ns);
        capture.frames.clear();
        capture.stack_pointers.clear();
        capture.system_call = registers.and_then(|registers| registers.system_call);
        capture.whole = registers.is_some_and(|registers| {
            self.code.begin_fault(now_ns);
            let first =
                Cursor { pc: registers.pc, sp: registers.sp, bp: registers.bp, returning: false };
            self.unwind(first, far, capture)
        });
        let (code, decoder) = (&mut self.code, &mut self.decoder);
        self.python.add_frames(
            thread,
            &mut Walk { code, decoder, stack: StackView::new(far) },
            capture,
        );
    }

    /// Replaces `capture` by the calls that return to `callers`.
    pub fn locate(&mut self, callers: &[u64], now_ns: u64, capture: &mut Capture) {
        self.code.begin_fault(now_ns);
        let frames =
            callers.iter().map_while(|&pc| Some(self.code.place(pc.checked_sub(1)?)?.frame));
        capture.frames.clear();
        capture.frames.extend(frames.take(MAX_FRAMES));
        (capture.whole, capture.system_call) = (false, None);
    }

    fn unwind(
        &mut self,
        mut cursor: Cursor,
        far: &mut dyn FarPages,
        Capture { frames, stack_pointers, .. }: &mut Capture,
    ) -> bool {
        let mut walk =
            Walk { code: &mut self.code, decoder: &mut self.decoder, stack: StackView::new(far) };
        while frames.len() < MAX_FRAMES {
            let Some(place) = walk.place(cursor) else { return false };
            if self.generation != walk.code.generation() {
                self.generation = walk.code.generation();
                (*walk.decoder, self.searches) = Default::default();
            }
            frames.push(place.frame);
            stack_pointers.push(cursor.sp);
            let caller = match walk.step(cursor, &place.rule) {
                Step::To(caller) => Some(caller),
                Step::NeedsBp => self.searches.recover(&mut walk, cursor, &place.rule),
                Step::Outermost => return true,
                Step::Lost => None,
            };
            let Some(caller) = caller else { return false };
            cursor = caller;
        }
        false
    }
}
