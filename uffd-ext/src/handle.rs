//! The requests of a userfaultfd.

use crate::sys::{self, Errno, Result, int};
use crate::{Extent, PAGE_BYTES};
use linux_raw_sys::{general as kernel, ioctl};
use std::os::fd::{AsRawFd, BorrowedFd};

const UFFDIO_MOVE: u32 = 0xC028_AA05;
/// From `kernel-patches/`.
const UFFDIO_WRITEPROTECTV: u32 = 0xC028_AA30;

const MODE_DONTWAKE: usize = 1;
const COPY_MODE_WP: usize = 2;
const PROTECT_MODE_WP: usize = 1;
const PROTECT_MODE_DONTWAKE: usize = 2;
const PROTECT_MODE_COUNT_PINNED: usize = 4;

// The requests below are written as arrays of words, in the order of these structures' fields.
const _: () = assert!(size_of::<kernel::uffdio_api>() == size_of::<[usize; 3]>());
const _: () = assert!(size_of::<kernel::uffdio_register>() == size_of::<[usize; 4]>());
const _: () = assert!(size_of::<kernel::uffdio_copy>() == size_of::<[usize; 5]>());
const _: () = assert!(size_of::<kernel::uffdio_move>() == size_of::<[usize; 5]>());
const _: () = assert!(size_of::<kernel::uffdio_zeropage>() == size_of::<[usize; 4]>());
const _: () = assert!(size_of::<kernel::uffdio_writeprotect>() == size_of::<[usize; 3]>());
const _: () = assert!(size_of::<kernel::uffd_msg>() == size_of::<Fault>());

/// One trapped access, as the kernel reports it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Fault {
    event: u64,
    flags: u64,
    /// The exact address.
    pub address: usize,
    /// The thread that waits.
    pub thread: i32,
}

/// Why an access trapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// A read of a missing page.
    Read,
    /// A write to a missing page.
    Write,
    /// A write to a write-protected page.
    Protected,
}

impl Fault {
    /// Why the access trapped.
    pub fn kind(&self) -> FaultKind {
        if self.flags & u64::from(kernel::UFFD_PAGEFAULT_FLAG_WP) != 0 {
            FaultKind::Protected
        } else if self.flags & u64::from(kernel::UFFD_PAGEFAULT_FLAG_WRITE) != 0 {
            FaultKind::Write
        } else {
            FaultKind::Read
        }
    }
}

/// When the threads that wait for a page go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// As soon as it is mapped.
    Now,
    /// At [`Uffd::wake`].
    Later,
}

impl Wake {
    fn mode(self, dont_wake: usize) -> usize {
        if self == Self::Later { dont_wake } else { 0 }
    }
}

/// A request that stopped before its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Short {
    /// The leading pages that were done.
    pub done_pages: usize,
    /// Why the next page was not.
    pub errno: Errno,
}

/// The outcome of [`Uffd::protect_vector`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protected {
    /// The leading extents that are now protected.
    pub done_extents: usize,
    /// How many of their pages a device may be writing to.
    pub pinned_pages: usize,
}

/// A borrowed userfaultfd.
#[derive(Clone, Copy, Debug)]
pub struct Uffd<'a>(BorrowedFd<'a>);

impl<'a> Uffd<'a> {
    /// Wraps a descriptor from [`crate::open`].
    pub fn new(fd: BorrowedFd<'a>) -> Self {
        Self(fd)
    }

    /// # Safety
    /// `argument` must be what `request` takes, and its effects must be sound.
    unsafe fn request(self, request: u32, argument: &mut [usize]) -> Result<()> {
        let args = [int(self.0.as_raw_fd()), request as usize, argument.as_mut_ptr() as usize];
        // SAFETY: passed on to the caller.
        unsafe { sys::call(libc::SYS_ioctl, args) }.map(drop)
    }

    pub(crate) fn handshake(self, features: u32) -> Result<()> {
        // SAFETY: a `uffdio_api`.
        unsafe { self.request(ioctl::UFFDIO_API, &mut [0xAA, features as usize, 0]) }
    }

    /// Traps accesses to missing pages, and writes to protected ones.
    pub fn register(self, extent: Extent) -> Result<()> {
        let mode = kernel::UFFDIO_REGISTER_MODE_MISSING | kernel::UFFDIO_REGISTER_MODE_WP;
        self.register_for(extent, mode)
    }

    /// Lets pages be moved into the range, where missing pages still fill with zeros as usual.
    pub fn register_as_destination(self, extent: Extent) -> Result<()> {
        self.register_for(extent, kernel::UFFDIO_REGISTER_MODE_WP)
    }

    fn register_for(self, extent: Extent, mode: u32) -> Result<()> {
        let mut argument = [extent.start, extent.bytes, mode as usize, 0];
        // SAFETY: a `uffdio_register`; registering changes no contents.
        unsafe { self.request(ioctl::UFFDIO_REGISTER, &mut argument) }
    }

    /// Stops trapping, so that the range's missing pages fill with zeros.
    pub fn unregister(self, extent: Extent) -> Result<()> {
        // SAFETY: a `uffdio_range`; it changes no contents.
        unsafe { self.request(ioctl::UFFDIO_UNREGISTER, &mut [extent.start, extent.bytes]) }
    }

    /// Takes the faults that are waiting, without blocking.
    pub fn read_faults(self, faults: &mut [Fault]) -> Result<&[Fault]> {
        let args = [int(self.0.as_raw_fd()), faults.as_mut_ptr() as usize, size_of_val(faults)];
        // SAFETY: the buffer is ours, any bytes are a valid `Fault`, and no other event is enabled.
        match unsafe { sys::call(libc::SYS_read, args) } {
            Ok(bytes) => Ok(&faults[..bytes / size_of::<Fault>()]),
            Err(Errno(libc::EAGAIN | libc::EINTR)) => Ok(&[]),
            Err(errno) => Err(errno),
        }
    }

