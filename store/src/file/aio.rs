//! Reads and writes of files that do not wait for the disk.
//!
//! This is the kernel's older interface. io_uring is no faster at this, and container runtimes
//! forbid it. Transfers are submitted in groups that start at one and double: the disk starts early,
//! and is notified seldom, which is dear in a virtual machine. Where even this interface is refused, or the page cache cannot be bypassed, each
//! transfer runs at once instead.

use crate::descriptors::Sheltered;
use farmem_sys::{Errno, call, events, int};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

const DEPTH: usize = 64;
const MAX_GROUP: usize = 8;
const COMMAND_READ: u16 = 0;
const COMMAND_WRITE: u16 = 1;
const FLAG_SIGNAL_EVENTFD: u32 = 1;
/// The largest sector, and so the most that the page cache holds for one page that was asked for.
const MAX_SECTOR_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub(super) struct Transfer {
    pub id: u32,
    pub fd: RawFd,
    /// Whether the descriptor bypasses the page cache.
    pub is_direct: bool,
    pub writes: bool,
    pub offset: u64,
    pub buffer: *mut u8,
    pub bytes: usize,
}

// SAFETY: the buffer belongs to the queue, on whichever thread.
unsafe impl Send for Transfer {}

/// The kernel's `io_event`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Event {
    /// The transfer's position in `Queue::in_flight`.
    data: usize,
    request: u64,
    result: i64,
    more: i64,
}

pub(super) struct Queue {
    /// Made at the first transfer, because `fork` does not pass it on. Zero if it was refused.
    context: Option<usize>,
    bell: Sheltered,
    /// Reads are ahead of writes, since somebody waits for them.
    waiting: [VecDeque<Transfer>; 2],
    in_flight: Vec<Transfer>,
    vacant: Vec<usize>,
    finished: Vec<(u32, io::Result<()>)>,
}

impl Queue {
    pub fn new() -> io::Result<Self> {
        let bell = Sheltered::new(events::eventfd()?)?;
        let (waiting, in_flight, vacant, finished) = Default::default();
        Ok(Self { context: None, bell, waiting, in_flight, vacant, finished })
    }

    /// # Safety
    /// The buffer must stay valid until the transfer has finished, or until the queue is dropped.
    pub unsafe fn push(&mut self, transfer: Transfer) {
        self.waiting[usize::from(transfer.writes)].push_back(transfer);
    }

    fn depth(&self) -> usize {
        self.in_flight.len() - self.vacant.len()
    }

    pub fn poll(&mut self) -> impl Iterator<Item = (u32, io::Result<()>)> {
        self.reap();
        let mut group = 1;
        while self.depth() < DEPTH && self.waiting.iter().any(|it| !it.is_empty()) {
            self.start(group.min(DEPTH - self.depth()));
            group = MAX_GROUP.min(2 * group);
        }
        self.finished.drain(..)
    }

