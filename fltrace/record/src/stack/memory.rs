//! Reads this process's memory from the pager's thread, where a fault would be a deadlock.
//!
//! A read of `/proc/self/mem` fails on a page that userfaultfd would have to supply.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::format::PAGE_BYTES;
use crate::own_memory::read_without_file;

/// What the recorder asks of the pager.
pub trait FarPages {
    /// Whether a touch of `address` could wait for the pager.
    fn manages(&self, address: u64) -> bool;
    /// Copies the far page at `address` without making it local. False if it cannot.
    fn peek(&mut self, address: u64, page: &mut [u8; PAGE_BYTES]) -> bool;
}

pub struct Memory {
    /// Absent once the process has changed its user, which closes the file to it.
    file: Option<File>,
}

impl Memory {
    pub fn open() -> Self {
        Self { file: File::open("/proc/self/mem").ok() }
    }

    /// Whether `read` fails on a far page, and so may be tried on any address.
    pub fn never_waits(&self) -> bool {
        self.file.is_some()
    }

    /// Reads memory that the pager does not manage, such as code.
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        if let Some(file) = &self.file {
            return file.read_exact_at(bytes, address).ok();
        }
        read_without_file(address, bytes)
    }

    pub fn copy(&self, address: u64, bytes: u64) -> Option<Vec<u8>> {
        let mut copy = vec![0; bytes.try_into().ok()?];
        self.read(address, &mut copy).map(|()| copy)
    }
}

/// The stack of a blocked thread, read a page at a time. It may lie on the heap, and be far.
pub struct StackView<'a> {
    far: &'a mut dyn FarPages,
    /// The address of `page`, if it holds anything.
    loaded: Option<u64>,
    page: [u8; PAGE_BYTES],
    /// An address and the words from there, if the stack is a copy.
    copy: Option<(u64, &'a [u64])>,
}

impl<'a> StackView<'a> {
    pub fn new(far: &'a mut dyn FarPages) -> Self {
        Self { far, loaded: None, page: [0; PAGE_BYTES], copy: None }
    }

    /// A stack that had `words` at `address`, and has changed since.
    pub fn of_copy(far: &'a mut dyn FarPages, address: u64, words: &'a [u64]) -> Self {
        Self { copy: Some((address, words)), ..Self::new(far) }
    }

    pub fn word(&mut self, memory: &Memory, address: u64) -> Option<u64> {
        if let Some((start, words)) = self.copy {
            return words.get(usize::try_from(address.checked_sub(start)? / 8).ok()?).copied();
        }
        let offset = usize::try_from(address).ok()? % PAGE_BYTES;
        let start = address - offset as u64;
        if self.loaded != Some(start) {
            let cannot_wait = memory.never_waits() || !self.far.manages(start);
            let read = |page: &mut [u8]| cannot_wait && memory.read(start, page).is_some();
            // A page that was on its way in cannot be peeked at, but has arrived by then.
            let found = read(&mut self.page)
                || self.far.peek(start, &mut self.page)
                || read(&mut self.page);
            self.loaded = found.then_some(start);
            self.loaded?;
        }
        self.page[offset..].first_chunk().copied().map(u64::from_le_bytes)
    }
}
