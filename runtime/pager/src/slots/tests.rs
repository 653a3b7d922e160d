//! The slot allocator against a model, under seeded random use.

use super::*;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use std::collections::BTreeSet;

#[derive(Clone, Debug)]
enum Step {
    Take(usize),
    Acknowledge(Index, usize),
    Free(Index, usize),
    Withdraw,
    Freeze,
    Thaw,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (1..700_usize).prop_map(Step::Take),
        3 => (any::<Index>(), 1..900_usize).prop_map(|(at, count)| Step::Acknowledge(at, count)),
        4 => (any::<Index>(), 1..900_usize).prop_map(|(at, count)| Step::Free(at, count)),
        1 => Just(Step::Withdraw),
        1 => Just(Step::Freeze),
        1 => Just(Step::Thaw),
    ];
    prop::collection::vec(step, 1..80)
}

struct Model {
    slots: Slots,
    store: std::sync::Arc<dyn Store>,
    slabs: BTreeSet<SlabId>,
    frozen: BTreeSet<SlabId>,
    used: BTreeSet<Slot>,
    unacknowledged: BTreeSet<Slot>,
}

fn drain(set: &mut BTreeSet<Slot>, at: Index, count: usize) -> Vec<Slot> {
    let picked: Vec<_> = set.iter().copied().skip(at.index(set.len() + 1)).take(count).collect();
    set.retain(|slot| picked.binary_search(slot).is_err());
    picked
}

impl Model {
    fn new() -> Self {
        let store = farmem_store::Options::default().prepare().unwrap().connect().unwrap().store;
        let (slabs, frozen, used, unacknowledged) = Default::default();
        Self { slots: Slots::new(false), store, slabs, frozen, used, unacknowledged }
    }

    fn take(&mut self, mut count: usize) {
        while !self.slots.has_free(count) {
            let id = self.slots.spare_id().unwrap();
            assert!(self.slabs.insert(id));
            self.slots.add_slab(id);
        }
        let mut lease = Lease::default();
        assert_eq!(self.slots.lease(count, 0, &mut lease).0, count);
        while count > 0 {
            let (first, taken) = self.slots.take(&mut lease, count);
            count -= taken;
            for slot in (first.0..).take(taken).map(Slot) {
                assert_eq!(slot.slab(), first.slab());
                assert!(self.slabs.contains(&slot.slab()) && !self.frozen.contains(&slot.slab()));
                assert!(self.used.insert(slot) && self.unacknowledged.insert(slot));
                assert!(!self.slots.is_readable(slot));
            }
        }
        self.slots.end_lease(&mut lease);
    }

    fn acknowledge_all(&mut self) {
        std::mem::take(&mut self.unacknowledged)
            .into_iter()
            .for_each(|slot| self.slots.acknowledge(slot, 1, &*self.store));
    }

    fn withdraw(&mut self) {
        while let Some(id) = self.slots.withdraw_empty(0) {
            assert!(self.used.union(&self.unacknowledged).all(|slot| slot.slab() != id));
            assert!(self.slabs.remove(&id));
            self.frozen.remove(&id);
            self.slots.retire_id(id);
        }
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Take(count) => self.take(count),
            Step::Acknowledge(at, count) => {
                drain(&mut self.unacknowledged, at, count)
                    .into_iter()
                    .for_each(|slot| self.slots.acknowledge(slot, 1, &*self.store));
            }
            Step::Free(at, count) => {
                self.slots.free(drain(&mut self.used, at, count), &*self.store);
            }
            Step::Withdraw => self.withdraw(),
            Step::Freeze => {
                self.acknowledge_all();
                self.slots.change_all(|state| state != Use::Absent, Use::Frozen(Generation(1)));
                self.frozen = self.slabs.clone();
            }
            Step::Thaw => {
                self.slots.change_all(|state| state == Use::Frozen(Generation(1)), Use::Closed);
                self.frozen.clear();
            }
        }
        assert_eq!(
            (self.slots.used(), self.slots.unacknowledged()),
            (self.used.len(), self.unacknowledged.len())
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_slot_is_given_out_twice_and_every_slab_goes_back(steps in steps()) {
        let mut model = Model::new();
        steps.into_iter().for_each(|step| model.apply(step));
        model.acknowledge_all();
        model.slots.free(std::mem::take(&mut model.used), &*model.store);
        model.withdraw();
        prop_assert!(model.slabs.is_empty());
    }
}

#[test]
fn churn_keeps_far_memory_within_a_third_of_the_live_pages() {
    let mut model = Model::new();
    model.take(30 * SLOTS);
    for round in 0..2000 {
        model.acknowledge_all();
        let scattered: Vec<_> =
            model.used.iter().copied().skip(round * 7 % 300).step_by(300).collect();
        for slot in &scattered {
            model.used.remove(slot);
            model.slots.free([*slot], &*model.store);
        }
        model.take(scattered.len());
    }
    assert!(model.slabs.len() <= 41, "{} slabs", model.slabs.len());
}
