//! Every interleaving of the hand-offs between workers, checked by loom.

use account::{Account, Credit};
use farmem_store::Slot;
use gate::Gate;
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize, Ordering};
use loom::thread;
use std::sync::Arc;
use word::{Claim, NodeId, PageWord, State};

#[allow(dead_code)]
#[path = "../src/account.rs"]
mod account;
#[allow(dead_code)]
#[path = "../src/gate.rs"]
mod gate;
#[allow(dead_code)]
#[path = "../src/slots/slab.rs"]
mod slab;
#[allow(dead_code)]
#[path = "../../pages/src/word.rs"]
mod word;

type SlotBits = slab::SlotBits<1>;

const RESIDENT: State = State::Resident { node: NodeId { shard: 0, index: 0 }, protected: false };
const FAR: State = State::Far { slot: Slot(0), left_at: 0 };

/// A count that loom does not let two threads reach without an ordering between them.
#[derive(Default)]
struct Guarded(UnsafeCell<u64>);

impl Guarded {
    fn add(&self, amount: u64) -> u64 {
        // SAFETY: loom panics if this access races with another.
        self.0.with_mut(|count| unsafe {
            *count += amount;
            *count
        })
    }
}

/// Runs each of `threads` on what `start` makes, and then `check`.
fn model<T: 'static>(start: fn() -> T, threads: &'static [fn(&T)], check: fn(&T)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(move || {
        #[allow(clippy::arc_with_non_send_sync, reason = "loom's threads are coroutines")]
        let shared = Arc::new(start());
        let spawn = |&life: &fn(&T)| {
            let shared = Arc::clone(&shared);
            thread::spawn(move || life(&shared))
        };
        let running: Vec<_> = threads.iter().map(spawn).collect();
        running.into_iter().for_each(|thread| thread.join().unwrap());
        check(&shared);
    });
}

#[test]
fn a_slot_is_discarded_once_and_before_it_is_taken_again() {
    let full = || {
        let bits = SlotBits::new();
        assert_eq!(bits.take(32), 0..32);
        (bits, Guarded::default())
    };
    model(
        full,
        &[
            |(bits, discards)| _ = bits.free(5, || _ = discards.add(1)),
            |(bits, discards)| _ = bits.acknowledge(5, || _ = discards.add(1)),
            |(bits, discards)| {
                if bits.free_slots() > 0 {
                    assert_eq!((bits.take(1), discards.add(0)), (5..6, 1));
                    bits.acknowledge(5, || unreachable!());
                    bits.free(5, || ());
                }
            },
        ],
        |(bits, discards)| assert_eq!((bits.free_slots(), discards.add(0)), (1, 1)),
    );
}

#[test]
fn workers_draw_no_more_than_the_limit_and_lose_none_of_it() {
    const LIMIT: usize = 10;
    fn work((account, resident): &(Account, AtomicUsize)) {
        let mut credit = Credit::default();
        account.draw(&mut credit, 6, LIMIT);
        let pages = credit.pages().min(4);
        credit.spend(pages);
        assert!(resident.fetch_add(pages, Ordering::Relaxed) + pages <= LIMIT);
        account.balance(&mut credit);
    }
    model(
        || (Account::new(1), AtomicUsize::new(1)),
        &[work, work, work],
        |(account, resident)| assert_eq!(account.drawn_pages(), resident.load(Ordering::Relaxed)),
    );
}

#[test]
fn nobody_is_inside_a_gate_that_is_shut_and_clear() {
    fn fork((gate, store): &(Gate, Guarded)) {
        gate.shut();
        if gate.is_clear() {
            store.add(1);
        }
        gate.open();
    }
    model(
        Default::default,
        &[
            fork,
            |(gate, store)| _ = gate.enter().inspect(|_| _ = store.add(1)),
            |(gate, _)| {
                gate.shut();
                gate.open();
            },
        ],
        |(gate, _)| assert!(gate.is_clear() && !gate.is_shut()),
    );
}

/// A page that is far in slot 0.
struct FarPage {
    word: PageWord,
    bits: SlotBits,
    /// The version of the page that the slot has. A read whose claim is gone may race with a write.
    stored: AtomicU64,
    /// The version that the program last wrote, and how often the page was mapped.
    version: Guarded,
    maps: Guarded,
}

impl FarPage {
    fn new() -> Self {
        let (word, stored, version, maps) = Default::default();
        let page = Self { word, bits: SlotBits::new(), stored, version, maps };
        assert!(page.word.seize_untouched());
        page.bits.take(1);
        page.bits.acknowledge(0, || unreachable!());
        page.word.release(FAR, false);
        page
    }

    /// The steps of `Worker::fetch` and `Worker::claim`, the last only if it `checks_again`.
    fn claim(&self, claim: Claim, checks_again: bool) -> bool {
        if !(self.bits.is_readable(0) && self.word.begin_fetch(Slot(0), claim)) {
            return false;
        }
        let is_readable = !checks_again || self.bits.is_readable(0);
        if !is_readable {
            let _ = self.word.revoke(claim, 0);
        }
        is_readable
    }

    /// Reads the slot, and makes the page `Busy` if the read is still wanted.
    fn land(&self, claim: Claim) -> bool {
        let read = self.stored.load(Ordering::Relaxed);
        self.word.land(claim).is_some() && {
            assert_eq!(read, self.version.add(0), "old contents were mapped");
            self.maps.add(1);
            true
        }
    }

    fn fetch(&self, worker: u16, checks_again: bool) {
        let claim = Claim { worker, read: 0, marker: false };
        if self.claim(claim, checks_again) && self.land(claim) {
            self.word.release(RESIDENT, false);
        }
    }

    /// Brings the page in for a write, and evicts it to the very same slot.
    fn rewrite(&self) {
        let claim = Claim { worker: 9, read: 0, marker: false };
        if self.claim(claim, true) && self.land(claim) {
            let version = self.version.add(1);
            self.bits.free(0, || ());
            assert_eq!(self.bits.take(1), 0..1);
            self.word.release(FAR, false);
            self.stored.store(version, Ordering::Relaxed);
            self.bits.acknowledge(0, || unreachable!());
        }
    }

    fn assert_at_rest(&self) {
        assert!([FAR, RESIDENT].contains(&self.word.state()) && self.maps.add(0) > 0);
    }
}

#[test]
fn a_claimed_page_is_never_read_before_its_write() {
    model(FarPage::new, &[FarPage::rewrite, |page| page.fetch(1, true)], FarPage::assert_at_rest);
}

#[test]
#[should_panic(expected = "old contents were mapped")]
fn a_check_before_the_claim_is_not_enough() {
    model(FarPage::new, &[FarPage::rewrite, |page| page.fetch(1, false)], FarPage::assert_at_rest);
}

#[test]
fn a_marker_is_mapped_once_by_its_owner_or_a_thief() {
    const MARKER: Claim = Claim { worker: 0, read: 0, marker: true };
    /// The steps of `FaultHandler::join`.
    fn steal(page: &FarPage, worker: u16) {
        if let State::Fetching { claim, .. } = page.word.state()
            && claim.marker
            && page.word.revoke(claim, 0)
        {
            page.fetch(worker, true);
        }
    }
    model(
        || {
            let page = FarPage::new();
            assert!(page.claim(MARKER, true));
            page
        },
        &[
            |page: &FarPage| {
                if page.land(MARKER) {
                    page.word.release(RESIDENT, false);
                }
            },
            |page| steal(page, 1),
            |page| steal(page, 2),
        ],
        |page| assert_eq!((page.word.state(), page.maps.add(0)), (RESIDENT, 1)),
    );
}
