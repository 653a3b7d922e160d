//! The words of all pages: a directory of leaves, laid out as [`farmem_hints::abi`] promises.
//!
//! A leaf is mapped when a page of its gigabyte first needs a word, and costs memory only where it
//! is written. Each leaf ends in a bitmap of its written chunks, so walking a huge, sparse range
//! costs what was touched.

use crate::{PAGE_BYTES, Page, PageWord, Run, State};
use farmem_hints::abi::{DIRECTORY_ENTRIES, Directory, LEAF_WORDS};
use farmem_sys::{Extent, memory, report};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

/// The words in one page of a leaf.
const CHUNK_WORDS: usize = PAGE_BYTES / size_of::<PageWord>();
const _: () = assert!(DIRECTORY_ENTRIES * LEAF_WORDS == Page::LIMIT.0);

#[repr(C)]
struct Leaf {
    words: [PageWord; LEAF_WORDS],
    written: [AtomicU64; LEAF_WORDS / CHUNK_WORDS / 64],
}

impl Leaf {
    fn chunk_bit(&self, page: Page) -> (&AtomicU64, u64) {
        let chunk = page.0 % LEAF_WORDS / CHUNK_WORDS;
        (&self.written[chunk / 64], 1 << (chunk % 64))
    }
}

/// The word of every page of one address space. Its leaves are never unmapped.
pub struct PageTable {
    directory: Directory,
    written_chunks: AtomicUsize,
}

impl PageTable {
    /// Every page is `Untouched`. The table takes 1 MiB of addresses, so it belongs in a static.
    #[allow(clippy::new_without_default, reason = "it is too large for a stack")]
    pub const fn new() -> Self {
        Self {
            directory: [const { AtomicPtr::new(null_mut()) }; DIRECTORY_ENTRIES],
            written_chunks: AtomicUsize::new(0),
        }
    }

    /// What hints read.
    pub const fn directory(&self) -> &Directory {
        &self.directory
    }

    #[inline]
    fn leaf(&self, page: Page) -> Option<&Leaf> {
        // Acquire: pairs with the exchange in `create_leaf`.
        let leaf = self.directory.get(page.0 / LEAF_WORDS)?.load(Acquire);
        // SAFETY: entries are null or point to a leaf, and leaves are never unmapped.
        unsafe { leaf.cast::<Leaf>().as_ref() }
    }

    #[cold]
    fn create_leaf(&self, page: Page) -> &Leaf {
        let bytes = size_of::<Leaf>().next_multiple_of(PAGE_BYTES);
        let start =
            memory::map_anonymous(bytes).unwrap_or_else(|errno| report::out_of_memory(errno));
        let entry = &self.directory[page.0 / LEAF_WORDS];
        if entry.compare_exchange(null_mut(), start as *mut _, AcqRel, Acquire).is_err() {
            // SAFETY: another thread's leaf won, so nobody has seen this one.
            let _ = unsafe { memory::munmap(Extent { start, bytes }) };
        }
        self.leaf(page).expect("the leaf was just installed")
    }

    /// The word of a page below [`Page::LIMIT`], to be changed.
    #[inline]
    pub fn word(&self, page: Page) -> &PageWord {
        let leaf = self.leaf(page).unwrap_or_else(|| self.create_leaf(page));
        let (bits, bit) = leaf.chunk_bit(page);
        // Relaxed: the bitmap is read under the address space's write lock.
        if bits.load(Relaxed) & bit == 0 && bits.fetch_or(bit, Relaxed) & bit == 0 {
            self.written_chunks.fetch_add(1, Relaxed);
        }
        &leaf.words[page.0 % LEAF_WORDS]
    }

    /// The word of any page, if its leaf exists. It must not be moved out of `Untouched`.
    #[inline]
    pub fn existing(&self, page: Page) -> Option<&PageWord> {
        self.leaf(page).map(|leaf| &leaf.words[page.0 % LEAF_WORDS])
    }

    /// The state of any page.
    #[inline]
    pub fn state(&self, page: Page) -> State {
        self.existing(page).map_or(State::Untouched, PageWord::state)
    }

    /// Whether `page` is mapped.
    #[inline]
    pub fn is_resident(&self, page: Page) -> bool {
        matches!(self.state(page), State::Resident { .. })
    }

    /// Whether only the store has `page`, and nobody is reading it.
    #[inline]
    pub fn is_far(&self, page: Page) -> bool {
        matches!(self.state(page), State::Far { .. })
    }

    /// Calls `visit` for each page of `run` that is not `Untouched`, in order.
    pub fn for_each_touched(&self, run: Run, mut visit: impl FnMut(Page, &PageWord, State)) {
        self.for_each_written_chunk(run, |leaf, part| {
            for page in part.pages() {
                let word = &leaf.words[page.0 % LEAF_WORDS];
                match word.state() {
                    State::Untouched => {}
                    state => visit(page, word, state),
                }
            }
        });
    }

    /// Gives back the memory of the chunks that lie wholly in `run`, whose words are all `Untouched`.
    /// The caller holds the address space's write lock.
    pub fn shrink(&self, run: Run) {
        self.for_each_written_chunk(run, |leaf, part| {
            if part.len() == CHUNK_WORDS {
                let (bits, bit) = leaf.chunk_bit(part.first);
                bits.fetch_and(!bit, Relaxed);
                self.written_chunks.fetch_sub(1, Relaxed);
                let start = &raw const leaf.words[part.first.0 % LEAF_WORDS] as usize;
                // SAFETY: the chunk holds only zeros, and will read as zeros.
                let _ = unsafe { memory::madvise(Extent::pages(start, 1), libc::MADV_DONTNEED) };
            }
        });
    }

    /// Calls `visit` for each part of `run` that lies in one written chunk.
    fn for_each_written_chunk(&self, mut run: Run, mut visit: impl FnMut(&Leaf, Run)) {
        while !run.is_empty() {
            let leaf = self.leaf(run.first);
            let step = if leaf.is_some() { CHUNK_WORDS } else { LEAF_WORDS };
            let part = run.take(step - run.first.0 % step);
            run = run.skip(part.len());
            let Some(leaf) = leaf else { continue };
            let (bits, bit) = leaf.chunk_bit(part.first);
            if bits.load(Relaxed) & bit != 0 {
                visit(leaf, part);
            }
        }
    }

    /// The memory that the words take.
    pub fn bytes_in_use(&self) -> usize {
        self.written_chunks.load(Relaxed) * PAGE_BYTES
    }
}
