//! Memory as one run sees it: copies of the lines that it has read, with its own stores on top.
//!
//! The number of lines is fixed. When all are in use, a line that was not stored to makes way.

use crate::memory::{LINE_BYTES, Memory, Read};
use crate::value::{Value, low_bytes};

const LINES: usize = 320;
const INDEX_ENTRIES: usize = 2048;
/// Constant lines outlast a run only while they leave this many for the next.
const MIN_FREE_LINES: usize = LINES * 2 / 3;
const NO_TAG: u64 = u64::MAX;
/// Ends a chain. Its entry never has a tag.
const END: u16 = LINES as u16;

/// Both arrays are padded, so that a whole word can be taken at any offset.
#[derive(Clone)]
struct Line {
    bytes: [u8; LINE_BYTES + 8],
    /// A bit for each known byte.
    known: [u8; LINE_BYTES / 8 + 2],
}

/// What is searched and swept of a line, apart from its bytes so that it stays in the cache.
#[derive(Clone, Copy)]
struct Entry {
    /// The line's address, divided by its size.
    tag: u64,
    /// The next whose tag has the same hash.
    next: u16,
    read: Read,
    stored_to: bool,
    used: bool,
}

const VACANT: Entry =
    Entry { tag: NO_TAG, next: END, read: Read::Refused, stored_to: false, used: false };

pub struct Shadow {
    /// Grows as needed, so that a small run touches little memory.
    lines: Vec<Line>,
    entries: [Entry; LINES + 1],
    /// The first line of each chain.
    index: [u16; INDEX_ENTRIES],
    free: Vec<u16>,
    hand: usize,
    /// Counts the far lines that were read.
    pub far_reads: u32,
    /// Whether a line with stores in it has had to make way.
    pub overflowed: bool,
}

fn hash(tag: u64) -> usize {
    (tag ^ tag >> 11) as usize % INDEX_ENTRIES
}

impl Shadow {
    pub fn new() -> Self {
        Self {
            lines: Vec::with_capacity(LINES),
            entries: [VACANT; _],
            index: [END; INDEX_ENTRIES],
            free: Vec::with_capacity(LINES),
            hand: 0,
            far_reads: 0,
            overflowed: false,
        }
    }

    /// Forgets the last run, except for constant lines if `keep_constants`.
    pub fn reset(&mut self, keep_constants: bool) {
        let mut room = if keep_constants { LINES - MIN_FREE_LINES } else { 0 };
        self.free.clear();
        self.index.fill(END);
        for at in (0..self.lines.len()).rev() {
            let Entry { tag, read, stored_to, .. } = self.entries[at];
            if read == Read::Constant && !stored_to && room > 0 {
                room -= 1;
                self.entries[at].next = std::mem::replace(&mut self.index[hash(tag)], at as u16);
            } else {
                self.entries[at] = VACANT;
                self.free.push(at as u16);
            }
        }
        self.overflowed = false;
    }

    /// Where the line of `address` is.
    #[inline(always)]
    fn line(&mut self, memory: &mut dyn Memory, address: u64) -> usize {
        let tag = address / LINE_BYTES as u64;
        let mut at = usize::from(self.index[hash(tag)]);
        if self.entries[at].tag != tag {
            at = self.find(memory, tag);
        }
        self.entries[at].used = true;
        at
    }

    /// Takes the line with `tag` off its chain, if there is one.
    fn unlink(&mut self, tag: u64) -> Option<usize> {
        let (mut before, mut at) = (END, self.index[hash(tag)]);
        while at != END && self.entries[usize::from(at)].tag != tag {
            (before, at) = (at, self.entries[usize::from(at)].next);
        }
        let next = self.entries[..LINES].get(usize::from(at))?.next;
        match before {
            END => self.index[hash(tag)] = next,
            _ => self.entries[usize::from(before)].next = next,
        }
        Some(at.into())
    }

