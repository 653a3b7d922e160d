//! Hints for an event loop, which must not wait.

use core::ffi::{c_int, c_uint};
use core::ptr::NonNull;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use crate::fetches::{self, Fetches, Queue};
use crate::layout::Hint;
use crate::waiting;

const EFD_CLOEXEC: c_int = 0o2_000_000;

unsafe extern "C" {
    safe fn eventfd(count: c_uint, flags: c_int) -> c_int;
}

/// The fetches that one event loop has started with [`hint_try!`](crate::hint_try).
///
/// Watch its descriptor for reading. When that is ready, call [`collect`](Self::collect), and then try
/// again each request that was put aside.
///
/// ```
/// use farmem_hints::{FetchQueue, hint_try};
///
/// let (table, mut queue) = (vec![7_u64; 1000], FetchQueue::new()?);
/// while !hint_try!(queue, &table[500]) {
///     // An event loop would serve others until the descriptor is readable.
///     queue.collect();
/// }
/// assert_eq!(table[500], 7);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct FetchQueue {
    descriptor: OwnedFd,
    /// None without a runtime that has queues. The descriptor is then never readable.
    queue: Option<(&'static Fetches, NonNull<Queue>)>,
}

// SAFETY: the runtime's queue is tied to no thread.
unsafe impl Send for FetchQueue {}
// SAFETY: it is reached only through `&mut self`.
unsafe impl Sync for FetchQueue {}

impl FetchQueue {
    /// Makes a queue. It fails only for want of descriptors.
    pub fn new() -> io::Result<Self> {
        let mut descriptor = -1;
        let queue = match fetches::table() {
            Some(table) => match NonNull::new((table.open)(&mut descriptor)) {
                Some(queue) => Some((table, queue)),
                None => return Err(io::Error::from_raw_os_error(-descriptor)),
            },
            None => {
                descriptor = eventfd(0, EFD_CLOEXEC);
                None
            }
        };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and ours.
        Ok(Self { descriptor: unsafe { OwnedFd::from_raw_fd(descriptor) }, queue })
    }

    /// Sends the reads that are queued, maps the pages that have arrived, and resets the descriptor.
    pub fn collect(&mut self) {
        if let Some((table, queue)) = self.queue {
            // SAFETY: the queue is open, and we have it alone.
            unsafe { (table.collect)(queue.as_ptr()) };
        }
    }

    #[cold]
    pub(crate) fn attempt(&mut self, hint: &Hint) -> bool {
        let Some((table, queue)) = self.queue else {
            waiting::miss(hint, true);
            return true;
        };
        // SAFETY: the queue is open, and we have it alone.
        unsafe { (table.attempt)(queue.as_ptr(), hint) }
    }

    /// Lets the macro take a queue or a reference to one.
    #[doc(hidden)]
    #[inline(always)]
    pub fn __borrow(&mut self) -> &mut Self {
        self
    }
}

impl Drop for FetchQueue {
    fn drop(&mut self) {
        if let Some((table, queue)) = self.queue {
            // SAFETY: the queue is open, and is not used again.
            unsafe { (table.close)(queue.as_ptr()) };
        }
    }
}

impl AsFd for FetchQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl AsRawFd for FetchQueue {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}
