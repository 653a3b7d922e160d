//! Who may move a page, and when.
//!
//! ```text
//! Untouched ──────────────► Busy ──► Resident ──► Busy ──► Far, or Untouched if all zeros
//! Far ──► Fetching(claim) ──┘
//! ```
//!
//! Whoever wins the move into `Busy` owns the page until it moves it out, and holds the address
//! space's read lock all the while. So the holder of the write lock never meets `Busy`, and may
//! rewrite any word.
//!
//! `Fetching` owns nothing. It names the one read whose data may be mapped, so a read is cancelled
//! or stolen by changing the word, and its issuer finds out at [`PageWord::land`].
//!
//! The two hit bits are all that a hint reads. They double as the accessed bit: a policy clears
//! them, and the next hint sets them again.
//!
//! Runs on the fault path: no allocation, no blocking.

use super::{AtomicU64, Ordering};
use farmem_hints::abi::{READ_HIT, WRITE_HIT};
use farmem_store::Slot;

const HIT: u64 = READ_HIT | WRITE_HIT;
const STATE: u64 = 0b111 << 2;
const FAR: u64 = 1 << 2;
const FETCHING: u64 = 2 << 2;
const BUSY: u64 = 3 << 2;
const RESIDENT: u64 = 4 << 2;
const FOREIGN: u64 = 5 << 2;
const PROTECTED: u64 = 1 << 5;
/// In a claim, the same bit says that the read is a marker.
const MARKER: u64 = PROTECTED;
/// A claim's worker.
const WORKER_SHIFT: u32 = 6;
/// How many workers a claim can tell apart.
pub const MAX_WORKERS: u16 = 1 << 10;
/// A claim's read, the stamp of a far page, a resident page's shard, or a busy one's note.
const DETAIL_SHIFT: u32 = 16;
/// A slot, or a resident page's node.
const PLACE_SHIFT: u32 = 32;

/// Names a read in flight. A worker reuses `read` only after that read has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The worker that issued it, below [`MAX_WORKERS`].
    pub worker: u16,
    /// Its number among that worker's reads.
    pub read: u16,
    /// Whether the page is to stay unmapped until it traps, so that waiting for it is no use.
    pub marker: bool,
}

/// A resident page's entry on the lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeId {
    /// Whose lists.
    pub shard: u16,
    /// The place within that shard.
    pub index: u32,
}

/// A snapshot of a page's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum State {
    /// It reads as zeros, or nothing is known of it.
    Untouched,
    /// Only the store has it. `left_at` is the policy's note of when it left, and how hot it was.
    Far { slot: Slot, left_at: u16 },
    /// It is far, and a read is under way.
    Fetching { slot: Slot, claim: Claim },
    /// Somebody is mapping or evicting it.
    Busy,
    /// It is mapped. If `protected`, writes to it trap.
    Resident { node: NodeId, protected: bool },
    /// It is not managed, and hints on it are hits.
    Foreign,
}

impl State {
    #[inline]
    fn decode(bits: u64) -> Self {
        let place = (bits >> PLACE_SHIFT) as u32;
        let detail = (bits >> DETAIL_SHIFT & 0xffff) as u16;
        let worker = (bits >> WORKER_SHIFT & 0x3ff) as u16;
        let claim = Claim { worker, read: detail, marker: bits & MARKER != 0 };
        let node = NodeId { shard: detail, index: place };
        match bits & STATE {
            FAR => Self::Far { slot: Slot(place), left_at: detail },
            FETCHING => Self::Fetching { slot: Slot(place), claim },
            BUSY => Self::Busy,
            RESIDENT => Self::Resident { node, protected: bits & PROTECTED != 0 },
            FOREIGN => Self::Foreign,
            _ => Self::Untouched,
        }
    }

    #[inline]
    fn encode(self) -> u64 {
        let place = |place: u32| u64::from(place) << PLACE_SHIFT;
        let detail = |detail: u16| u64::from(detail) << DETAIL_SHIFT;
        match self {
            Self::Untouched => 0,
            Self::Far { slot, left_at } => FAR | place(slot.0) | detail(left_at),
            Self::Fetching { slot, claim } => {
                debug_assert!(claim.worker < MAX_WORKERS);
                FETCHING
                    | if claim.marker { MARKER } else { 0 }
                    | place(slot.0)
                    | detail(claim.read)
                    | u64::from(claim.worker) << WORKER_SHIFT
            }
            Self::Busy => BUSY,
            Self::Resident { node, protected } => {
                RESIDENT
                    | place(node.index)
                    | detail(node.shard)
                    | if protected { PROTECTED } else { 0 }
            }
            Self::Foreign => FOREIGN | HIT,
        }
    }
}

fn hit_bits(bits: u64) -> u64 {
    if bits & PROTECTED == 0 { HIT } else { READ_HIT }
}

/// The word of one page. All zeros is `Untouched`.
#[derive(Default)]
#[repr(transparent)]
pub struct PageWord(AtomicU64);

