//! The block that each address was last allocated to, and the stack that asked for it.
//!
//! Runs inside `malloc`, on the program's threads: no lock, no allocation and no unwinding. The top
//! of the stack is only copied, and the pager unwinds that copy if the block ever faults. Nothing
//! is done for `free`, since the newest block at an address is the one that is in use. Threads that
//! race for an entry can mix it up, which at worst names the wrong block for a fault.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use crate::format::{PAGE_BYTES, PAGE_SHIFT};

/// A block of a page or more is entered for each granule whose first byte it holds. Its granules
/// are the largest that it is no smaller than, so that it has at most 16, short of the last level.
const GRANULE_SHIFTS: [u32; 6] = [12, 16, 20, 24, 28, 32];
/// Smaller blocks share a page with others of about their size, and the first stands for all.
const SMALL: usize = GRANULE_SHIFTS.len();
const ENTRIES: usize = 1 << 22;
/// Each level has its own, so that many short-lived blocks do not displace the few large ones.
const SNAPSHOTS_A_LEVEL: usize = 1 << 11;
/// Enough to reach the caller of `operator new` or of a growing `Vec`, in a debug build too.
pub const SNAPSHOT_WORDS: usize = 188;

struct Entry {
    start: AtomicU64,
    bytes: AtomicU64,
    clock: AtomicU64,
    key: AtomicU64,
}

struct Slot {
    key: AtomicU64,
    registers: [AtomicU64; 3],
    words: [AtomicU64; SNAPSHOT_WORDS],
}

/// All zeros at first. Only the pages that are used take memory.
struct Tables {
    /// Counts the blocks that are not small.
    clock: AtomicU64,
    entries: [Entry; ENTRIES],
    snapshots: [[Slot; SNAPSHOTS_A_LEVEL]; SMALL + 1],
}

static TABLES: OnceLock<&Tables> = OnceLock::new();

/// A block of the program's.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    /// Zero for a small block, whose start is not known.
    pub start: u64,
    pub bytes: u64,
    /// Names its snapshot.
    pub key: u64,
    level: usize,
}

/// The top of the stack in an allocation.
pub struct Snapshot {
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
    pub words: [u64; SNAPSHOT_WORDS],
}

/// Begins to note allocations, if there is address space for that.
pub fn start() {
    if TABLES.get().is_some() {
        return;
    }
    let protection = farmem_sys::int(libc::PROT_READ | libc::PROT_WRITE);
    let flags = farmem_sys::int(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
    let bytes = size_of::<Tables>();
    // SAFETY: a new mapping, which is never unmapped. Zeros are valid atomics.
    unsafe {
        let Ok(at) = farmem_sys::call(libc::SYS_mmap, [0, bytes, protection, flags, usize::MAX, 0])
        else {
            return;
        };
        // The entries in use are far apart, and each would take a huge page.
        _ = farmem_sys::call(
            libc::SYS_madvise,
            [at, bytes, farmem_sys::int(libc::MADV_NOHUGEPAGE)],
        );
        _ = TABLES.set(&*std::ptr::with_exposed_provenance(at));
    }
}

/// Notes that the program has been given `bytes` at `address`. Unless it is being recorded, that is
/// one load and a branch. It keeps `errno`.
#[inline]
pub fn note_allocation(address: usize, bytes: usize) {
    if let Some(tables) = TABLES.get() {
        tables.note(address as u64, bytes as u64);
    }
}

/// The block that holds `address`.
pub fn find(address: u64) -> Option<Block> {
    let tables = TABLES.get()?;
    let read = |level, granule| {
        let Entry { start, bytes, clock, key } = tables.entry(level, granule);
        let [start, bytes, clock, key] = [start, bytes, clock, key].map(|it| it.load(Relaxed));
        (clock, Block { start, bytes, key, level })
    };
    // A block that starts inside a granule holds the first byte of the next.
    let large = GRANULE_SHIFTS
        .into_iter()
        .enumerate()
        .flat_map(|(level, shift)| [0, 1].map(|next| read(level, (address >> shift) + next)));
    let large = large.filter(|(_, it)| {
        level_of(it.bytes) == it.level && address.wrapping_sub(it.start) < it.bytes
    });
    let (clock, small) = read(SMALL, address >> PAGE_SHIFT);
    let is_here =
        small.start >> PAGE_SHIFT == address >> PAGE_SHIFT && level_of(small.bytes) == SMALL;
    // Of equals the last, since a small block has the clock of the large one before it.
    let all = large.chain(is_here.then_some((clock, Block { start: 0, ..small })));
    all.max_by_key(|it| it.0).map(|it| it.1)
}

impl Block {
    /// Unless a later block has taken its place.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let slot = TABLES.get()?.slot(self.level, self.key);
        // Acquire: pairs with the Release that ends `take_snapshot`.
        let is_whole = slot.key.load(Acquire) == self.key;
        let [pc, sp, bp] = slot.registers.each_ref().map(|it| it.load(Relaxed));
        let words = slot.words.each_ref().map(|it| it.load(Relaxed));
        // Acquire: pairs with the fence that begins it.
        fence(Acquire);
        (is_whole && slot.key.load(Relaxed) == self.key).then_some(Snapshot { pc, sp, bp, words })
    }
}

