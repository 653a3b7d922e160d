//! The memory behind the segments in RAM.
//!
//! It is private, so a fork shares it until one side frees it. It is never unmapped, only given
//! back, so a reader that loses a race with that copies garbage, and finds out by the generation.

use super::growing::Growing;
use super::location::Place;
use super::log::{Log, Stack};
use super::no_memory;
use crate::Result;
use crate::mapping::advise;
use crate::zeroed::{AtFork, Zeroed};
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicUsize, fence};
use zerocopy::FromZeros;

pub(super) const SEGMENT_BYTES: usize = 64 << 10;

/// An array that takes memory only where it is touched, even where huge pages are the default.
pub(super) fn small_pages<T: FromZeros>(length: usize) -> io::Result<Zeroed<T>> {
    let array = Zeroed::<T>::new(length, AtFork::Copied)?;
    // SAFETY: the advice leaves the contents alone.
    unsafe { advise(array.as_ptr().addr(), size_of_val(&*array), libc::MADV_NOHUGEPAGE) };
    Ok(array)
}

/// # Safety
/// The range is whole pages of atomics, which may all become zero.
pub(super) unsafe fn discard_memory(start: *const u8, bytes: usize) {
    // SAFETY: the caller vouches for the range.
    unsafe { advise(start.addr(), bytes, libc::MADV_DONTNEED) };
}

pub(super) struct Ram {
    memory: Growing<Zeroed<[AtomicU8; SEGMENT_BYTES]>>,
    /// Segments that have memory and no use, to spare the next ones their page faults.
    spares: Stack,
    spare_count: AtomicUsize,
    backed_count: AtomicUsize,
}

impl Ram {
    pub fn new() -> Self {
        let (spare_count, backed_count) = Default::default();
        Self { memory: Growing::new(), spares: Stack::default(), spare_count, backed_count }
    }

    pub fn bytes(&self) -> usize {
        self.backed_count.load(Relaxed) * SEGMENT_BYTES
    }

    pub fn spare_bytes(&self) -> usize {
        self.spare_count.load(Relaxed) * SEGMENT_BYTES
    }

    fn address(&self, segment: u32, offset: usize, bytes: usize) -> *mut u8 {
        let memory = self.memory.get(segment).expect("the segment has been opened");
        memory[offset..offset + bytes].as_ptr().cast_mut().cast()
    }

    /// An empty segment with memory behind it, pinned.
    pub fn open(&self, log: &Log) -> Result<u32> {
        let id = match log.take_empty().or_else(|| self.take_spare(log)) {
            Some(id) => id,
            None => self.back(log).map_err(no_memory)?,
        };
        log.pin(id);
        Ok(id)
    }

    fn take_spare(&self, log: &Log) -> Option<u32> {
        self.spares.pop(log).inspect(|_| _ = self.spare_count.fetch_sub(1, Relaxed))
    }

    fn back(&self, log: &Log) -> io::Result<u32> {
        let id = log.take_vacant().ok_or(io::ErrorKind::OutOfMemory)?;
        let memory = self.memory.reach(id, small_pages).inspect_err(|_| log.vacate(id))?;
        self.backed_count.fetch_add(1, Relaxed);
        // SAFETY: the advice leaves the contents alone. Where it is refused, first touches do its work.
        unsafe { advise(memory.as_ptr().addr(), SEGMENT_BYTES, libc::MADV_POPULATE_WRITE) };
        Ok(id)
    }

    /// Gives back the memory of a segment, unless it is one of `spare_bytes`. False if none is due.
    pub fn shed_one(&self, log: &Log, spare_bytes: usize) -> bool {
        if let Some(id) = log.take_empty() {
            self.spare_count.fetch_add(1, Relaxed);
            self.spares.push(log, id);
            if self.spare_bytes() <= spare_bytes {
                return true;
            }
        }
        let surplus = (self.spare_bytes() > spare_bytes).then(|| self.take_spare(log));
        let Some(id) = surplus.flatten() else { return false };
        // SAFETY: the segment is ours alone, and nobody wants its contents.
        unsafe { discard_memory(self.address(id, 0, SEGMENT_BYTES), SEGMENT_BYTES) };
        self.backed_count.fetch_sub(1, Relaxed);
        log.vacate(id);
        true
    }

    /// # Safety
    /// The caller has opened the segment, and has given nobody that part of it.
    pub unsafe fn copy_in(&self, place: Place, record: &[u8]) {
        let to = self.address(place.segment, place.offset, record.len());
        // SAFETY: the range is within the segment, and the caller's alone.
        unsafe { std::ptr::copy_nonoverlapping(record.as_ptr(), to, record.len()) };
    }

    /// Copies a record. That is garbage unless the segment is pinned, or its generation is the same
    /// afterwards as it was while a location pointed here.
    pub fn copy_out(&self, place: Place, to: &mut [u8]) {
        let to = &mut to[..place.bytes];
        let from = self.address(place.segment, place.offset, place.bytes);
        // SAFETY: the segment stays mapped, and any bytes will do.
        unsafe { std::ptr::copy_nonoverlapping(from, to.as_mut_ptr(), to.len()) };
        // Pairs with the fence in `Log::take_empty`.
        fence(Acquire);
    }
}
