//! The layout of a trace, as `docs/fltrace-format.md` describes it.
//!
//! A header page is followed by chunks of equal size. Each chunk has one writer and holds whole
//! records. Readers skip records with a tag they do not know, so a new tag needs no new version.
//! From version 2, the header and each record have a checksum.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The first bytes of every trace.
pub const MAGIC: [u8; 8] = *b"FLTRACE\0";
/// The version that this release writes.
pub const VERSION: u32 = 2;
/// The [`Header`] and the command line after it.
pub const HEADER_BYTES: usize = 4096;
/// A [`Chunk`] and its records.
pub const CHUNK_BYTES: usize = 32 * 1024;
/// Addresses are counted in pages of 4 KiB.
pub const PAGE_SHIFT: u32 = 12;
pub(crate) const PAGE_BYTES: usize = 1 << PAGE_SHIFT;

/// The start of the file.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Header {
    /// [`MAGIC`].
    pub magic: [u8; 8],
    /// [`VERSION`].
    pub version: u32,
    /// [`Header::NO_PERF`] and [`Header::EMBEDDED`].
    pub flags: u32,
    /// The budget of each process.
    pub local_bytes: u64,
    /// `CLOCK_MONOTONIC` at the start.
    pub started_ns: u64,
    /// How long the command ran; zero if `fltrace record` did not see it end.
    pub duration_ns: u64,
    /// Chunks handed out so far.
    pub chunks: u64,
    /// Events that could not be written.
    pub lost: u64,
    /// Process numbers handed out so far.
    pub processes: u32,
    /// One fault in this many has a stack.
    pub sample: u32,
    /// How the command ended, as `waitpid` tells it.
    pub wait_status: i32,
    /// The length of the command line that follows, each word ended by a NUL.
    pub command_bytes: u32,
}

impl Header {
    /// Asks the recorder to do without `perf_event_open`.
    pub const NO_PERF: u32 = 1;
    /// Far memory was the embedded store, and no server.
    pub const EMBEDDED: u32 = 2;
    /// Where the [`Checksums`] are. The command line ends before them.
    pub const CHECKSUMS_OFFSET: usize = HEADER_BYTES - size_of::<Checksums>();

    /// The checksums that go with this header and the `command` line after it.
    pub fn checksums(&self, command: &[u8]) -> Checksums {
        let fixed =
            Self { duration_ns: 0, chunks: 0, lost: 0, processes: 0, wait_status: 0, ..*self };
        let ending = crc(0, &[self.duration_ns.as_bytes(), self.wait_status.as_bytes()]);
        Checksums { fixed: crc(0, &[fixed.as_bytes(), command]), ending }
    }
}

/// The end of the header's page, from version 2.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Checksums {
    /// Of the fields that never change, and of the command line.
    pub fixed: u32,
    /// Of the duration and the status. It means nothing while the duration is zero.
    pub ending: u32,
}

fn crc(initial: u32, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(initial);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// The start of a chunk. All zeros if its writer died before the first record.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Chunk {
    /// The bytes of whole records that follow.
    pub used_bytes: u32,
    /// The address space, from 1. `fork` and `exec` each begin a new one.
    pub process: u32,
    /// Its process id.
    pub pid: u32,
}

impl Chunk {
    /// What follows `record`, which begins with its [`Prefix`], in this chunk from version 2.
    pub fn checksum(&self, record: &[u8]) -> u32 {
        crc(self.process ^ self.pid.rotate_left(16), &[record])
    }
}

/// What precedes every record.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Prefix {
    /// [`Record::TAG`].
    pub tag: u16,
    /// The length of the record and its tail.
    pub bytes: u16,
}

/// The fixed part of a record, which a tail of bytes may follow.
pub trait Record: FromBytes + IntoBytes + Immutable {
    /// Tells it from the others.
    const TAG: u16;
}

/// An executable or a library. The tail is its build id and then its path.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Module {
    /// Its number in this process, from 1.
    pub number: u32,
    /// The length of the build id; zero if there is none.
    pub build_id_bytes: u32,
    /// The size of the file.
    pub file_bytes: u64,
    /// When the file was last changed, in nanoseconds since 1970.
    pub modified_ns: i64,
}

/// A call stack. The tail is its [`Frame`]s, innermost first.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Stack {
    /// Its number in this process, from 1.
    pub number: u32,
    /// 1 if outer frames are missing.
    pub cut: u32,
}

/// A module's number in the top 16 bits, and below them an address as the module's file gives it.
/// In a caller, the address lies inside the call instruction.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Frame(u64);