fn level_of(bytes: u64) -> usize {
    GRANULE_SHIFTS.iter().rposition(|shift| bytes >> shift > 0).unwrap_or(SMALL)
}

/// Its top bits are the best.
fn hash(value: u64) -> u64 {
    value.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[expect(clippy::cast_possible_truncation, reason = "addresses have 64 bits")]
impl Tables {
    fn entry(&self, level: usize, granule: u64) -> &Entry {
        &self.entries[(granule as usize + level * (ENTRIES / (SMALL + 1))) % ENTRIES]
    }

    fn slot(&self, level: usize, key: u64) -> &Slot {
        &self.snapshots[level][(key >> (u64::BITS - SNAPSHOTS_A_LEVEL.ilog2())) as usize]
    }

    #[inline(never)]
    fn note(&self, start: u64, bytes: u64) {
        if start == 0 || bytes == 0 {
            return;
        }
        let (level, registers) = (level_of(bytes), farmem_sys::arch::frame_registers());
        let (granules, clock) = match GRANULE_SHIFTS.get(level) {
            Some(&shift) => {
                let last = start.saturating_add(bytes - 1) >> shift;
                (start.div_ceil(1 << shift)..=last, self.clock.fetch_add(1, Relaxed) + 1)
            }
            None => {
                let (page, clock) = (start >> PAGE_SHIFT, self.clock.load(Relaxed));
                let known = self.entry(SMALL, page);
                // The allocator's size classes are at most a quarter, or 16 bytes, apart.
                let is_alike = known.bytes.load(Relaxed).abs_diff(bytes) <= (bytes / 4).max(16);
                if known.start.load(Relaxed) >> PAGE_SHIFT == page && is_alike {
                    return known.clock.store(clock, Relaxed);
                }
                (page..=page, clock)
            }
        };
        // Blocks below 64 KiB are many. Those of one size from one depth of the stack share a snapshot.
        let key = if matches!(level, 0 | SMALL) {
            hash(registers[1] as u64 ^ bytes << 48)
        } else {
            hash(start) & !u64::from(u32::MAX) | clock & u64::from(u32::MAX)
        };
        take_snapshot(self.slot(level, key), key, registers);
        for entry in granules.map(|granule| self.entry(level, granule)) {
            entry.start.store(start, Relaxed);
            entry.bytes.store(bytes, Relaxed);
            entry.clock.store(clock, Relaxed);
            entry.key.store(key, Relaxed);
        }
    }
}

/// Copies the stack from the second of `registers`, which are those of a frame that is still there.
fn take_snapshot(slot: &Slot, key: u64, registers: [usize; 3]) {
    slot.key.store(0, Relaxed);
    fence(Release);
    let (sp, page_end) = (registers[1], (registers[1] + 1).next_multiple_of(PAGE_BYTES));
    let wanted = sp + 8 * SNAPSHOT_WORDS;
    // A coroutine's stack may end with this page.
    let end = if wanted <= page_end || is_readable(page_end) { wanted } else { page_end };
    for (word, address) in slot.words.iter().zip((sp..).step_by(8)) {
        // SAFETY: the word is aligned, and in a page that can be read.
        let value = (address < end).then(|| unsafe { (address as *const u64).read_volatile() });
        word.store(value.unwrap_or(0), Relaxed);
    }
    slot.registers.iter().zip(registers).for_each(|(place, it)| place.store(it as u64, Relaxed));
    slot.key.store(key, Release);
}

fn is_readable(address: usize) -> bool {
    crate::own_memory::read_without_file(address as u64, &mut [0]).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(address: u64) -> Option<(u64, u64)> {
        find(address).map(|block| (block.start, block.bytes))
    }

    #[test]
    fn an_address_belongs_to_the_newest_block_over_it() {
        const AT: u64 = 0x7000_0012_3450;
        let note = |start, bytes| TABLES.get().unwrap().note(start, bytes);
        start();
        for bytes in [4096, 70_000, 5 << 20, 9 << 30] {
            note(AT, bytes);
            note(AT + bytes, bytes);
            for address in [AT, AT + bytes / 2, AT + bytes - 1] {
                assert_eq!(found(address), Some((AT, bytes)));
            }
            assert_eq!((found(AT - 1), found(AT + bytes)), (None, Some((AT + bytes, bytes))));
        }
        note(AT + 8192, 48);
        assert_eq!((found(AT + 8200), found(AT)), (Some((0, 48)), Some((AT, 9 << 30))));
        note(AT, 1 << 20);
        assert_eq!(found(AT + 8200), Some((AT, 1 << 20)));
        assert!(find(AT).and_then(|block| block.snapshot()).is_some_and(|it| it.pc != 0));
    }
}
