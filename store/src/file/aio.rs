//! Reads and writes of files that do not wait for the disk.
//!
//! This is the kernel's older interface, since container runtimes forbid io_uring. Where even this
//! one is refused, each transfer runs at once instead.

use crate::descriptors::Sheltered;
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

const DEPTH: usize = 64;
const COMMAND_READ: u16 = 0;
const COMMAND_WRITE: u16 = 1;
const FLAG_SIGNAL_EVENTFD: u32 = 1;

pub(super) struct Transfer {
    pub id: u32,
    pub fd: RawFd,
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
    /// The id, with the length above it.
    data: [u32; 2],
    request: u64,
    result: i64,
    more: i64,
}

pub(super) struct Queue {
    /// Made at the first transfer, because `fork` does not pass it on. Zero if it was refused.
    context: Option<u64>,
    bell: Sheltered,
    waiting: VecDeque<Transfer>,
    in_flight: usize,
    finished: Vec<(u32, io::Result<()>)>,
}

impl Queue {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes numbers only, and returns a new descriptor.
        let bell = match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) } {
            -1 => return Err(io::Error::last_os_error()),
            // SAFETY: as above.
            fd => Sheltered::new(unsafe { OwnedFd::from_raw_fd(fd) })?,
        };
        Ok(Self {
            context: None,
            bell,
            waiting: VecDeque::new(),
            in_flight: 0,
            finished: Vec::new(),
        })
    }

    /// # Safety
    /// The buffer must stay valid until the transfer has finished, or until the queue is dropped.
    pub unsafe fn push(&mut self, transfer: Transfer) {
        self.waiting.push_back(transfer);
    }

    pub fn poll(&mut self) -> impl Iterator<Item = (u32, io::Result<()>)> {
        self.reap();
        while self.in_flight < DEPTH
            && let Some(transfer) = self.waiting.pop_front()
        {
            if self.start(&transfer) {
                self.in_flight += 1;
            } else {
                self.finished.push((transfer.id, run_now(&transfer)));
            }
        }
        self.finished.drain(..)
    }

    /// Returns whether `poll` has work already.
    pub fn arm(&mut self, watch: &mut Vec<(RawFd, i16)>) -> bool {
        let mut rings = 0_u64;
        // SAFETY: `rings` is valid for the write.
        unsafe { libc::syscall(libc::SYS_read, self.bell.as_raw_fd(), &raw mut rings, 8) };
        watch.push((self.bell.as_raw_fd(), libc::POLLIN));
        self.reap();
        !self.finished.is_empty()
    }

    fn start(&mut self, transfer: &Transfer) -> bool {
        let context = *self.context.get_or_insert_with(|| {
            let mut context = 0_u64;
            // SAFETY: `context` is valid for the write, and stays zero on failure.
            unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut context) };
            context
        });
        // SAFETY: zeros are a valid request.
        let mut request: libc::iocb = unsafe { std::mem::zeroed() };
        request.aio_data = (transfer.bytes as u64) << 32 | u64::from(transfer.id);
        request.aio_lio_opcode = if transfer.writes { COMMAND_WRITE } else { COMMAND_READ };
        (request.aio_fildes, request.aio_offset) =
            (transfer.fd.cast_unsigned(), transfer.offset.cast_signed());
        (request.aio_buf, request.aio_nbytes) = (transfer.buffer as u64, transfer.bytes as u64);
        (request.aio_flags, request.aio_resfd) =
            (FLAG_SIGNAL_EVENTFD, self.bell.as_raw_fd().cast_unsigned());
        let mut requests = [&raw mut request];
        // SAFETY: the kernel copies the request, and the caller of `push` lends the buffer.
        context != 0
            && unsafe { libc::syscall(libc::SYS_io_submit, context, 1, requests.as_mut_ptr()) } == 1
    }

    fn reap(&mut self) {
        let Some(context) = self.context.filter(|_| self.in_flight > 0) else { return };
        let mut events = [Event::default(); DEPTH];
        let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `events` has room for `DEPTH` results.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                context,
                0_i64,
                DEPTH,
                events.as_mut_ptr(),
                &raw mut now,
            )
        };
        for &Event { data: [id, bytes], result, .. } in
            &events[..usize::try_from(count).unwrap_or(0)]
        {
            let moved = usize::try_from(result);
            let moved = moved.map_err(|_| {
                io::Error::from_raw_os_error((-result).try_into().unwrap_or(libc::EIO))
            });
            self.finished.push((id, expect_all(moved, bytes as usize)));
            self.in_flight -= 1;
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if let Some(context) = self.context {
            // SAFETY: the call returns once the kernel has let go of every buffer.
            unsafe { libc::syscall(libc::SYS_io_destroy, context) };
        }
    }
}

fn run_now(&Transfer { fd, writes, offset, buffer, bytes, .. }: &Transfer) -> io::Result<()> {
    let call = if writes { libc::SYS_pwrite64 } else { libc::SYS_pread64 };
    // SAFETY: the caller of `Queue::push` lends the buffer.
    let moved = unsafe { libc::syscall(call, fd, buffer, bytes, offset) };
    expect_all(usize::try_from(moved).map_err(|_| io::Error::last_os_error()), bytes)
}

fn expect_all(moved: io::Result<usize>, bytes: usize) -> io::Result<()> {
    if moved? == bytes { Ok(()) } else { Err(io::Error::other("a transfer was cut short")) }
}
