//! The resident pages, on lists that run from the oldest to the newest.

use crate::fit;
use crate::pages::Page;
use crate::pages::word::NodeId;
use farmem_store::Slot;

/// The lists that policies use.
pub const POLICY_LISTS: u8 = 8;
/// The list of pages that a long scan uses once.
pub const PASSING: u8 = POLICY_LISTS;
/// The list of pages that cannot leave, which do not count against the budget.
pub const HELD: u8 = PASSING + 1;

const NONE: u32 = u32::MAX;
/// No hint brought the page, or has been seen to touch it.
const UNHINTED: u8 = 1 << 7;

/// What is known of a resident page's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// They exist only here.
    Dirty,
    /// They match the slot as long as writes to the page trap.
    Protected(Slot),
    /// They match the slot if they still have this fingerprint.
    Fingerprinted(Slot, u128),
}

impl Contents {
    pub fn slot(self) -> Option<Slot> {
        match self {
            Self::Dirty => None,
            Self::Protected(slot) | Self::Fingerprinted(slot, _) => Some(slot),
        }
    }
}

#[derive(Clone, Copy, Default)]
enum Tracking {
    #[default]
    Dirty,
    Protected,
    Fingerprinted,
}

#[derive(Clone, Copy, Default)]
pub struct Node {
    pub page: Page,
    older: u32,
    newer: u32,
    slot: u32,
    tracking: Tracking,
    list: u8,
    /// How many more times reclaim passes this page over, and the bit `UNHINTED`.
    merit: u8,
    /// The fork depth at which it was protected. A child does not inherit the protection.
    depth: u8,
}
const _: () = assert!(size_of::<Node>() == 24);

#[derive(Clone, Copy)]
struct List {
    oldest: u32,
    newest: u32,
    len: usize,
}

pub struct Residents {
    nodes: Vec<Node>,
    /// By node, and only as long as needed: a heap that was never far has none.
    fingerprints: Vec<u128>,
    lists: [List; HELD as usize + 1],
    /// Unused nodes, chained through `newer`.
    unused: u32,
    /// Where `soil_next` goes on.
    soiled_to: usize,
    len: usize,
    unhinted: usize,
    depth: u8,
}

impl Default for Residents {
    fn default() -> Self {
        let lists = [List { oldest: NONE, newest: NONE, len: 0 }; HELD as usize + 1];
        Self {
            nodes: Vec::new(),
            fingerprints: Vec::new(),
            lists,
            unused: NONE,
            soiled_to: 0,
            len: 0,
            unhinted: 0,
            depth: 0,
        }
    }
}

impl Residents {
    /// The pages that count against the budget.
    pub fn evictable(&self) -> usize {
        self.len - self.len_of(HELD)
    }

    pub fn len_of(&self, list: u8) -> usize {
        self.lists[usize::from(list)].len
    }

    pub fn metadata_bytes(&self) -> usize {
        size_of_val(self.nodes.as_slice()) + size_of_val(self.fingerprints.as_slice())
    }

    pub fn oldest(&self, list: u8) -> Option<NodeId> {
        Some(self.lists[usize::from(list)].oldest).filter(|&id| id != NONE).map(NodeId)
    }

