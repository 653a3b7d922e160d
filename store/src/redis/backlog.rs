//! What a node would not take while it could not save, kept until it does.
//!
//! Such a node still answers reads. The pages written meanwhile stay here, as they were sealed, and
//! are laid over what it returns. The steward's link sends them on later. A forked child gets a copy,
//! which it reads and never sends, since its parent may by then have written those slots again.

#![forbid(unsafe_code)]

use crate::PAGE_BYTES;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError};

/// A slab's handle, and a slot of it.
pub(super) type Position = (u64, u32);
pub(super) type Page = Arc<[u8]>;

/// How a session is to be made.
#[derive(Clone)]
pub(super) struct Origin {
    pub session: Vec<u8>,
    /// Nearest first. All but the last have yet to be made themselves.
    pub ancestors: Vec<Vec<u8>>,
    /// Whether the last must exist.
    pub inherits: bool,
}

#[derive(Clone, Default)]
struct State {
    own: BTreeMap<Position, Page>,
    inherited: BTreeMap<Position, Page>,
    releases: Vec<u64>,
    unmade: Option<Origin>,
}

#[derive(Default)]
pub(super) struct Backlog {
    state: Mutex<State>,
    /// Spares the usual command the lock.
    is_in_use: AtomicBool,
}

impl Backlog {
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut state);
        let State { own, inherited, releases, unmade } = &*state;
        let is_empty = own.is_empty() && inherited.is_empty() && releases.is_empty();
        self.is_in_use.store(!is_empty || unmade.is_some(), SeqCst);
        result
    }

    fn if_in_use<T: Default>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        if self.is_in_use.load(SeqCst) { self.change(change) } else { T::default() }
    }

    pub fn for_child(&self) -> Self {
        let State { own, inherited, unmade, .. } = self.if_in_use(|state| state.clone());
        let child = Self::default();
        let inherited = inherited.into_iter().chain(own).collect();
        child.change(|state| *state = State { inherited, unmade, ..State::default() });
        child
    }

    /// Returns how many pages it holds.
    pub fn keep(&self, (handle, first): Position, pages: &[u8]) -> usize {
        let pages =
            (first..).map(|slot| (handle, slot)).zip(pages.chunks(PAGE_BYTES).map(Into::into));
        self.change(|state| {
            state.own.extend(pages);
            state.own.len()
        })
    }

    /// What it has of so many slots, by their distance from the first.
    pub fn find(&self, (handle, first): Position, pages: u32) -> Vec<(usize, Page)> {
        self.if_in_use(|state| {
            let range = (handle, first)..(handle, first + pages);
            let found = state.inherited.range(range.clone()).chain(state.own.range(range));
            found.map(|(&(_, slot), page)| ((slot - first) as usize, page.clone())).collect()
        })
    }

    /// The next pages to send.
    pub fn unsent(&self, most: usize) -> Vec<(Position, Page)> {
        let copy = |(&position, page): (&Position, &Page)| (position, page.clone());
        self.if_in_use(|state| state.own.iter().take(most).map(copy).collect())
    }

    /// Lets go of a page that the node has taken, unless the slot has been written again.
    pub fn note_sent(&self, position: Position, page: &Page) {
        self.if_in_use(|state| {
            if state.own.get(&position).is_some_and(|kept| Arc::ptr_eq(kept, page)) {
                state.own.remove(&position);
            }
        });
    }

    pub fn forget_slab(&self, handle: u64) {
        self.if_in_use(|State { own, inherited, .. }| {
            for pages in [own, inherited] {
                while let Some((&position, _)) = pages.range((handle, 0)..(handle + 1, 0)).next() {
                    pages.remove(&position);
                }
            }
        });
    }

    pub fn put_off_release(&self, handle: u64) {
        self.change(|state| state.releases.push(handle));
    }

    /// The releases that have been put off. Each stays until [`Self::note_released`].
    pub fn releases(&self) -> Vec<u64> {
        self.if_in_use(|state| state.releases.clone())
    }

    pub fn note_released(&self, handle: u64) {
        self.if_in_use(|state| state.releases.retain(|&other| other != handle));
    }

    /// How to make `session`, if the node has refused to.
    pub fn unmade(&self, session: &[u8]) -> Option<Origin> {
        self.if_in_use(|state| state.unmade.clone().filter(|origin| origin.session == session))
    }

    pub fn note_unmade(&self, origin: Origin) {
        self.change(|state| state.unmade = Some(origin));
    }

    pub fn note_made(&self) {
        self.if_in_use(|state| state.unmade = None);
    }
}
