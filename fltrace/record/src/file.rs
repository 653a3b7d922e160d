//! The trace file, as every process of a recording shares it.
//!
//! Records go straight into mapped pages of the file, so the trace is complete up to the last
//! record however the program ends. Nothing here allocates once the file is open.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, Ordering};

use farmem_store::descriptors::Sheltered;
use zerocopy::IntoBytes;

use crate::format::{
    CHUNK_BYTES, Chunk, HEADER_BYTES, Header, MAGIC, PAGE_BYTES, Prefix, Record, VERSION,
};
use crate::mapping::Mapping;

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// An open trace.
#[derive(Debug)]
pub struct TraceFile {
    descriptor: Sheltered,
    /// The number that the pager's private table knows the file by, should the program's change.
    private_number: AtomicI32,
    identity: (u64, u64),
    shared_header: Mapping,
    header: Header,
}

impl TraceFile {
    /// Whether the recording may use `perf_event_open`.
    pub fn allows_perf(&self) -> bool {
        self.header().flags & Header::NO_PERF == 0
    }

    /// Opens the trace that `fltrace record` has begun at `path`.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let mut header = Header::default();
        file.read_exact_at(header.as_mut_bytes(), 0)?;
        if (header.magic, header.version) != (MAGIC, VERSION) {
            return Err(io::Error::other("it was not begun by this release of `fltrace record`"));
        }
        crate::allocations::start();
        Ok(Self {
            identity: identity(file.as_raw_fd()).ok_or_else(io::Error::last_os_error)?,
            shared_header: Mapping::new(file.as_raw_fd(), 0, HEADER_BYTES, READ_WRITE)?,
            descriptor: Sheltered::new(file)?,
            private_number: AtomicI32::new(-1),
            header,
        })
    }

    /// The descriptor, which must stay in the program's table and be in the pager's too.
    pub fn descriptor(&self) -> &Sheltered {
        &self.descriptor
    }

    pub(crate) fn header(&self) -> &Header {
        &self.header
    }

    pub(crate) fn note_private_table(&self) {
        self.private_number.store(self.descriptor.as_raw_fd(), Ordering::Relaxed);
    }

    /// Begins the records of an address space. A forked child needs a new one.
    pub fn new_process(&'static self) -> Process {
        // SAFETY: the field is aligned and mapped, and all processes use it atomically.
        let count =
            unsafe { AtomicU32::from_ptr(self.shared_header.at(offset_of!(Header, processes))) };
        Process { file: self, number: count.fetch_add(1, Ordering::Relaxed) + 1 }
    }

    pub(crate) fn count_lost(&self) {
        self.increment(offset_of!(Header, lost));
    }

    fn increment(&self, field: usize) -> u64 {
        // SAFETY: the field is aligned and mapped, and all processes use it atomically.
        unsafe { AtomicU64::from_ptr(self.shared_header.at(field)) }.fetch_add(1, Ordering::Relaxed)
    }

    fn new_chunk(&self) -> Option<Mapping> {
        // A raw `close_range` may have given our number to a file of the program's.
        let fd = [self.descriptor.as_raw_fd(), self.private_number.load(Ordering::Relaxed)]
            .into_iter()
            .find(|&fd| identity(fd) == Some(self.identity))?;
        let index = self.increment(offset_of!(Header, chunks));
        let offset = HEADER_BYTES as u64 + index * CHUNK_BYTES as u64;
        if offset + CHUNK_BYTES as u64 > file_size_limit() {
            return None;
        }
        // Writing the zeros claims the blocks: a full disk is an error here, not SIGBUS later.
        static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];
        let page = libc::iovec { iov_base: ZEROS.as_ptr().cast_mut().cast(), iov_len: ZEROS.len() };
        let pages = [page; CHUNK_BYTES / PAGE_BYTES];
        // SAFETY: the vectors describe `ZEROS`, which is only read. The raw call is no cancellation point.
        let written = unsafe {
            libc::syscall(
                libc::SYS_pwritev,
                i64::from(fd),
                pages.as_ptr(),
                pages.len(),
                offset,
                0usize,
            )
        };
        if usize::try_from(written) != Ok(CHUNK_BYTES) {
            return None;
        }
        Mapping::new(fd, offset, CHUNK_BYTES, READ_WRITE).ok()
    }
}

