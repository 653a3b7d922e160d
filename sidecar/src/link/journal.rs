//! Copies of the pages that the sidecar is writing.
//!
//! If it dies meanwhile, their slots may hold anything, and the request ring has only the bytes
//! that changed. The journal has the rest.

use crate::limits::FRAMES;
use crate::mapping::Mapping;
use farmem_store::PAGE_BYTES;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[repr(C)]
struct Contents {
    images: [[u8; PAGE_BYTES]; FRAMES as usize],
    pages: [u64; FRAMES as usize],
    count: AtomicUsize,
}

pub struct Journal(Mapping);

impl Journal {
    pub fn new() -> io::Result<Self> {
        Mapping::shared(size_of::<Contents>()).map(Self)
    }

    fn contents(&self) -> *mut Contents {
        self.0.as_ptr().cast()
    }

    /// Declares that the first `count` entries, and no other pages, may be on their way.
    pub fn set_count(&self, count: usize) {
        // SAFETY: the mapping holds a `Contents`, for which zeros are valid.
        unsafe { (*self.contents()).count.store(count, SeqCst) };
    }

    /// Fills an entry past the count.
    ///
    /// # Safety
    /// Only the engine may call this.
    pub unsafe fn record(&self, entry: usize, page: u64, image: &[u8]) {
        // SAFETY: nobody else touches the entries while the engine lives.
        unsafe {
            (*self.contents()).pages[entry] = page;
            (&mut (*self.contents()).images)[entry].copy_from_slice(image);
        }
    }

    /// The pages, and what they should hold.
    ///
    /// # Safety
    /// No engine works on the journal while the result lives.
    pub unsafe fn entries(&self) -> impl Iterator<Item = (u64, &[u8; PAGE_BYTES])> {
        // SAFETY: nothing changes it meanwhile.
        let Contents { images, pages, count } = unsafe { &*self.contents() };
        pages.iter().copied().zip(images).take(count.load(SeqCst))
    }
}