impl PageWord {
    /// A snapshot.
    #[inline]
    pub fn state(&self) -> State {
        // Acquire: pairs with the Release in `store`.
        State::decode(self.0.load(Ordering::Acquire))
    }

    /// Applies the transition that `step` picks for the current state, if it picks one.
    fn advance<T>(&self, step: impl Fn(State) -> Option<(State, T)>) -> Option<T> {
        let mut bits = self.0.load(Ordering::Acquire);
        loop {
            let (next, outcome) = step(State::decode(bits))?;
            // AcqRel: the winner sees what the last owner did before `release`.
            match self.0.compare_exchange(bits, next.encode(), Ordering::AcqRel, Ordering::Acquire)
            {
                Ok(_) => return Some(outcome),
                Err(now) => bits = now,
            }
        }
    }

    /// `Untouched` to `Busy`, to map zeros.
    #[must_use]
    #[inline]
    pub fn seize_untouched(&self) -> bool {
        self.advance(|state| (state == State::Untouched).then_some((State::Busy, ()))).is_some()
    }

    /// `Resident` to `Busy`, to evict or unprotect. Gives the node, and whether writes trap.
    #[must_use]
    #[inline]
    pub fn seize_resident(&self) -> Option<(NodeId, bool)> {
        self.advance(|state| match state {
            State::Resident { node, protected } => Some((State::Busy, (node, protected))),
            _ => None,
        })
    }

    /// `Far` to `Fetching`, if the page is still in `slot`.
    #[must_use]
    #[inline]
    pub fn begin_fetch(&self, slot: Slot, claim: Claim) -> bool {
        let fetching = (State::Fetching { slot, claim }, ());
        self.advance(|state| {
            matches!(state, State::Far { slot: at, .. } if at == slot).then_some(fetching)
        })
        .is_some()
    }

    /// `Fetching` back to `Far`: the read of `claim` will not be mapped. This is how it is stolen.
    #[must_use]
    #[inline]
    pub fn revoke(&self, claim: Claim, left_at: u16) -> bool {
        self.end_fetch(claim, |slot| State::Far { slot, left_at }).is_some()
    }

    /// `Fetching` to `Busy`, to map what the read of `claim` brought, unless it was revoked.
    #[must_use]
    #[inline]
    pub fn land(&self, claim: Claim) -> Option<Slot> {
        self.end_fetch(claim, |_| State::Busy)
    }

    fn end_fetch(&self, claim: Claim, next: impl Fn(Slot) -> State) -> Option<Slot> {
        self.advance(|state| match state {
            State::Fetching { slot, claim: held } if held == claim => Some((next(slot), slot)),
            _ => None,
        })
    }

    /// `Untouched` to `Foreign`. The caller has seen that no managed mapping holds the page.
    #[inline]
    pub fn mark_foreign(&self) {
        self.advance(|state| (state == State::Untouched).then_some((State::Foreign, ())));
    }

    /// Keeps a note in a `Busy` word, for the caller that owns it.
    #[inline]
    pub fn set_note(&self, note: u16) {
        debug_assert_eq!(self.state(), State::Busy, "only its owner writes to a busy page");
        self.0.store(BUSY | u64::from(note) << DETAIL_SHIFT, Ordering::Relaxed);
    }

    /// The note in a `Busy` word that the caller owns.
    #[inline]
    pub fn note(&self) -> u16 {
        (self.0.load(Ordering::Relaxed) >> DETAIL_SHIFT & 0xffff) as u16
    }

    /// `Busy` to `state`: the owner is done. If `accessed`, hints on a resident page are hits.
    #[inline]
    pub fn release(&self, state: State, accessed: bool) {
        debug_assert_eq!(self.state(), State::Busy, "only its owner releases a page");
        self.store(state, accessed);
    }

    /// Any state but `Busy` to `state`. The caller holds the write lock.
    #[inline]
    pub fn overwrite(&self, state: State) {
        debug_assert_ne!(self.state(), State::Busy, "a page is busy under the write lock");
        self.store(state, true);
    }

    #[inline]
    fn store(&self, state: State, accessed: bool) {
        let bits = state.encode();
        let hit = if accessed && bits & STATE == RESIDENT { hit_bits(bits) } else { 0 };
        // Release: pairs with the Acquire in `state` and `advance`.
        self.0.store(bits | hit, Ordering::Release);
    }

    /// Records an access to a resident page. True if the access will not trap.
    #[must_use]
    #[inline]
    pub fn touch(&self, write: bool) -> bool {
        let wanted = if write { WRITE_HIT } else { READ_HIT };
        // Relaxed: a hint only predicts; the hardware guards the access itself.
        let updated = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |bits| {
            (bits & STATE == RESIDENT && bits & READ_HIT == 0).then(|| bits | hit_bits(bits))
        });
        updated.map_or_else(|bits| bits, hit_bits) & wanted != 0
    }

    /// Whether a hint has touched this resident page since the last call.
    #[must_use]
    #[inline]
    pub fn take_accessed(&self) -> bool {
        let clear = |bits| (bits & STATE == RESIDENT && bits & HIT != 0).then_some(bits & !HIT);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, clear).is_ok()
    }
}