fn identity(fd: RawFd) -> Option<(u64, u64)> {
    // SAFETY: all zeros are a valid `stat`, and it is valid for the write.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &raw mut status) == 0).then_some((status.st_dev, status.st_ino))
    }
}

/// Writing past it would raise SIGXFSZ in the program.
fn file_size_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: u64::MAX, rlim_max: 0 };
    // SAFETY: `limit` is valid for the write.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
    limit.rlim_cur
}

/// One address space of a recording.
#[derive(Clone, Copy, Debug)]
pub struct Process {
    pub(crate) file: &'static TraceFile,
    number: u32,
}

/// Appends the records of one process to chunks of its own.
#[derive(Debug)]
pub struct Writer {
    process: Process,
    chunk: Option<Mapping>,
    head: Chunk,
    used_bytes: usize,
    /// Set for good once a chunk is refused, so that no record refers to a lost one.
    failed: bool,
}

impl Writer {
    const ROOM_BYTES: usize = CHUNK_BYTES - size_of::<Chunk>();

    pub fn new(process: Process) -> Self {
        let head = Chunk { used_bytes: 0, process: process.number, pid: std::process::id() };
        Self { process, chunk: None, head, used_bytes: Self::ROOM_BYTES, failed: false }
    }

    /// Appends `record` and the parts of its tail, or counts it as lost.
    pub fn append<R: Record>(&mut self, record: &R, tail: &[&[u8]]) {
        if self.try_append(record, tail).is_none() {
            self.process.file.count_lost();
        }
    }

    fn try_append<R: Record>(&mut self, record: &R, tail: &[&[u8]]) -> Option<()> {
        let bytes = size_of::<R>() + tail.iter().map(|part| part.len()).sum::<usize>();
        let prefix = Prefix { tag: R::TAG, bytes: bytes.try_into().ok()? };
        let needed = size_of::<Prefix>() + bytes + size_of::<u32>();
        if needed > Self::ROOM_BYTES || self.failed {
            return None;
        }
        if self.used_bytes + needed > Self::ROOM_BYTES {
            self.begin_chunk();
        }
        let chunk = self.chunk.as_ref()?;
        let start = chunk.at::<u8>(size_of::<Chunk>() + self.used_bytes);
        // SAFETY: the chunk is ours alone, and has room for the record.
        let room = unsafe { std::slice::from_raw_parts_mut(start, needed) };
        let (whole, checksum) = room.split_at_mut(needed - size_of::<u32>());
        let mut rest = &mut *whole;
        for part in [prefix.as_bytes(), record.as_bytes()].iter().chain(tail) {
            rest.split_off_mut(..part.len())?.copy_from_slice(part);
        }
        checksum.copy_from_slice(self.head.checksum(whole).as_bytes());
        self.used_bytes += needed;
        // SAFETY: the field is aligned and mapped.
        let used = unsafe { AtomicU32::from_ptr(chunk.at(offset_of!(Chunk, used_bytes))) };
        // Release: whoever reads the file, after a SIGKILL too, must not count a half-written record.
        used.store(self.used_bytes.try_into().ok()?, Ordering::Release);
        Some(())
    }

    #[cold]
    fn begin_chunk(&mut self) {
        self.chunk = self.process.file.new_chunk();
        self.used_bytes = 0;
        self.failed = self.chunk.is_none();
        if let Some(chunk) = &self.chunk {
            // SAFETY: the chunk is ours alone, and starts on a page.
            unsafe { chunk.at::<Chunk>(0).write(self.head) };
        }
    }
}
