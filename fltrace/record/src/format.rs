//! The layout of a trace, as `docs/fltrace-format.md` describes it.
//!
//! A header page is followed by chunks of equal size. Each chunk has one writer and holds whole
//! records. Readers skip records with a tag they do not know, so a new tag needs no new version.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The first bytes of every trace.
pub const MAGIC: [u8; 8] = *b"FLTRACE\0";
/// The version that this release writes.
pub const VERSION: u32 = 1;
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
    /// [`Header::NO_PERF`], or zero.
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

const _: () = assert!(size_of::<Header>() == 72 && size_of::<Chunk>() == 12);
const _: () = assert!(size_of::<Fault>() == 32 && size_of::<HintMiss>() == 32);
