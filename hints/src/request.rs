//! The arguments of a hint, and the hit test.
//!
//! A hit on one page costs three loads and three predictable branches: no call, lock or shared
//! store. Everything here is inlined, so that the arguments reach memory only on a miss.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering};
use std::thread::LocalKey;

use crate::abi::{
    DIRECTORY_ENTRIES, Directory, Hint, LEAF_SHIFT, LEAF_WORDS, PAGE_SHIFT, READ_HIT, Site,
    WRITE_HIT,
};
use crate::link;
use crate::queue::FetchQueue;
use crate::waiting::{self, Arrival};

/// A longer region goes straight to the runtime, which bounds the time that any size can take.
const INLINE_PAGES: usize = 512;

/// What a hint can point at. A reference stands for its whole value, a slice included; a pointer or
/// a number stands for one byte.
pub trait Address {
    /// The first byte and the number of bytes.
    fn region(&self) -> (usize, usize);
}

impl<T: ?Sized> Address for &T {
    #[inline(always)]
    fn region(&self) -> (usize, usize) {
        let (size, alignment) = (size_of_val(*self), align_of_val(*self));
        // A small value aligned to its size cannot straddle pages, which the optimiser can then see.
        let within_page = size <= alignment && size <= 1 << PAGE_SHIFT;
        (ptr::from_ref(*self).addr(), if within_page { 1 } else { size })
    }
}

impl<T: ?Sized> Address for &mut T {
    #[inline(always)]
    fn region(&self) -> (usize, usize) {
        <&T>::region(&&**self)
    }
}

impl<T: ?Sized> Address for *const T {
    #[inline(always)]
    fn region(&self) -> (usize, usize) {
        (self.addr(), 1)
    }
}

impl<T: ?Sized> Address for *mut T {
    #[inline(always)]
    fn region(&self) -> (usize, usize) {
        (self.addr(), 1)
    }
}

impl<T: ?Sized> Address for NonNull<T> {
    #[inline(always)]
    fn region(&self) -> (usize, usize) {
        (self.addr().get(), 1)
    }
}

impl Address for usize {
    #[inline(always)]
    fn region(&self) -> (usize, usize) {
        (*self, 1)
    }
}

/// A hint as it is written. See [`hint_fault!`](crate::hint_fault) for the fields.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Request {
    address: usize,
    pub size: usize,
    pub rdahead: i32,
    pub ev_prio: u8,
    pub write: bool,
    pub seq: bool,
    pub block: bool,
}

impl Request {
    /// A read of `address`, with every argument at its default.
    #[inline(always)]
    pub fn new(address: &impl Address) -> Self {
        let (address, size) = address.region();
        Self { address, size, rdahead: 0, ev_prio: 0, write: false, seq: false, block: false }
    }

    /// Whether `seq` lets this hint be skipped. `last_page` belongs to the site and the thread.
    ///
    /// It is atomic because a coroutine that changes threads may keep using its old thread's copy.
    #[inline(always)]
    pub fn repeats(self, last_page: &'static LocalKey<AtomicUsize>) -> bool {
        let (first, last) = self.pages();
        self.seq
            && last_page.with(|remembered| {
                let same = first == last && remembered.load(Ordering::Relaxed) == last;
                if !same {
                    remembered.store(last, Ordering::Relaxed);
                }
                same
            })
    }

    /// Returns once the pages are there.
    #[inline(always)]
    pub fn wait(self, site: Option<&'static Site>) {
        if !self.hits() {
            waiting::miss(&self.hint(site), self.block);
        }
    }

    /// Whether the pages are there. If not, `queue` fetches them.
    #[inline(always)]
    #[must_use = "the pages may not be there"]
    pub fn attempt(self, queue: &mut FetchQueue, site: &'static Site) -> bool {
        self.hits() || queue.attempt(&self.hint(Some(site)))
    }

    /// A future that is ready once the pages are there.
    #[inline(always)]
    pub fn arrival(self, site: &'static Site, skip: bool) -> Arrival {
        Arrival::new((!skip && !self.hits()).then(|| self.hint(Some(site))), self.block)
    }

    #[inline(always)]
    pub(crate) fn hits(self) -> bool {
        let Some(directory) = link::directory() else { return true };
        let bit = if self.write { WRITE_HIT } else { READ_HIT };
        let (first, last) = self.pages();
        page_hits(directory, first, bit)
            && (first == last
                || last - first < INLINE_PAGES
                    && (first..last).all(|page| page_hits(directory, page + 1, bit)))
    }

    /// The first and the last page.
    #[inline(always)]
    fn pages(self) -> (usize, usize) {
        let last_byte = self.address.saturating_add(self.size.saturating_sub(1));
        (self.address >> PAGE_SHIFT, last_byte >> PAGE_SHIFT)
    }

    #[inline(always)]
    fn hint(self, site: Option<&'static Site>) -> Hint {
        let Self { address, size, rdahead, ev_prio, write, .. } = self;
        Hint {
            address,
            size,
            rdahead,
            ev_prio,
            write,
            site: site.map_or(ptr::null(), ptr::from_ref),
        }
    }
}

#[inline(always)]
fn page_hits(directory: &Directory, page: usize, bit: u64) -> bool {
    let entry = (page >> (LEAF_SHIFT - PAGE_SHIFT)) % DIRECTORY_ENTRIES;
    let leaf = directory[entry].load(Ordering::Relaxed);
    // SAFETY: a leaf holds `LEAF_WORDS` words and is never unmapped.
    leaf.is_null() || unsafe { &*leaf.add(page % LEAF_WORDS) }.load(Ordering::Relaxed) & bit != 0
}