    pub fn node(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0 as usize]
    }

    pub fn list_of(&self, id: NodeId) -> u8 {
        self.nodes[id.0 as usize].list
    }

    /// How many pages no hint has been seen to touch.
    pub fn unhinted(&self) -> usize {
        self.unhinted
    }

    pub fn is_unhinted(&self, id: NodeId) -> bool {
        self.nodes[id.0 as usize].merit & UNHINTED != 0
    }

    pub fn set_unhinted(&mut self, id: NodeId, unhinted: bool) {
        if self.is_unhinted(id) != unhinted {
            self.node(id).merit ^= UNHINTED;
            self.unhinted = if unhinted { self.unhinted + 1 } else { self.unhinted - 1 };
        }
    }

    /// Takes one of the page's lives, if it has any.
    pub fn spend_life(&mut self, id: NodeId) -> bool {
        let merit = &mut self.node(id).merit;
        let alive = *merit & !UNHINTED != 0;
        *merit -= u8::from(alive);
        alive
    }

    /// Adds a page as the newest of `list`.
    pub fn insert(&mut self, page: Page, contents: Contents, list: u8, lives: u8) -> NodeId {
        let id = if self.unused == NONE {
            self.nodes.push(Node::default());
            NodeId(fit(self.nodes.len() - 1))
        } else {
            let id = NodeId(self.unused);
            self.unused = self.node(id).newer;
            id
        };
        let tracking = match contents {
            Contents::Dirty => Tracking::Dirty,
            Contents::Protected(_) => Tracking::Protected,
            Contents::Fingerprinted(_, fingerprint) => {
                self.fingerprints.resize(self.nodes.len(), 0);
                self.fingerprints[id.0 as usize] = fingerprint;
                Tracking::Fingerprinted
            }
        };
        let slot = contents.slot().map_or(0, |slot| slot.0);
        *self.node(id) =
            Node { page, slot, tracking, merit: lives, depth: self.depth, ..Node::default() };
        self.link(id, list);
        self.len += 1;
        id
    }

    /// Takes a page off its list for good. Gives its contents, and a slot that no longer counts.
    pub fn remove(&mut self, id: NodeId) -> (Contents, Option<Slot>) {
        let node = *self.node(id);
        let slot = Slot(node.slot);
        let outcome = match node.tracking {
            Tracking::Dirty => (Contents::Dirty, None),
            Tracking::Protected if node.depth == self.depth => (Contents::Protected(slot), None),
            Tracking::Protected => (Contents::Dirty, Some(slot)),
            Tracking::Fingerprinted => {
                (Contents::Fingerprinted(slot, self.fingerprints[id.0 as usize]), None)
            }
        };
        self.unlink(id);
        self.set_unhinted(id, false);
        *self.node(id) = Node { newer: self.unused, ..Node::default() };
        self.unused = id.0;
        self.len -= 1;
        outcome
    }

    /// Declares the page dirty, and gives the slot that it had.
    pub fn soil(&mut self, id: NodeId) -> Option<Slot> {
        self.node(id).soil()
    }

    /// Declares the pages of the next `nodes` nodes dirty, in rotation, and gives their slots.
    pub fn soil_next(&mut self, nodes: usize) -> impl Iterator<Item = Slot> {
        let (before, after) = self.nodes.split_at_mut(self.soiled_to);
        let count = before.len() + after.len();
        self.soiled_to = (self.soiled_to + nodes.min(count)).checked_rem(count).unwrap_or(0);
        after.iter_mut().chain(before).take(nodes).filter_map(Node::soil)
    }

    /// Makes the page the newest of `list`.
    pub fn requeue(&mut self, id: NodeId, list: u8) {
        self.unlink(id);
        self.link(id, list);
    }

    /// In a forked child, stops trusting inherited protection. True if all pages must be soiled.
    #[must_use]
    pub fn descend(&mut self) -> bool {
        self.depth = self.depth.wrapping_add(1);
        self.depth == 0
    }

    fn link(&mut self, id: NodeId, list: u8) {
        let ends = &mut self.lists[usize::from(list)];
        let older = std::mem::replace(&mut ends.newest, id.0);
        ends.len += 1;
        match older {
            NONE => ends.oldest = id.0,
            older => self.nodes[older as usize].newer = id.0,
        }
        let node = self.node(id);
        (node.older, node.newer, node.list) = (older, NONE, list);
    }

    fn unlink(&mut self, id: NodeId) {
        let Node { older, newer, list, .. } = *self.node(id);
        let ends = &mut self.lists[usize::from(list)];
        ends.len -= 1;
        match older {
            NONE => ends.oldest = newer,
            older => self.nodes[older as usize].newer = newer,
        }
        match newer {
            NONE => ends.newest = older,
            newer => self.nodes[newer as usize].older = older,
        }
    }
}

impl Node {
    fn soil(&mut self) -> Option<Slot> {
        match std::mem::take(&mut self.tracking) {
            Tracking::Dirty => None,
            _ => Some(Slot(self.slot)),
        }
    }
}
