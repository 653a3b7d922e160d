//! The resident pages of one shard, on lists that run from the oldest to the newest.
//!
//! Nodes come in chunks, so growing copies nothing. They all go back once the shard is empty.

use super::heat::Heat;
use farmem_pages::{Page, Slot, fit};

/// The lists that policies use.
pub const POLICY_LISTS: u8 = 8;
/// The list of pages that a long scan uses once.
pub const PASSING: u8 = POLICY_LISTS;
/// The list of pages that cannot leave, which do not count against the budget.
pub const HELD: u8 = PASSING + 1;
/// The list of pages that a fork shares. They count against the job once, and not against the budget.
pub const SHARED: u8 = HELD + 1;

const NONE: u32 = u32::MAX;
const CHUNK_NODES: usize = 512;
/// No hint brought the page, or has been seen to touch it.
const UNHINTED: u8 = 1 << 7;
const CLOCK_SHIFT: u32 = 48;

/// What is known of a resident page's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// They exist only here.
    Dirty,
    /// They match the slot as long as writes to the page trap.
    Protected(Slot),
    /// They match the slot if they still have this fingerprint.
    Fingerprinted(Slot, u128),
    /// They were protected in a parent process, so a write may have gone unseen. The slot is still held.
    Unverified(Slot),
}

impl Contents {
    /// The slot that the page holds.
    pub fn slot(self) -> Option<Slot> {
        match self {
            Self::Dirty => None,
            Self::Protected(slot) | Self::Fingerprinted(slot, _) | Self::Unverified(slot) => {
                Some(slot)
            }
        }
    }
}

#[derive(Clone, Copy, Default)]
enum Tracking {
    #[default]
    Dirty,
    Protected,
    Fingerprinted,
    Unverified,
}

#[derive(Clone, Copy, Default)]
struct Node {
    /// The page, and above `CLOCK_SHIFT` the eviction clock when it joined its list.
    page_and_clock: usize,
    older: u32,
    newer: u32,
    slot: u32,
    tracking: Tracking,
    list: u8,
    /// Its heat, and the bit `UNHINTED`.
    merit: u8,
    /// The fork depth at which it came in. A child does not inherit its protection.
    depth: u8,
}
const _: () = assert!(size_of::<Node>() == 24);

struct Chunk {
    nodes: Box<[Node]>,
    /// Empty until needed: a heap that was never far has none.
    fingerprints: Box<[u128]>,
}

#[derive(Clone, Copy)]
struct List {
    oldest: u32,
    newest: u32,
    len: usize,
}

pub struct Lists {
    chunks: Vec<Chunk>,
    lists: [List; SHARED as usize + 1],
    /// The nodes that have ever been used, and a chain through `newer` of those that are free.
    made: u32,
    unused: u32,
    /// Where `mark_next_dirty` goes on.
    dirtied_to: u32,
    len: usize,
    unhinted: usize,
    /// The pages that have a slot too.
    pub duplicates: usize,
    metadata_bytes: usize,
    depth: u8,
    /// The eviction clock, as last told.
    pub clock: u16,
}

fn place_of(id: u32) -> (usize, usize) {
    (id as usize / CHUNK_NODES, id as usize % CHUNK_NODES)
}

impl Lists {
    pub fn new() -> Self {
        Self {
            chunks: Vec::new(),
            lists: [List { oldest: NONE, newest: NONE, len: 0 }; SHARED as usize + 1],
            made: 0,
            unused: NONE,
            dirtied_to: 0,
            len: 0,
            unhinted: 0,
            duplicates: 0,
            metadata_bytes: 0,
            depth: 0,
            clock: 0,
        }
    }

    fn node(&self, id: u32) -> &Node {
        let (chunk, index) = place_of(id);
        &self.chunks[chunk].nodes[index]
    }

    fn node_mut(&mut self, id: u32) -> &mut Node {
        let (chunk, index) = place_of(id);
        &mut self.chunks[chunk].nodes[index]
    }

    /// The pages that count against the budget.
    pub fn evictable(&self) -> usize {
        self.len - self.len_of(HELD) - self.len_of(SHARED)
    }

    pub fn len_of(&self, list: u8) -> usize {
        self.lists[usize::from(list)].len
    }

    pub fn metadata_bytes(&self) -> usize {
        self.metadata_bytes
    }

    /// The lowest list that has a page which can leave.
    pub fn lowest(&self) -> Option<u8> {
        (0..=PASSING).find(|&list| self.len_of(list) > 0)
    }

    pub fn oldest(&self, list: u8) -> Option<u32> {
        Some(self.lists[usize::from(list)].oldest).filter(|&id| id != NONE)
    }

    pub fn page_of(&self, id: u32) -> Page {
        Page(self.node(id).page_and_clock % (1 << CLOCK_SHIFT))
    }

    /// The eviction clock when the page joined its list.
    pub fn joined_at(&self, id: u32) -> u16 {
        fit(self.node(id).page_and_clock >> CLOCK_SHIFT)
    }

    pub fn set_page(&mut self, id: u32, page: Page) {
        self.node_mut(id).page_and_clock = page.0 | usize::from(self.clock) << CLOCK_SHIFT;
    }

    pub fn list_of(&self, id: u32) -> u8 {
        self.node(id).list
    }

    /// How many pages no hint has been seen to touch.
    pub fn unhinted(&self) -> usize {
        self.unhinted
    }

    pub fn is_unhinted(&self, id: u32) -> bool {
        self.node(id).merit & UNHINTED != 0
    }