impl Frame {
    const ADDRESS_BITS: u32 = 48;
    /// From version 2, the module of a frame whose address is a [`ScriptLine::number`].
    pub const SCRIPT: u16 = u16::MAX;

    /// Module 0 stands for code that no file holds, and takes an absolute address.
    pub fn new(module: u16, address: u64) -> Self {
        Self(u64::from(module) << Self::ADDRESS_BITS | Self(address).address())
    }

    /// The [`Module::number`].
    pub fn module(self) -> u32 {
        (self.0 >> Self::ADDRESS_BITS) as u32
    }

    /// The address in the module.
    pub fn address(self) -> u64 {
        self.0 & ((1 << Self::ADDRESS_BITS) - 1)
    }
}

/// Why a thread trapped.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It read a far page.
    Read,
    /// It wrote to a far page.
    Write,
    /// It wrote to a local page that had only been read.
    WriteProtect,
    /// It touched a page that had no contents yet.
    FirstTouch,
}

impl Kind {
    /// Every kind, at the index of its number.
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::WriteProtect, Self::FirstTouch];
}

/// A fault that trapped into the kernel.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Fault {
    /// `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    /// The byte that was touched.
    pub address: u64,
    /// The thread id.
    pub thread: u32,
    /// The [`Stack::number`]; zero if the fault was not sampled.
    pub stack: u32,
    /// Pages that the pager brought in with this one, unasked.
    pub ahead: u16,
    /// The distance in pages from each of those to the next.
    pub stride: i16,
    /// The system call that faulted, or -1.
    pub system_call: i16,
    /// A [`Kind`].
    pub kind: u8,
    /// 1 if the access was a write.
    pub write: u8,
}

impl Fault {
    /// Set in the first byte of the tail if runahead would have fetched the page beforehand.
    pub const FORESEEN: u8 = 1;
    /// Set there if an [`Object::number`] follows, as four bytes.
    pub const IN_OBJECT: u8 = 2;
}

/// Where a hint is written. The tail is the file name.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct HintSite {
    /// Names the site in this process.
    pub key: u64,
    /// The line.
    pub line: u64,
}

/// A miss that a hint caught.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct HintMiss {
    /// `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    /// The first hinted byte.
    pub address: u64,
    /// The [`HintSite::key`], or zero.
    pub site: u64,
    /// The pages that the hinted bytes span.
    pub pages: u32,
    /// The hint's `rdahead`.
    pub rdahead: i32,
}

/// The end of a thread's latest [`Fault`].
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Stall {
    /// The thread id.
    pub thread: u32,
    /// From when the fault had been recorded until its page was ready.
    pub stalled_ns: u32,
}

/// A block that the program allocated.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Object {
    /// Its first byte; zero for one of the blocks of less than a page that share the fault's page.
    pub address: u64,
    /// Its size.
    pub bytes: u64,
    /// Its number in this process, from 1.
    pub number: u32,
    /// The [`Stack::number`] of the call that allocated it, or zero.
    pub stack: u32,
}

/// An expression of a Python program. The tail is its function's name and then its file's.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct ScriptLine {
    /// When the file was last changed, in nanoseconds since 1970; zero if unknown.
    pub modified_ns: i64,
    /// Its number in this process, from 1.
    pub number: u32,
    /// From 1; zero if unknown.
    pub line: u32,
    /// The expression's first byte in the line, from 1; zero if unknown.
    pub column: u16,
    /// The byte after its last; zero if that is unknown, or in another line.
    pub end_column: u16,
    /// The length of the function's name.
    pub name_bytes: u32,
}

/// How many pages a process has fetched so far, by its statistics.
#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
pub struct Fetched {
    /// `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    /// Since the process began.
    pub pages: u64,
}

impl Record for Fetched {
    const TAG: u16 = 16;
}
impl Record for Module {
    const TAG: u16 = 1;
}
impl Record for Stack {
    const TAG: u16 = 2;
}
impl Record for Fault {
    const TAG: u16 = 3;
}
impl Record for HintSite {
    const TAG: u16 = 4;
}
impl Record for HintMiss {
    const TAG: u16 = 5;
}
impl Record for Stall {
    const TAG: u16 = 6;
}
impl Record for Object {
    const TAG: u16 = 7;
}
impl Record for ScriptLine {
    const TAG: u16 = 8;
}

const _: () = assert!(size_of::<Header>() == 72 && size_of::<Chunk>() == 12);
const _: () = assert!(size_of::<Fault>() == 32 && size_of::<HintMiss>() == 32);
