//! Registers by way of a restartable sequence, which needs no privilege and sends no signal.
//!
//! While a thread is blocked in a fault, [`Rseq::request`] tells the kernel that the faulting
//! instruction is a critical section. When the page has come, the kernel therefore resumes the
//! thread in a stub, which copies out its registers and jumps to that instruction. So the registers
//! are to be had only after the fault: they serve for the next one at the same place.

use crate::file::File;
use crate::reader::Reader;
use farmem_runahead::Registers;
use farmem_sys::arch::rseq::{self, RECORDS, Record, STUBS};
use std::ffi::{CStr, CString};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Where `struct rseq` has the CPU's number, and the critical section.
const CPU_OFFSET: u64 = 4;
const SECTION_OFFSET: u64 = 8;
/// For this long after it was seen to be blocked, a thread's control block is taken to be there.
/// To be gone it would have to wake, end and be joined, and glibc's cache of stacks overflow.
const GRACE_CYCLES: u64 = 40_000;
const MAX_OPEN_FILES: usize = 8;
/// The bits in `rflags` of those that a stub saves.
const FLAGS: [u16; 5] = [1, 1 << 2, 1 << 6, 1 << 7, 1 << 11];

/// Where a thread is blocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The faulting instruction.
    pub ip: u64,
    /// The stack pointer.
    pub sp: u64,
}

/// A request that a thread will answer as it resumes.
#[derive(Clone, Copy)]
pub struct Request {
    /// Where the thread was.
    pub position: Position,
    record: &'static Record,
}

/// Where glibc has put each thread's `struct rseq`, from its thread pointer.
#[derive(Clone, Copy)]
pub struct Layout(u64);

impl Layout {
    /// Nothing before glibc 2.35, or if registration failed. Takes the loader's lock.
    pub fn find() -> Option<Self> {
        // SAFETY: the name is a string, and a null handle searches the global scope.
        let find = |name: &CStr| unsafe { libc::dlsym(std::ptr::null_mut(), name.as_ptr()) };
        // SAFETY: these are the types of glibc's two constants. `dlerror` takes back the error of
        // a failed search, which the program must not see.
        unsafe {
            let Some(&size) = find(c"__rseq_size").cast::<u32>().as_ref() else {
                libc::dlerror();
                return None;
            };
            let offset = find(c"__rseq_offset").cast::<u64>().as_ref();
            offset.filter(|_| size > 0).map(|&offset| Self(offset))
        }
    }
}

/// One thread's means to ask others for their registers.
pub struct Rseq {
    layout: Layout,
    /// `/proc/self/task/THREAD/syscall`, the latest last.
    files: Vec<(u32, File)>,
}

/// The line is the system call or -1, the arguments if there is one, then `rsp` and `rip`.
fn parse_position(line: &[u8]) -> Option<Position> {
    let (sp, ip) =
        str::from_utf8(line).ok()?.strip_prefix("-1 0x")?.trim_end().split_once(" 0x")?;
    Some(Position { ip: u64::from_str_radix(ip, 16).ok()?, sp: u64::from_str_radix(sp, 16).ok()? })
}

/// The record of the section at `ip`. A stub belongs to one address for ever.
fn record_for(ip: u64) -> Option<&'static Record> {
    let stub = (0..STUBS).find(|&stub| {
        let start = &RECORDS[stub].start;
        match start.load(Relaxed) {
            0 => start.compare_exchange(0, ip, Relaxed, Relaxed).is_ok(),
            taken => taken == ip,
        }
    })?;
    let record = &RECORDS[stub];
    record.bytes.store(1, Relaxed);
    // Release: the kernel reads the descriptor once the thread's `rseq_cs` names it.
    record.abort.store(rseq::stub_address(stub), Release);
    Some(record)
}

impl Rseq {
    /// Opens nothing yet.
    pub fn new(layout: Layout) -> Self {
        Self { layout, files: Vec::new() }
    }

    /// Where `thread` is blocked, unless it is running or inside a system call.
    pub fn position(&mut self, thread: u32) -> Option<Position> {
        let known = self.files.iter().position(|file| file.0 == thread);
        let file = match known {
            Some(at) => self.files.remove(at).1,
            None => File::open(&CString::new(format!("/proc/self/task/{thread}/syscall")).ok()?)?,
        };
        // The read fails once the thread has ended, and the file is then dropped.
        let position = parse_position(file.read(0, &mut [0; 256])?);
        if self.files.len() == MAX_OPEN_FILES {
            self.files.remove(0);
        }
        self.files.push((thread, file));
        position
    }

    /// Asks `thread` for the registers that it has at `position`, where it is blocked.
    ///
    /// # Safety
    /// `thread_pointer` is the thread's, and its control block is memory that is never far.
    pub unsafe fn request(
        &mut self,
        (thread, thread_pointer): (u32, u64),
        position: Position,
        reader: &Reader,
    ) -> Option<Request> {
        let [theirs, ours] = [thread_pointer, rseq::thread_pointer() as u64]
            .map(|it| it.wrapping_add(self.layout.0));
        // The number is negative unless the thread is registered.
        let registered =
            |area: u64| reader.word(area + CPU_OFFSET).is_some_and(|cpu| cpu & 1 << 31 == 0);
        if !reader.may_divert(position.ip) || !registered(theirs) || !registered(ours) {
            return None;
        }
        let record = record_for(position.ip)?;
        record.written.store(0, Relaxed);
        let deadline = rseq::cycles() + GRACE_CYCLES;
        (self.position(thread)? == position).then_some(())?;
        let [theirs, ours] = [theirs, ours].map(|area| (area + SECTION_OFFSET) as *mut u64);
        // SAFETY: the thread has just been seen alive. If it is in a critical section of its own
        // the word is not zero, and if it enters one later it overwrites ours.
        unsafe {
            rseq::set_if_zero_before(ours, theirs, std::ptr::from_ref(record) as u64, deadline)
        }
        .then_some(Request { position, record })
    }
}

impl Request {
    /// The answer, if the thread has given it and no other thread has overwritten it.
    pub fn registers(&self) -> Option<Registers> {
        let Record { general, vectors, flags, written, .. } = self.record;
        // Acquire: pairs with the stub's last store, since x86 keeps stores in order.
        (written.load(Acquire) == 1).then_some(())?;
        let saved = flags.iter().zip(FLAGS).map(|(set, flag)| flag * u16::from(set.load(Relaxed)));
        let words = |halves: &[_; 2]| {
            std::array::from_fn(|at| {
                halves.get(at).map(|it: &std::sync::atomic::AtomicU64| it.load(Relaxed))
            })
        };
        let registers = Registers {
            ip: self.position.ip,
            general: general.each_ref().map(|word| Some(word.load(Relaxed))),
            flags: saved.sum(),
            known_flags: u16::MAX,
            vectors: vectors.iter().map(words).collect(),
            ..Registers::default()
        };
        (registers.general[Registers::STACK_POINTER] == Some(self.position.sp)).then_some(registers)
    }
}
