//! From a key's hash to its place in the log, in 8 bytes. It never reads an item, so it can grow while
//! the items are far.

/// An entry is a tag of 24 bits from the hash, over the low 40 bits of a position in words.
const POSITION_BITS: u32 = 40;
const POSITIONS: u64 = (1 << POSITION_BITS) - 1;
const EMPTY: u64 = 0;
/// No tag is zero.
const DELETED: u64 = 1;
const FEWEST_SLOTS: usize = 64;

/// Open addressing with linear probing.
pub struct Index {
    slots: Vec<u64>,
    /// The slots that are not empty.
    used: usize,
}

fn tag_of(hash: u64) -> u64 {
    (hash >> POSITION_BITS).max(1)
}

impl Index {
    pub fn new() -> Self {
        Self { slots: vec![EMPTY; FEWEST_SLOTS], used: 0 }
    }

    fn probes(&self, tag: u64) -> impl Iterator<Item = usize> + use<> {
        let home = farmem_examples::place(tag << POSITION_BITS, self.slots.len());
        (home..self.slots.len()).chain(0..home)
    }

    /// Where a search for `hash` begins.
    pub fn home(&self, hash: u64) -> &u64 {
        &self.slots[self.probes(tag_of(hash)).next().expect("there are slots")]
    }

    /// The slots that may be those of `hash`.
    pub fn candidates(&self, hash: u64) -> impl Iterator<Item = usize> {
        let run = self.probes(tag_of(hash)).take_while(|&slot| self.slots[slot] != EMPTY);
        run.filter(move |&slot| self.slots[slot] >> POSITION_BITS == tag_of(hash))
    }

    /// How many bytes before the log's `head` the item of `slot` begins.
    pub fn age(&self, slot: usize, head: u64) -> u64 {
        ((head / 8).wrapping_sub(self.slots[slot]) & POSITIONS) * 8
    }

    pub fn is_crowded(&self) -> bool {
        self.used * 100 >= self.slots.len() * 85
    }

    /// The index must not be crowded.
    pub fn insert(&mut self, hash: u64, position: u64) {
        self.add((tag_of(hash) << POSITION_BITS) | ((position / 8) & POSITIONS));
    }

    fn add(&mut self, entry: u64) {
        let slot = self.probes(entry >> POSITION_BITS).find(|&slot| self.slots[slot] <= DELETED);
        let slot = slot.expect("the index is never full");
        self.used += usize::from(std::mem::replace(&mut self.slots[slot], entry) == EMPTY);
    }

    pub fn remove(&mut self, slot: usize) {
        self.slots[slot] = DELETED;
    }

    /// The entries of the items that begin at most `oldest` bytes before `head`.
    pub fn live(&self, head: u64, oldest: u64) -> impl Iterator<Item = u64> {
        let is_live =
            move |&slot: &usize| self.slots[slot] > DELETED && self.age(slot, head) <= oldest;
        (0..self.slots.len()).filter(is_live).map(|slot| self.slots[slot])
    }

    /// Keeps only those entries, and leaves a third of the slots empty.
    pub fn rebuild(&mut self, head: u64, oldest: u64) {
        let slots = vec![EMPTY; FEWEST_SLOTS.max(self.live(head, oldest).count() * 3 / 2)];
        let old = std::mem::replace(self, Self { slots, used: 0 });
        old.live(head, oldest).for_each(|entry| self.add(entry));
    }
}
