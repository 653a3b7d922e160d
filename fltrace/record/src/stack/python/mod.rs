//! Puts the frames of a Python program into a stack, in place of the interpreter's own.
//!
//! A blocked thread's frames do not change, so they are read from outside, as a debugger would:
//! nothing runs in the interpreter, and its lock is not taken.

mod frames;
mod layout;
mod lines;
mod objects;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustc_hash::FxHashMap;

use self::frames::Link;
use self::layout::Layout;
use self::objects::Objects;
use super::code::Code;
use super::walk::Walk;
use super::{Capture, MAX_FRAMES};
use crate::file::Writer;
use crate::format::{Frame, ScriptLine};

/// Bounds the memory that generated code and short-lived threads cost.
const MAX_REMEMBERED: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Interpreter {
    module: u32,
    /// The address of `_PyRuntime`.
    runtime: u64,
    layout: Layout,
}

/// An instruction of a code object. Its address alone would not do, since addresses are used again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Instruction {
    code: u64,
    file: u64,
    name: u64,
    lines: u64,
    first_line: i32,
    index: u64,
}

#[derive(Default)]
pub struct Python {
    /// By number: whether a module has been searched for the interpreter.
    searched: Vec<bool>,
    interpreter: Option<Interpreter>,
    /// By thread id: the `PyThreadState` that last had frames.
    states: FxHashMap<u32, u64>,
    /// `None` for code that the interpreter has put in.
    frames: FxHashMap<Instruction, Option<Frame>>,
    numbers_used: u32,
    /// Lines that the trace has not been told of, with their tails.
    untold: Vec<(ScriptLine, Vec<u8>)>,
}

impl Python {
    pub fn write_new_lines(&mut self, writer: &mut Writer) {
        for (line, tail) in self.untold.drain(..) {
            writer.append(&line, &[&tail]);
        }
    }

    /// Rewrites the native stack of `thread`, if it is running Python.
    pub fn add_frames(&mut self, thread: u32, walk: &mut Walk, capture: &mut Capture) {
        let Some(interpreter) = self.find(walk.code, &capture.frames) else { return };
        let is_interpreters = |frame: &Frame| frame.module() == interpreter.module;
        if capture.whole && !capture.frames.iter().any(is_interpreters) {
            return;
        }
        let objects = &mut Objects { walk, layout: &interpreter.layout };
        let Some((links, is_whole)) = self.chain(objects, interpreter.runtime, thread) else {
            return;
        };
        let native = std::mem::take(&mut capture.frames);
        // Native frames are kept up to the first of Python's, and after it those of other modules.
        let (mut taken, mut pending, mut in_python) = (0, Vec::new(), false);
        let mut take_native = |frames: &mut Vec<Frame>, end: usize, in_python: bool| {
            let kept = native[taken..end.max(taken)].iter();
            frames.extend(kept.filter(|frame| !in_python || !is_interpreters(frame)));
            taken = native.len().min(taken.max(end + 1));
        };
        for link in links {
            match link {
                Link::Frame { code, instruction, bytecode_copy } => {
                    pending.extend(self.frame(objects, code, instruction, bytecode_copy));
                }
                Link::Entry(address) => {
                    let owns = |bounds: &[u64]| (bounds[0]..bounds[1]).contains(&address);
                    if let Some(index) = capture.stack_pointers.windows(2).position(owns) {
                        take_native(&mut capture.frames, index, in_python);
                        in_python |= !pending.is_empty();
                        capture.frames.append(&mut pending);
                    }
                }
            }
        }
        // Where the native stack is cut short, Python's go on from there.
        take_native(&mut capture.frames, native.len(), in_python);
        capture.frames.append(&mut pending);
        capture.whole &= is_whole && capture.frames.len() <= MAX_FRAMES;
        capture.frames.truncate(MAX_FRAMES);
    }