    /// Puts the line with `tag` first on its chain, and reads it if need be.
    #[cold]
    fn find(&mut self, memory: &mut dyn Memory, tag: u64) -> usize {
        let at = self.unlink(tag).unwrap_or_else(|| {
            let at = self.vacate();
            let line = &mut self.lines[at];
            let bytes = line.bytes.first_chunk_mut().expect("a line and its padding");
            let read = memory.read(tag * LINE_BYTES as u64, bytes);
            line.known.fill(if matches!(read, Read::Done | Read::Constant) { !0 } else { 0 });
            self.far_reads = self.far_reads.wrapping_add((read == Read::Far).into());
            self.entries[at] = Entry { tag, read, ..VACANT };
            at
        });
        self.entries[at].next = std::mem::replace(&mut self.index[hash(tag)], at as u16);
        at
    }

    fn vacate(&mut self) -> usize {
        if let Some(at) = self.free.pop() {
            return at.into();
        }
        if self.lines.len() < LINES {
            self.lines.push(Line { bytes: [0; _], known: [0; _] });
            return self.lines.len() - 1;
        }
        // The clock algorithm. Stores to a line that could not be read are seldom read back.
        self.overflowed |= !(0..2 * LINES).any(|_| {
            self.hand = (self.hand + 1) % LINES;
            let entry = &mut self.entries[self.hand];
            !std::mem::take(&mut entry.used) && (!entry.stored_to || entry.read != Read::Done)
        });
        self.unlink(self.entries[self.hand].tag);
        self.hand
    }

    pub fn is_constant(&mut self, memory: &mut dyn Memory, address: u64) -> bool {
        let at = self.line(memory, address);
        self.entries[at].read == Read::Constant
    }

    /// The `bytes` bytes at `address`, from 1 to 8.
    #[inline(always)]
    pub fn load(&mut self, memory: &mut dyn Memory, address: u64, bytes: u8) -> Value {
        let offset = address as usize % LINE_BYTES;
        if offset + usize::from(bytes) > LINE_BYTES {
            return self.load_across(memory, address, bytes);
        }
        let at = self.line(memory, address);
        self.lines[at].word(offset).truncate(bytes)
    }

    #[cold]
    fn load_across(&mut self, memory: &mut dyn Memory, address: u64, bytes: u8) -> Value {
        (0..bytes).fold(Value::of(0), |value, at| {
            value.with(at, 1, self.load(memory, address.wrapping_add(at.into()), 1))
        })
    }

    #[inline(always)]
    pub fn store(&mut self, memory: &mut dyn Memory, address: u64, bytes: u8, value: Value) {
        let offset = address as usize % LINE_BYTES;
        if offset + usize::from(bytes) > LINE_BYTES {
            return self.store_across(memory, address, bytes, value);
        }
        let at = self.line(memory, address);
        self.entries[at].stored_to = true;
        self.lines[at].set(offset, bytes, value);
    }

    #[cold]
    fn store_across(&mut self, memory: &mut dyn Memory, address: u64, bytes: u8, value: Value) {
        for at in 0..bytes {
            self.store(memory, address.wrapping_add(at.into()), 1, value.skip(at));
        }
    }
}

impl Line {
    #[inline(always)]
    fn known_pair(&self, offset: usize) -> u16 {
        u16::from_le_bytes([self.known[offset / 8], self.known[offset / 8 + 1]])
    }

    #[inline(always)]
    fn word(&self, offset: usize) -> Value {
        let bits = self.bytes[offset..].first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes));
        Value { bits, known: (self.known_pair(offset) >> (offset % 8)) as u8 }
    }

    #[inline(always)]
    fn set(&mut self, offset: usize, bytes: u8, value: Value) {
        let bits = self.word(offset).with(0, bytes, value).bits;
        self.bytes[offset..offset + 8].copy_from_slice(&bits.to_le_bytes());
        let changed = u16::from(low_bytes(bytes)) << (offset % 8);
        let known =
            self.known_pair(offset) & !changed | u16::from(value.known) << (offset % 8) & changed;
        self.known[offset / 8..offset / 8 + 2].copy_from_slice(&known.to_le_bytes());
    }
}