    pub fn set_unhinted(&mut self, id: u32, unhinted: bool) {
        if self.is_unhinted(id) != unhinted {
            self.node_mut(id).merit ^= UNHINTED;
            self.unhinted = if unhinted { self.unhinted + 1 } else { self.unhinted - 1 };
        }
    }

    pub fn heat_of(&self, id: u32) -> Heat {
        Heat(self.node(id).merit & !UNHINTED)
    }

    pub fn set_heat(&mut self, id: u32, heat: Heat) {
        let merit = &mut self.node_mut(id).merit;
        *merit = *merit & UNHINTED | heat.0;
    }

    /// Adds a page as the newest of `list`.
    pub fn insert(&mut self, page: Page, contents: Contents, list: u8, heat: Heat) -> u32 {
        let id = self.take_unused();
        let tracking = match contents {
            Contents::Dirty => Tracking::Dirty,
            Contents::Protected(_) => Tracking::Protected,
            Contents::Unverified(_) => Tracking::Unverified,
            Contents::Fingerprinted(_, fingerprint) => {
                let (chunk, index) = place_of(id);
                let fingerprints = &mut self.chunks[chunk].fingerprints;
                if fingerprints.is_empty() {
                    *fingerprints = vec![0; CHUNK_NODES].into();
                    self.metadata_bytes += size_of_val(&**fingerprints);
                }
                fingerprints[index] = fingerprint;
                Tracking::Fingerprinted
            }
        };
        let (slot, depth) = (contents.slot().map_or(0, |slot| slot.0), self.depth);
        *self.node_mut(id) = Node {
            page_and_clock: page.0,
            slot,
            tracking,
            merit: heat.0,
            depth,
            ..Node::default()
        };
        self.link(id, list);
        self.len += 1;
        self.duplicates += usize::from(contents != Contents::Dirty);
        id
    }

    fn take_unused(&mut self) -> u32 {
        if self.unused != NONE {
            let next = self.node(self.unused).newer;
            return std::mem::replace(&mut self.unused, next);
        }
        if place_of(self.made).0 == self.chunks.len() {
            let nodes: Box<[_]> = vec![Node::default(); CHUNK_NODES].into();
            self.metadata_bytes += size_of_val(&*nodes);
            self.chunks.push(Chunk { nodes, fingerprints: Box::default() });
        }
        self.made += 1;
        self.made - 1
    }

    /// Takes a page off its list for good.
    pub fn remove(&mut self, id: u32) -> Contents {
        let (node, (chunk, index)) = (*self.node(id), place_of(id));
        let slot = Slot(node.slot);
        let contents = match node.tracking {
            Tracking::Dirty => Contents::Dirty,
            Tracking::Protected if node.depth == self.depth => Contents::Protected(slot),
            Tracking::Protected | Tracking::Unverified => Contents::Unverified(slot),
            Tracking::Fingerprinted => {
                Contents::Fingerprinted(slot, self.chunks[chunk].fingerprints[index])
            }
        };
        self.unlink(id);
        self.set_unhinted(id, false);
        *self.node_mut(id) = Node { newer: self.unused, ..Node::default() };
        self.unused = id;
        self.len -= 1;
        self.duplicates -= usize::from(contents != Contents::Dirty);
        if self.len == 0 && self.chunks.len() > 1 {
            *self = Self { depth: self.depth, clock: self.clock, ..Self::new() };
        }
        contents
    }

    /// Whether the page is known to be clean only because writes to it trap.
    pub fn relies_on_protection(&self, id: u32) -> bool {
        matches!(self.node(id).tracking, Tracking::Protected)
    }

    /// Declares the page dirty, and gives the slot that it had.
    pub fn mark_dirty(&mut self, id: u32) -> Option<Slot> {
        let node = self.node_mut(id);
        let was_dirty = matches!(std::mem::take(&mut node.tracking), Tracking::Dirty);
        let slot = (!was_dirty).then_some(Slot(node.slot));
        self.duplicates -= usize::from(!was_dirty);
        slot
    }

    /// Declares the pages of the next `nodes` nodes dirty, in rotation, and gives their slots.
    pub fn mark_next_dirty(&mut self, nodes: usize) -> impl Iterator<Item = Slot> {
        (0..nodes.min(self.made as usize)).filter_map(|_| {
            self.dirtied_to = (self.dirtied_to + 1) % self.made;
            self.mark_dirty(self.dirtied_to)
        })
    }

    /// Makes the page the newest of `list`.
    pub fn requeue(&mut self, id: u32, list: u8) {
        self.unlink(id);
        self.link(id, list);
    }

    /// In a forked child, stops trusting inherited protection. True if depths have come round, so
    /// that all pages must be marked dirty.
    #[must_use]
    pub fn descend(&mut self) -> bool {
        self.depth = self.depth.wrapping_add(1);
        self.depth == 0
    }

    fn link(&mut self, id: u32, list: u8) {
        let ends = &mut self.lists[usize::from(list)];
        let older = std::mem::replace(&mut ends.newest, id);
        ends.len += 1;
        match older {
            NONE => ends.oldest = id,
            older => self.node_mut(older).newer = id,
        }
        let node = self.node_mut(id);
        (node.older, node.newer, node.list) = (older, NONE, list);
        self.set_page(id, self.page_of(id));
    }

    fn unlink(&mut self, id: u32) {
        let Node { older, newer, list, .. } = *self.node(id);
        let list = usize::from(list);
        self.lists[list].len -= 1;
        match older {
            NONE => self.lists[list].oldest = newer,
            older => self.node_mut(older).newer = newer,
        }
        match newer {
            NONE => self.lists[list].newest = older,
            newer => self.node_mut(newer).older = older,
        }
    }
}
