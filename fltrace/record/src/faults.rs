//! Records the faults that trap into the kernel. Runs on the pager's thread.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use crate::file::{Process, Writer};
use crate::format::{Fault, Frame, Kind, Object, Stack, Stall};
use crate::stack::{Capture, FarPages, Unwinder};
use crate::{allocations, now_ns};

/// Bounds the memory that a deeply recursive program costs. A forgotten stack is written again.
const MAX_REMEMBERED_FRAMES: usize = 1 << 20;
const MAX_REMEMBERED_OBJECTS: usize = 1 << 16;

/// A fault whose thread is still waiting.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    /// The thread id.
    pub thread: u32,
    /// The exact address.
    pub address: u64,
    /// Why it trapped.
    pub kind: Kind,
    /// Whether the access was a write.
    pub write: bool,
    /// Pages that the pager brings in with this one.
    pub ahead: u16,
    /// The distance in pages from each of those to the next.
    pub stride: i16,
}

/// A thread whose fault has been recorded, and not yet resolved.
struct Waiting {
    thread: u32,
    address: u64,
    since_ns: u64,
}

/// Writes the faults of one process.
///
/// Its descriptors are in the pager's private table, so a forked child must forget it, not drop it.
pub struct FaultRecorder {
    writer: Writer,
    unwinder: Unwinder,
    capture: Capture,
    stacks: FxHashMap<Box<[Frame]>, u32>,
    remembered_frames: usize,
    numbers_used: u32,
    /// Numbers by address, size and stack.
    objects: FxHashMap<(u64, u64, u32), u32>,
    objects_used: u32,
    /// The object of the next fault.
    object: Option<u32>,
    /// By the key of a snapshot, its return addresses.
    callers: FxHashMap<u64, Arc<[u64]>>,
    waiting: Vec<Waiting>,
    sample: u64,
    random: u64,
}

impl FaultRecorder {
    /// Starts to record. The calling thread must have the pager's descriptor table.
    pub fn new(process: Process) -> Self {
        process.file.note_private_table();
        let header = process.file.header();
        let mut writer = Writer::new(process);
        let mut unwinder = Unwinder::new(process.file.allows_perf(), now_ns());
        unwinder.write_new_modules(&mut writer);
        Self {
            writer,
            unwinder,
            capture: Capture::default(),
            stacks: FxHashMap::default(),
            remembered_frames: 0,
            numbers_used: 0,
            objects: FxHashMap::default(),
            objects_used: 0,
            object: None,
            callers: FxHashMap::default(),
            waiting: Vec::new(),
            sample: header.sample.max(1).into(),
            random: now_ns() | 1,
        }
    }

    /// Records `trap`. Its thread must not be woken before this returns.
    pub fn record(&mut self, trap: Trap, far: &mut dyn FarPages) {
        self.record_with(trap, false, far);
    }

    /// The same, saying whether runahead had `foreseen` the fault.
    pub fn record_with(&mut self, trap: Trap, foreseen: bool, far: &mut dyn FarPages) {
        let Trap { thread, address, kind, write, ahead, stride } = trap;
        let (time_ns, kind, write) = (now_ns(), kind as u8, write.into());
        let mut fault = Fault {
            time_ns,
            address,
            thread,
            stack: 0,
            ahead,
            stride,
            system_call: -1,
            kind,
            write,
        };
        if self.is_sampled() {
            self.note_block_at(address, far);
            self.unwinder.capture(thread, address, time_ns, far, &mut self.capture);
            self.unwinder.write_new_modules(&mut self.writer);
            fault.stack = self.stack_number();
            fault.system_call = self.capture.system_call.unwrap_or(-1);
        }
        let flags = if foreseen { Fault::FORESEEN } else { 0 };
        match self.object.take() {
            Some(it) => self.writer.append(&fault, &[&[flags | Fault::IN_OBJECT], it.as_bytes()]),
            None if foreseen => self.writer.append(&fault, &[&[flags]]),
            None => self.writer.append(&fault, &[]),
        }
        self.waiting.retain(|earlier| earlier.thread != thread);
        self.waiting.push(Waiting { thread, address, since_ns: now_ns() });
    }

    fn note_block_at(&mut self, address: u64, far: &mut dyn FarPages) {
        let Some(block) = allocations::find(address) else { return };
        if self.callers.len() >= MAX_REMEMBERED_OBJECTS {
            self.callers.clear();
        }
        let callers = self.callers.entry(block.key).or_insert_with(|| {
            let snapshot = block.snapshot();
            snapshot.map(|it| self.unwinder.callers(&it, now_ns(), far)).unwrap_or_default()
        });
        let callers = callers.clone();
        self.note_object(block.start, block.bytes, &callers);
    }

    /// Says that the next fault lies in the block of `bytes` at `address`. `callers` are the return
    /// addresses of the call that allocated it, innermost first.
    pub fn note_object(&mut self, address: u64, bytes: u64, callers: &[u64]) {
        self.unwinder.locate(callers, now_ns(), &mut self.capture);
        self.unwinder.write_new_modules(&mut self.writer);
        let stack = if self.capture.frames.is_empty() { 0 } else { self.stack_number() };
        if self.objects.len() >= MAX_REMEMBERED_OBJECTS {
            self.objects.clear();
        }
        let number = self.objects.entry((address, bytes, stack)).or_insert_with(|| {
            self.objects_used = self.objects_used.wrapping_add(1);
            self.writer.append(&Object { address, bytes, number: self.objects_used, stack }, &[]);
            self.objects_used
        });
        self.object = Some(*number);
    }

    /// Notes that the threads that wait for `addresses` may go on.
    pub fn resolved(&mut self, addresses: Range<u64>) {
        let now_ns = now_ns();
        for Waiting { thread, since_ns, .. } in
            self.waiting.extract_if(.., |waiting| addresses.contains(&waiting.address))
        {
            let stalled_ns = (now_ns - since_ns).try_into().unwrap_or(u32::MAX);
            self.writer.append(&Stall { thread, stalled_ns }, &[]);
        }
    }

    /// Draws by lot, since every Nth fault of a loop could always be the same one.
    fn is_sampled(&mut self) -> bool {
        self.random ^= self.random << 13;
        self.random ^= self.random >> 7;
        self.random ^= self.random << 17;
        self.random.is_multiple_of(self.sample)
    }

    fn stack_number(&mut self) -> u32 {
        let frames = self.capture.frames.as_slice();
        if let Some(&number) = self.stacks.get(frames) {
            return number;
        }
        self.remembered_frames += frames.len();
        if self.remembered_frames > MAX_REMEMBERED_FRAMES {
            self.stacks.clear();
            self.remembered_frames = frames.len();
        }
        self.numbers_used = self.numbers_used.saturating_add(1);
        let stack = Stack { number: self.numbers_used, cut: (!self.capture.whole).into() };
        self.writer.append(&stack, &[frames.as_bytes()]);
        self.stacks.insert(frames.into(), stack.number);
        stack.number
    }
}