    /// Fills missing pages with copies of those at `from`, write-protected if `protect`.
    ///
    /// # Safety
    /// The bytes must be what the owner of `to` expects there.
    pub unsafe fn copy(
        self,
        to: Extent,
        from: usize,
        protect: bool,
        wake: Wake,
    ) -> Result<(), Short> {
        let mode = wake.mode(MODE_DONTWAKE) | if protect { COPY_MODE_WP } else { 0 };
        // SAFETY: a `uffdio_copy`; the caller vouches for the contents.
        unsafe {
            self.resume(ioctl::UFFDIO_COPY, to, |at| {
                [to.start + at, from + at, to.bytes - at, mode, 0]
            })
        }
    }

    /// Moves the frames at `from` to missing pages (Linux 6.8). Both ranges must be readable and
    /// writable. Stops with `EBUSY` at a frame that is pinned or shared with another process.
    ///
    /// # Safety
    /// As for [`Self::copy`], and the owner of `from` must expect to lose its contents.
    pub unsafe fn move_pages(self, to: Extent, from: usize, wake: Wake) -> Result<(), Short> {
        let mode = wake.mode(MODE_DONTWAKE);
        let mut done = 0;
        while done < to.bytes {
            let (rest, from) =
                (Extent { start: to.start + done, bytes: to.bytes - done }, from + done);
            let argument = |at| [rest.start + at, from + at, rest.bytes - at, mode, 0];
            // SAFETY: a `uffdio_move`; the caller vouches for the contents.
            let Err(Short { done_pages, errno }) =
                (unsafe { self.resume(UFFDIO_MOVE, rest, argument) })
            else {
                break;
            };
            done += done_pages * PAGE_BYTES;
            // When Linux 6.18 has to retry a page, as during compaction, it moves some pages without
            // counting them, and then finds their destination taken. Their source is empty by then.
            if errno != Errno(libc::EEXIST) || !is_missing(from + done_pages * PAGE_BYTES) {
                return Err(Short { done_pages: done / PAGE_BYTES, errno });
            }
            if matches!(wake, Wake::Now) {
                let _ = self.wake(Extent::pages(to.start + done, 1));
            }
            done += PAGE_BYTES;
        }
        Ok(())
    }

    /// Maps the shared zero page over missing pages.
    ///
    /// # Safety
    /// The owner of `to` must expect zeros there.
    pub unsafe fn zero(self, to: Extent, wake: Wake) -> Result<(), Short> {
        let mode = wake.mode(MODE_DONTWAKE);
        // SAFETY: a `uffdio_zeropage`; the caller vouches for the contents.
        unsafe {
            self.resume(ioctl::UFFDIO_ZEROPAGE, to, |at| [to.start + at, to.bytes - at, mode, 0])
        }
    }

    /// Repeats a request whose last field reports progress, until it ends or fails outright.
    ///
    /// # Safety
    /// As for [`Self::request`], for the argument that starts at any offset into `to`.
    unsafe fn resume<const N: usize>(
        self,
        request: u32,
        to: Extent,
        from_offset: impl Fn(usize) -> [usize; N],
    ) -> Result<(), Short> {
        let mut done = 0;
        while done < to.bytes {
            let mut argument = from_offset(done);
            // SAFETY: passed on to the caller.
            match unsafe { self.request(request, &mut argument) } {
                Ok(()) => break,
                Err(Errno(libc::EAGAIN)) => {
                    done += argument[N - 1].cast_signed().max(0).cast_unsigned()
                }
                Err(errno) => return Err(Short { done_pages: done / PAGE_BYTES, errno }),
            }
        }
        Ok(())
    }

    /// Makes writes to the range trap.
    pub fn protect(self, extent: Extent) -> Result<()> {
        self.set_protection(extent, PROTECT_MODE_WP)
    }

    /// Lets writes to the range through.
    pub fn unprotect(self, extent: Extent, wake: Wake) -> Result<()> {
        self.set_protection(extent, wake.mode(PROTECT_MODE_DONTWAKE))
    }

    fn set_protection(self, extent: Extent, mode: usize) -> Result<()> {
        // SAFETY: a `uffdio_writeprotect`; it changes no contents.
        unsafe { self.request(ioctl::UFFDIO_WRITEPROTECT, &mut [extent.start, extent.bytes, mode]) }
    }

    /// Protects up to 1,024 extents with one TLB flush. Needs a kernel with `kernel-patches/`.
    pub fn protect_vector(self, extents: &[Extent]) -> Result<Protected> {
        let mode = PROTECT_MODE_WP | PROTECT_MODE_COUNT_PINNED;
        let mut argument = [extents.as_ptr() as usize, extents.len(), mode, 0, 0];
        // SAFETY: a `uffdio_writeprotectv`; the kernel only reads the extents.
        let result = unsafe { self.request(UFFDIO_WRITEPROTECTV, &mut argument) };
        let [.., done_extents, pinned_pages] = argument;
        match result {
            Err(errno) if done_extents == 0 => Err(errno),
            _ => Ok(Protected { done_extents, pinned_pages }),
        }
    }

    /// Lets the threads that wait in the range try again.
    pub fn wake(self, extent: Extent) -> Result<()> {
        // SAFETY: a `uffdio_range`; it changes no contents.
        unsafe { self.request(ioctl::UFFDIO_WAKE, &mut [extent.start, extent.bytes]) }
    }
}

fn is_missing(address: usize) -> bool {
    let mut present = [1];
    sys::find_present(Extent::pages(address, 1), &mut present).is_ok() && present == [0]
}