    fn find(&mut self, code: &Code, frames: &[Frame]) -> Option<Interpreter> {
        for module in frames.iter().map(|frame| frame.module()) {
            if self.interpreter.is_some() {
                break;
            }
            self.searched.resize(self.searched.len().max(module as usize + 1), false);
            if !std::mem::replace(&mut self.searched[module as usize], true) {
                self.interpreter = code.exports(module).and_then(|exports| {
                    let runtime = exports.address("_PyRuntime")?;
                    let layout = Layout::of(&exports, &code.memory, runtime)?;
                    Some(Interpreter { module, runtime, layout })
                });
            }
        }
        self.interpreter
    }

    /// The links of `thread`, and whether they are all there.
    fn chain(
        &mut self,
        objects: &mut Objects,
        runtime: u64,
        thread: u32,
    ) -> Option<(Vec<Link>, bool)> {
        let read = |objects: &mut Objects, state| {
            let mut links = Vec::new();
            let is_whole = objects.chain(state, 2 * MAX_FRAMES, &mut links).is_some();
            links.iter().any(|it| matches!(it, Link::Frame { .. })).then_some((links, is_whole))
        };
        let known = self.states.get(&thread).filter(|&&state| objects.is_state_of(state, thread));
        known.and_then(|&state| read(objects, state)).or_else(|| {
            let mut states = objects.states_of(runtime, thread).into_iter();
            let (state, chain) = states.find_map(|state| Some((state, read(objects, state)?)))?;
            if self.states.len() >= MAX_REMEMBERED {
                self.states.clear();
            }
            self.states.insert(thread, state);
            Some(chain)
        })
    }

    fn frame(&mut self, objects: &mut Objects, code: u64, at: u64, copy: u64) -> Option<Frame> {
        let layout = objects.layout;
        let offsets =
            [layout.code_file, layout.code_name, layout.code_lines, layout.code_first_line];
        let fields = objects.fields(code, &offsets)?;
        let start = match layout.thread_bytecode.filter(|_| copy != 0) {
            Some((_, copies)) => {
                let copies = objects.word(code, copies)?;
                objects.word(copies, 8 + 8 * copy)?
            }
            None => code + layout.code_instructions,
        };
        let instruction = Instruction {
            code,
            file: fields.word(layout.code_file)?,
            name: fields.word(layout.code_name)?,
            lines: fields.word(layout.code_lines)?,
            first_line: fields.int(layout.code_first_line)?,
            index: if layout.minor == 10 { at } else { at.saturating_sub(start) / 2 },
        };
        if let Some(&frame) = self.frames.get(&instruction) {
            return frame;
        }
        if self.frames.len() >= MAX_REMEMBERED {
            self.frames.clear();
        }
        let (name, file) = (objects.string(instruction.name)?, objects.string(instruction.file)?);
        let table = objects.bytes(instruction.lines)?;
        let locate = if layout.minor == 10 { lines::in_pairs } else { lines::in_entries };
        let location = locate(&table, instruction.first_line.into(), instruction.index);
        // From 3.13, a frame of that name checks what a constructor returns.
        let frame = (file != b"__init__").then(|| self.describe(name, &file, location));
        self.frames.insert(instruction, frame);
        frame
    }

    fn describe(&mut self, name: Vec<u8>, file: &[u8], at: Option<lines::Location>) -> Frame {
        self.numbers_used = self.numbers_used.wrapping_add(1);
        let from_one = |column: i64| u16::try_from(column + 1).unwrap_or(0);
        let (start, end) = at.and_then(|at| at.columns).unwrap_or((-1, -1));
        let status = std::fs::metadata(OsStr::from_bytes(file));
        let line = ScriptLine {
            modified_ns: status.as_ref().map_or(0, crate::modified_ns),
            number: self.numbers_used,
            line: at.and_then(|at| at.line.try_into().ok()).unwrap_or(0),
            column: from_one(start),
            end_column: from_one(end),
            name_bytes: name.len().try_into().unwrap_or(0),
        };
        self.untold.push((line, [&name, file].concat()));
        Frame::new(Frame::SCRIPT, line.number.into())
    }
}
