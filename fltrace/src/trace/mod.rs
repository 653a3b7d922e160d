//! A trace in memory. Modules, stacks and hint sites are numbered across all its processes.

mod header;
mod read;
mod records;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub use farmem_fltrace_record::format::{Header, Kind, PAGE_SHIFT};

/// The fix for records that could not be written.
pub const MAKE_ROOM: &str = "record to a disk with room, and check `ulimit -f`";

/// What `fltrace record` wrote.
#[derive(Debug, Default)]
pub struct Trace {
    pub header: Header,
    pub command: Vec<String>,
    pub modules: Vec<Module>,
    pub stacks: Vec<Stack>,
    pub objects: Vec<Object>,
    pub hint_sites: Vec<Line>,
    pub processes: Vec<Process>,
    /// What is missing from the trace, in words for the user.
    pub warnings: Vec<String>,
    pub truncated: bool,
}

/// An executable or library as it was during the recording, or one expression of a script.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Module {
    pub path: PathBuf,
    pub build_id: Vec<u8>,
    pub file_bytes: u64,
    pub modified_ns: i64,
    pub script: Option<Script>,
}

/// Where a Python frame stood in the file of its [`Module`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Script {
    pub function: String,
    /// From 1; zero if unknown.
    pub line: u32,
    /// The expression's first byte in the line, from 1, and the one after its last; zero if unknown.
    pub columns: (u16, u16),
}

/// A block that the program allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Object {
    pub address: u64,
    pub bytes: u64,
    /// The call that allocated it, as an index into [`Trace::stacks`].
    pub stack: Option<usize>,
}

/// An instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// An index into [`Trace::modules`], unless the code was generated.
    pub module: Option<usize>,
    pub offset: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stack {
    /// Innermost first.
    pub frames: Vec<Address>,
    /// Whether outer frames are missing.
    pub cut: bool,
}

/// A line of source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Line {
    pub file: String,
    pub number: u32,
}

/// One address space, with its events in the order of time.
#[derive(Debug, Default)]
pub struct Process {
    pub pid: u32,
    pub faults: Vec<Fault>,
    pub hint_misses: Vec<HintMiss>,
    /// Times, each with the pages fetched until then. In no order.
    pub fetched: Vec<(u64, u64)>,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// Since the start of the recording.
    pub time_ns: u64,
    pub address: u64,
    pub thread: u32,
    /// An index into [`Trace::stacks`], if the fault was sampled.
    pub stack: Option<usize>,
    pub kind: Kind,
    pub write: bool,
    pub in_system_call: bool,
    /// Pages read ahead, each `stride` pages after the last.
    pub ahead: u16,
    pub stride: i16,
    /// Whether runahead would have fetched the page beforehand.
    pub foreseen: bool,
    /// How long the thread waited for the page, without the recorder's own time; zero if unknown.
    pub stalled_ns: u32,
    /// An index into [`Trace::objects`].
    pub object: Option<usize>,
}

impl Fault {
    pub fn page(&self) -> i64 {
        page_of(self.address)
    }

    /// Whether the page was absent.
    pub fn is_miss(&self) -> bool {
        self.kind != Kind::WriteProtect
    }
}

#[derive(Clone, Copy, Debug)]
pub struct HintMiss {
    pub time_ns: u64,
    pub address: u64,
    pub pages: u32,
    pub rdahead: i32,
    /// An index into [`Trace::hint_sites`].
    pub site: Option<usize>,
}

impl Trace {
    pub fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.processes.iter().flat_map(|process| &process.faults)
    }

    pub fn hint_misses(&self) -> impl Iterator<Item = &HintMiss> {
        self.processes.iter().flat_map(|process| &process.hint_misses)
    }

    /// Until the command ended, or the last event if that came later.
    pub fn duration_ns(&self) -> u64 {
        let times = self
            .faults()
            .map(|fault| fault.time_ns)
            .chain(self.hint_misses().map(|miss| miss.time_ns));
        times.fold(self.header.duration_ns, u64::max)
    }
}

pub fn page_of(address: u64) -> i64 {
    (address >> PAGE_SHIFT).cast_signed()
}

/// A kind as it is printed.
pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Read => "read",
        Kind::Write => "write",
        Kind::WriteProtect => "write-protect",
        Kind::FirstTouch => "first-touch",
    }
}

#[cfg(test)]
impl Fault {
    /// A read of `page` by the only thread, with the first stack.
    pub fn read(page: i64) -> Self {
        let (address, kind) = (page.cast_unsigned() << PAGE_SHIFT, Kind::Read);
        Self {
            time_ns: 0,
            address,
            thread: 1,
            stack: Some(0),
            kind,
            write: false,
            in_system_call: false,
            ahead: 0,
            stride: 0,
            foreseen: false,
            stalled_ns: 0,
            object: None,
        }
    }
}