    /// Returns whether `poll` has work already.
    pub fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        events::drain(self.bell.as_fd());
        watch.push((self.bell.as_raw_fd(), libc::POLLIN));
        self.reap();
        !self.finished.is_empty()
    }

    fn context(&mut self) -> usize {
        *self.context.get_or_insert_with(|| {
            let mut context = 0_usize;
            // SAFETY: `context` is valid for the write, and stays zero on failure.
            let _ = unsafe { call(libc::SYS_io_setup, [DEPTH, &raw mut context as usize]) };
            context
        })
    }

    /// Starts up to `most` of the waiting transfers.
    fn start(&mut self, most: usize) {
        // SAFETY: zeros are valid requests.
        let (mut requests, mut count): ([libc::iocb; MAX_GROUP], _) =
            (unsafe { std::mem::zeroed() }, 0);
        for _ in 0..most {
            let Some(transfer) = self.waiting.iter_mut().find_map(VecDeque::pop_front) else {
                break;
            };
            if transfer.is_direct && self.context() != 0 {
                self.enter(transfer, &mut requests[count]);
                count += 1;
            } else {
                self.finished.push((transfer.id, run_now(transfer)));
            }
        }
        if count == 0 {
            return;
        }
        let mut pointers = requests.each_mut().map(std::ptr::from_mut);
        let arguments = [self.context(), count, pointers.as_mut_ptr() as usize];
        // SAFETY: the kernel copies the requests, and the caller of `push` lends the buffers.
        let started = unsafe { call(libc::SYS_io_submit, arguments) }.unwrap_or(0);
        for refused in &requests[started..count] {
            let position = usize::try_from(refused.aio_data).expect("it was one");
            let transfer = self.in_flight[position];
            self.vacant.push(position);
            self.finished.push((transfer.id, run_now(transfer)));
        }
    }

    /// Counts `transfer` as in flight, and describes it in `request`.
    fn enter(&mut self, transfer: Transfer, request: &mut libc::iocb) {
        let position = self.vacant.pop().unwrap_or_else(|| {
            self.in_flight.push(transfer);
            self.in_flight.len() - 1
        });
        self.in_flight[position] = transfer;
        request.aio_data = position as u64;
        request.aio_lio_opcode = if transfer.writes { COMMAND_WRITE } else { COMMAND_READ };
        (request.aio_fildes, request.aio_offset) =
            (transfer.fd.cast_unsigned(), transfer.offset.cast_signed());
        (request.aio_buf, request.aio_nbytes) = (transfer.buffer as u64, transfer.bytes as u64);
        (request.aio_flags, request.aio_resfd) =
            (FLAG_SIGNAL_EVENTFD, self.bell.as_raw_fd().cast_unsigned());
    }

    fn reap(&mut self) {
        let Some(context) = self.context.filter(|_| self.depth() > 0) else { return };
        let mut events = [Event::default(); DEPTH];
        let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        let arguments = [context, 0, DEPTH, events.as_mut_ptr() as usize, &raw mut now as usize];
        // SAFETY: `events` has room for `DEPTH` results.
        let count = unsafe { call(libc::SYS_io_getevents, arguments) }.unwrap_or(0);
        for &Event { data: position, result, .. } in &events[..count] {
            let transfer = self.in_flight[position];
            self.vacant.push(position);
            let outcome = match usize::try_from(result) {
                Ok(moved) => run_now(transfer.after(moved)),
                Err(_) => Err(Errno((-result).try_into().unwrap_or(libc::EIO)).into()),
            };
            self.finished.push((transfer.id, outcome));
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if let Some(context) = self.context {
            // SAFETY: the call returns once the kernel has let go of every buffer.
            let _ = unsafe { call(libc::SYS_io_destroy, [context]) };
        }
    }
}

impl Transfer {
    /// What is left after `moved` bytes.
    fn after(self, moved: usize) -> Self {
        let (offset, buffer) = (self.offset + moved as u64, self.buffer.wrapping_add(moved));
        Self { offset, buffer, bytes: self.bytes - moved, ..self }
    }
}

/// A transfer that is cut short goes on, and so ends in the error that says why.
fn run_now(transfer: Transfer) -> io::Result<()> {
    let number = if transfer.writes { libc::SYS_pwrite64 } else { libc::SYS_pread64 };
    let mut rest = transfer;
    while rest.bytes > 0 {
        let offset = usize::try_from(rest.offset).map_err(io::Error::other)?;
        // SAFETY: the caller of `Queue::push` lends the buffer.
        match unsafe { call(number, [int(rest.fd), rest.buffer as usize, rest.bytes, offset]) } {
            Ok(0) if !rest.writes => {
                // Past the end of a file that could not reserve its room, nothing was ever written.
                // SAFETY: as above.
                unsafe { rest.buffer.write_bytes(0, rest.bytes) };
                break;
            }
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(moved) => rest = rest.after(moved),
            Err(Errno(libc::EINTR)) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    if transfer.is_direct { Ok(()) } else { drop_from_cache(transfer) }
}

/// Takes a finished transfer out of the page cache, where it would count as the job's memory. A
/// write goes to the disk first, so that its failure is seen while the page is still at hand.
fn drop_from_cache(Transfer { fd, writes, offset, bytes, .. }: Transfer) -> io::Result<()> {
    let offset = usize::try_from(offset).map_err(io::Error::other)?;
    let start = offset - offset % MAX_SECTOR_BYTES;
    let length = (offset + bytes).next_multiple_of(MAX_SECTOR_BYTES) - start;
    // SAFETY: both calls take numbers only.
    unsafe {
        if writes {
            call(libc::SYS_fdatasync, [int(fd)])?;
        }
        let _ = call(libc::SYS_fadvise64, [int(fd), start, length, int(libc::POSIX_FADV_DONTNEED)]);
    }
    Ok(())
}

/// Stops the kernel from reading ahead in a file that goes through the page cache.
pub(super) fn forbid_read_ahead(file: &Sheltered) {
    let arguments = [int(file.as_raw_fd()), 0, 0, int(libc::POSIX_FADV_RANDOM)];
    // SAFETY: the call takes numbers only.
    let _ = unsafe { call(libc::SYS_fadvise64, arguments) };
}
