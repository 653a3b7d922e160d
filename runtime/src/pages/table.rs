//! The words of all pages: a directory of leaves, laid out as [`farmem_hints::abi`] promises.
//!
//! A leaf is mapped when a page of its gigabyte first needs a word, and costs memory only where it
//! is written. Each leaf ends in a bitmap of its written chunks, so walking a huge, sparse range
//! costs what was touched.

use super::word::{PageWord, State};
use super::{PAGE_BYTES, Page, Run};
use crate::process::report;
use farmem_hints::abi::{DIRECTORY_ENTRIES, Directory, LEAF_WORDS};
use farmem_uffd::{Extent, sys};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

/// The words in one page of a leaf.
const CHUNK_WORDS: usize = PAGE_BYTES / size_of::<PageWord>();
const _: () = assert!(DIRECTORY_ENTRIES * LEAF_WORDS == Page::LIMIT.0);

pub static DIRECTORY: Directory = [const { AtomicPtr::new(null_mut()) }; DIRECTORY_ENTRIES];
static WRITTEN_CHUNKS: AtomicUsize = AtomicUsize::new(0);

#[repr(C)]
struct Leaf {
    words: [PageWord; LEAF_WORDS],
    written: [AtomicU64; LEAF_WORDS / CHUNK_WORDS / 64],
}

impl Leaf {
    fn of(page: Page) -> Option<&'static Self> {
        // Acquire: pairs with the exchange in `create`.
        let leaf = DIRECTORY.get(page.0 / LEAF_WORDS)?.load(Acquire);
        // SAFETY: entries are null or point to a leaf, and leaves are never unmapped.
        unsafe { leaf.cast::<Self>().as_ref() }
    }

    #[cold]
    fn create(page: Page) -> &'static Self {
        let bytes = size_of::<Self>().next_multiple_of(PAGE_BYTES);
        let start = sys::map_anonymous(bytes).unwrap_or_else(|errno| report::out_of_memory(errno));
        let entry = &DIRECTORY[page.0 / LEAF_WORDS];
        if entry.compare_exchange(null_mut(), start as *mut _, AcqRel, Acquire).is_err() {
            // SAFETY: another thread's leaf won, so nobody has seen this one.
            let _ = unsafe { sys::munmap(Extent { start, bytes }) };
        }
        Self::of(page).expect("the leaf was just installed")
    }

    fn chunk_bit(&self, page: Page) -> (&AtomicU64, u64) {
        let chunk = page.0 % LEAF_WORDS / CHUNK_WORDS;
        (&self.written[chunk / 64], 1 << (chunk % 64))
    }
}

/// The word of a page below [`Page::LIMIT`], to be changed.
pub fn word(page: Page) -> &'static PageWord {
    let leaf = Leaf::of(page).unwrap_or_else(|| Leaf::create(page));
    let (bits, bit) = leaf.chunk_bit(page);
    // Relaxed: the bitmap is read under the address space's write lock.
    if bits.load(Relaxed) & bit == 0 && bits.fetch_or(bit, Relaxed) & bit == 0 {
        WRITTEN_CHUNKS.fetch_add(1, Relaxed);
    }
    &leaf.words[page.0 % LEAF_WORDS]
}

/// The word of any page, if its leaf exists. It must not be moved out of `Untouched`.
pub fn existing(page: Page) -> Option<&'static PageWord> {
    Leaf::of(page).map(|leaf| &leaf.words[page.0 % LEAF_WORDS])
}

/// The state of any page.
pub fn state(page: Page) -> State {
    existing(page).map_or(State::Untouched, PageWord::state)
}

pub fn is_resident(page: Page) -> bool {
    matches!(state(page), State::Resident { .. })
}

/// Calls `visit` for each page of `run` that is not `Untouched`, in order.
pub fn for_each_touched(run: Run, mut visit: impl FnMut(Page, &'static PageWord, State)) {
    let mut rest = run;
    while !rest.is_empty() {
        let leaf = Leaf::of(rest.first);
        let step = if leaf.is_some() { CHUNK_WORDS } else { LEAF_WORDS };
        let part = rest.take(step - rest.first.0 % step);
        rest = rest.skip(part.len());
        let Some(leaf) = leaf else { continue };
        let (bits, bit) = leaf.chunk_bit(part.first);
        if bits.load(Relaxed) & bit == 0 {
            continue;
        }
        for page in part.pages() {
            let word = &leaf.words[page.0 % LEAF_WORDS];
            match word.state() {
                State::Untouched => {}
                state => visit(page, word, state),
            }
        }
    }
}

/// Gives back the memory of the chunks that lie wholly in `run`, whose words are all `Untouched`.
/// The caller holds the address space's write lock.
pub fn release(run: Run) {
    let mut page = Page(run.first.0.next_multiple_of(CHUNK_WORDS));
    while page + CHUNK_WORDS <= run.end {
        let Some(leaf) = Leaf::of(page) else {
            page = Page((page.0 + 1).next_multiple_of(LEAF_WORDS));
            continue;
        };
        let (bits, bit) = leaf.chunk_bit(page);
        if bits.load(Relaxed) & bit != 0 {
            bits.fetch_and(!bit, Relaxed);
            WRITTEN_CHUNKS.fetch_sub(1, Relaxed);
            let start = &raw const leaf.words[page.0 % LEAF_WORDS] as usize;
            // SAFETY: the chunk holds only zeros, and will read as zeros.
            let _ = unsafe { sys::madvise(Extent::pages(start, 1), libc::MADV_DONTNEED) };
        }
        page = page + CHUNK_WORDS;
    }
}

/// The memory that the words take.
pub fn bytes_in_use() -> usize {
    WRITTEN_CHUNKS.load(Relaxed) * PAGE_BYTES
}
