//! Every interleaving of the page word's transitions, checked by loom.
//!
//! The page's contents are loom cells, so two owners at once, or a missing ordering, fail the model.

use farmem_store::Slot;
use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::atomic::{AtomicU64, Ordering};
use loom::thread;
use word::{Claim, NodeId, PageWord, State};

#[allow(dead_code)]
#[path = "../src/word.rs"]
mod word;

const NODE: NodeId = NodeId { shard: 3, index: 7 };
const RESIDENT: State = State::Resident { node: NODE, protected: false };

#[derive(Default)]
struct Page {
    word: PageWord,
    /// What is mapped, and how often something was.
    frame: UnsafeCell<(Option<Slot>, u32)>,
}

impl Page {
    fn new(state: State) -> Arc<Self> {
        let page = Self::default();
        assert!(page.word.seize_untouched());
        page.word.release(state, false);
        Arc::new(page)
    }

    fn with_frame<T>(&self, work: impl FnOnce(&mut (Option<Slot>, u32)) -> T) -> T {
        // SAFETY: loom panics if this access races with another.
        self.frame.with_mut(|frame| work(unsafe { &mut *frame }))
    }

    fn fetch(&self, worker: u16) {
        let claim = Claim { worker, read: 0, marker: false };
        if let State::Far { slot, .. } = self.word.state()
            && self.word.begin_fetch(slot, claim)
            && let Some(landed) = self.word.land(claim)
        {
            assert_eq!(landed, slot);
            self.map(slot);
        }
    }

    fn map(&self, slot: Slot) {
        self.with_frame(|frame| {
            assert_eq!(frame.0.replace(slot), None, "mapped over a present page");
            frame.1 += 1;
        });
        self.word.release(RESIDENT, false);
    }

    fn evict(&self, slot: Slot) -> bool {
        let seized = self.word.seize_resident().is_some();
        if seized {
            self.with_frame(|frame| frame.0 = None);
            self.word.release(State::Far { slot, left_at: 0 }, false);
        }
        seized
    }
}

fn race(page: &Arc<Page>, threads: &[fn(&Page)]) {
    let start = |&life: &fn(&Page)| {
        let page = Arc::clone(page);
        thread::spawn(move || life(&page))
    };
    threads
        .iter()
        .map(start)
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
}

#[test]
fn concurrent_faults_map_a_page_once() {
    loom::model(|| {
        let page = Page::new(State::Far { slot: Slot(1), left_at: 0 });
        race(&page, &[|page| page.fetch(1), |page| page.fetch(2)]);
        assert_eq!(
            (page.word.state(), page.with_frame(|frame| *frame)),
            (RESIDENT, (Some(Slot(1)), 1))
        );
    });
}

#[test]
fn concurrent_first_touches_map_a_page_once() {
    fn touch(page: &Page) {
        if page.word.seize_untouched() {
            page.map(Slot(0));
        }
    }
    loom::model(|| {
        let page = Page::new(State::Untouched);
        race(&page, &[touch, touch]);
        assert_eq!(page.with_frame(|frame| frame.1), 1);
    });
}

#[test]
fn a_stolen_read_never_maps_its_stale_data() {
    fn steal_then_rewrite(page: &Page) {
        if let State::Fetching { claim, .. } = page.word.state() {
            let _ = page.word.revoke(claim, 0);
        }
        page.fetch(0);
        if page.evict(Slot(2)) {
            page.fetch(0);
            assert_eq!(page.word.state(), RESIDENT);
        }
    }
    fn land_late(page: &Page) {
        if page.word.land(Claim { worker: 1, read: 0, marker: false }).is_some() {
            page.map(Slot(1));
        }
    }
    loom::model(|| {
        let page = Page::new(State::Fetching {
            slot: Slot(1),
            claim: Claim { worker: 1, read: 0, marker: false },
        });
        race(&page, &[steal_then_rewrite, land_late]);
        let frame = page.with_frame(|frame| *frame);
        assert!([(Some(Slot(1)), 1), (Some(Slot(2)), 2)].contains(&frame), "{frame:?}");
    });
}

#[test]
fn hints_never_hit_a_page_that_has_left() {
    loom::model(|| {
        let page = Page::new(RESIDENT);
        race(
            &page,
            &[
                |page| _ = page.word.touch(true),
                |page| _ = page.word.take_accessed(),
                |page| assert!(page.evict(Slot(3))),
            ],
        );
        assert_eq!(page.word.state(), State::Far { slot: Slot(3), left_at: 0 });
        assert!(!page.word.touch(false));
    });
}

#[test]
fn a_protected_page_is_a_hit_for_reads_only() {
    loom::model(|| {
        let page = Page::new(State::Resident { node: NODE, protected: true });
        assert!(!page.word.take_accessed());
        assert!(!page.word.touch(true) && page.word.touch(false) && !page.word.touch(true));
        assert!(page.word.take_accessed() && !page.word.take_accessed());
    });
}
