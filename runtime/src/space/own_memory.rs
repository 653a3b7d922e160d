//! The program's reads and writes of its own memory through `/proc/self/mem`.
//!
//! The kernel serves these without waiting for a fault, so a missing or write-protected page gives
//! `EIO`. Nor does it pin the page that it copies. So the pages are brought in first, and held.
//!
//! The file has many names and can be had in many ways, so it is recognised when it is used: by an
//! offset that may be a managed address, and then by its status.

use super::hold::{Hold, runs_where};
use super::{Space, bypasses, write};
use farmem_pages::{Page, Run, State};
use farmem_sys::shield;
use farmem_uffd::Wake;
use farmem_uffd::sys::{self, Errno, Result, int};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// How much is held at once.
const STEP_BYTES: usize = 256 << 10;
/// The most that the kernel transfers in one call.
const MAX_TRANSFER_BYTES: usize = 0x7fff_f000;
/// The block size that `/proc` reports.
const PROC_BLOCK_BYTES: i64 = 1024;

/// No managed address has been lower. Few files are as large as it is at first.
static LOWEST_ADDRESS: AtomicUsize = AtomicUsize::new(1 << 40);
/// Whether the program has ever moved the position of such a file.
static HAS_SOUGHT: AtomicBool = AtomicBool::new(false);

pub(super) fn note_managed(run: Run) {
    LOWEST_ADDRESS.fetch_min(run.first.address(), Relaxed);
}

#[inline]
fn may_be_managed(offset: usize) -> bool {
    offset >= LOWEST_ADDRESS.load(Relaxed) && Page::of(offset) < Page::LIMIT
}

/// Whether `fd` may be a `/proc/PID/mem`. Taking another file of `/proc` for one does no harm.
pub fn is_memory_file(fd: i32) -> bool {
    !bypasses()
        && super::status_of(fd).is_some_and(|status| {
            (status.st_mode, status.st_size, status.st_blksize)
                == (libc::S_IFREG | 0o600, 0, PROC_BLOCK_BYTES)
                && libc::major(status.st_dev) == 0
        })
}

/// Follows an `lseek` that has moved `fd` to `position`.
#[inline]
pub fn note_seek(fd: i32, position: usize) {
    if may_be_managed(position) && is_memory_file(fd) {
        HAS_SOUGHT.store(true, Relaxed);
    }
}

/// A call of the `read` or `write` family.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    /// The file.
    pub fd: i32,
    /// Whether the data goes to it.
    pub writes: bool,
    /// Where in it, unless at its position.
    pub offset: Option<usize>,
}

impl Transfer {
    /// A test that most calls fail, and that takes one load.
    #[inline]
    pub fn may_need_pages(self) -> bool {
        self.offset.map_or_else(|| HAS_SOUGHT.load(Relaxed), may_be_managed)
    }

    /// Whether it must go through [`Self::make`].
    #[inline]
    pub fn needs_pages(self) -> bool {
        self.may_need_pages() && is_memory_file(self.fd) && self.start().is_ok_and(may_be_managed)
    }

    fn start(self) -> Result {
        self.offset.map_or_else(|| self.seek(0, libc::SEEK_CUR), Ok)
    }

    fn seek(self, offset: usize, whence: i32) -> Result {
        // SAFETY: the call takes no pointer.
        unsafe { sys::forward(libc::SYS_lseek, [int(self.fd), offset, int(whence)]) }
    }

    /// Makes the call, for each of `buffers` in turn.
    ///
    /// # Safety
    /// As for the system call.
    #[cold]
    pub unsafe fn make(self, buffers: &[libc::iovec]) -> Result {
        let (start, mut done) = (self.start()?, 0);
        let steps = buffers.iter().flat_map(|&libc::iovec { iov_base, iov_len }| {
            let step = move |at| (iov_base as usize + at, STEP_BYTES.min(iov_len - at));
            (0..iov_len).step_by(STEP_BYTES).map(step)
        });
        for (buffer, bytes) in steps {
            let (address, allowed) = (start + done, bytes.min(MAX_TRANSFER_BYTES - done));
            // SAFETY: passed on to the caller, for a part of a buffer.
            match shield::run(move || unsafe { self.step(buffer, allowed, address) }) {
                Ok(moved) if moved == bytes => done += moved,
                Err(errno) if done == 0 => return Err(errno),
                short => {
                    done += short.unwrap_or(0);
                    break;
                }
            }
        }
        if self.offset.is_none() {
            self.seek(start + done, libc::SEEK_SET)?;
        }
        Ok(done)
    }

    unsafe fn step(self, buffer: usize, bytes: usize, address: usize) -> Result {
        let run = Run::covering(address, bytes);
        let hold = Hold::new(run);
        if !hold.fetch_all() {
            return Err(Errno(libc::EIO));
        }
        if self.writes {
            write().make_dirty(run);
        }
        let number = if self.writes { libc::SYS_pwrite64 } else { libc::SYS_pread64 };
        // SAFETY: passed on to the caller.
        unsafe { sys::forward(number, [int(self.fd), buffer, bytes, address]) }
    }
}

impl Space {
    /// Lets writes to the resident pages of `run` through, and forgets their far copies.
    pub(super) fn make_dirty(&mut self, run: Run) {
        for part in runs_where(run, |state| matches!(state, State::Resident { .. })) {
            // One request cannot span two of the kernel's mappings.
            if self.with_uffd(|uffd| uffd.unprotect(part.extent(), Wake::Now)).is_err() {
                for page in part.pages().map(|page| Run::new(page, 1)) {
                    let _ = self.with_uffd(|uffd| uffd.unprotect(page.extent(), Wake::Now));
                }
            }
            self.tell_pager(|pager| pager.forget(part));
            self.adopt(part);
        }
    }
}
