//! A loom model of the Loading Zone: its own source, compiled against loom's atomics.

#[path = "../src/zone"]
#[allow(dead_code)]
mod zone {
    pub mod changes;
    pub mod ring;
    use loom::sync::atomic::{AtomicU64, fence};
}

use loom::sync::Arc;
use loom::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use loom::thread;
use zone::changes::Changes;
use zone::ring::{Geometry, Head, Label, Producer, Zone};

/// A key takes one word and a value two, so a torn value has two different halves.
const VALUE_BYTES: usize = 16;
/// The third item reuses the header of the first, in the one, and only its data, in the other.
const FEW_HEADERS: Geometry = Geometry { headers: 2, data_words: 16 };
const LITTLE_DATA: Geometry = Geometry { headers: 4, data_words: 8 };

struct World {
    zone: Zone<Vec<AtomicU64>>,
    changes: Changes,
}

impl World {
    fn new(geometry: Geometry) -> Arc<Self> {
        let words = (0..geometry.words()).map(|_| AtomicU64::new(0)).collect();
        Arc::new(Self { zone: Zone::new(words, geometry), changes: Changes::new(2) })
    }

    /// Adds `key`, looked up at the time `version`, and returns how many items expired. All keys
    /// have one hash, which puts them on one chain.
    fn produce(&self, producer: &mut Producer, key: u8, version: u8) -> usize {
        let (label, mut expired) = (Label { hash: 1, time: version.into(), address: 0 }, 0);
        let value = [key + version; VALUE_BYTES];
        producer.produce(&self.zone, label, (&[key], &value), |_| expired += 1);
        expired
    }

    /// The version of `key` that a new consumer gets.
    fn consume(&self, key: u8) -> Option<u8> {
        let (mut value, mut head) = ([0; VALUE_BYTES], Head::default());
        let length =
            self.zone.check_and_return(&mut head, &self.changes, (&[key], 1), &mut value)?;
        assert_eq!((length, value), (VALUE_BYTES, [value[0]; VALUE_BYTES]), "a torn value");
        assert_eq!(value[0] / 10, key / 10, "the value of another key");
        Some(value[0] - key)
    }
}

fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = builder.preemption_bound.or(Some(2));
    builder.check(model);
}

#[test]
fn an_item_reused_during_a_read_is_never_torn() {
    for geometry in [FEW_HEADERS, LITTLE_DATA] {
        check(move || {
            let (world, mut producer) = (World::new(geometry), Producer::default());
            world.produce(&mut producer, 10, 1);
            world.produce(&mut producer, 20, 1);
            let theirs = world.clone();
            let sidecar = thread::spawn(move || theirs.produce(&mut producer, 30, 1));
            let taken = world.consume(10);
            let expired = sidecar.join().unwrap();
            assert!(taken.is_some() || expired == 1, "an item vanished unreported");
            assert_eq!([10, 20, 30].map(|key| world.consume(key)), [None, Some(1), Some(1)]);
        });
    }
}

#[test]
fn an_item_being_produced_is_whole_or_absent() {
    check(|| {
        let world = World::new(FEW_HEADERS);
        let theirs = world.clone();
        let consumer = thread::spawn(move || theirs.consume(10));
        world.produce(&mut Producer::default(), 10, 1);
        assert!(matches!(consumer.join().unwrap(), None | Some(1)));
    });
}

#[test]
fn a_change_hides_the_old_value_however_late_that_arrives() {
    check(|| {
        let (world, changed) = (World::new(FEW_HEADERS), Arc::new(AtomicBool::new(false)));
        let theirs = world.clone();
        let sidecar = thread::spawn(move || {
            let mut producer = Producer::default();
            theirs.produce(&mut producer, 10, 1);
            producer
        });
        let (theirs, flag) = (world.clone(), changed.clone());
        let writer = thread::spawn(move || {
            theirs.changes.key_changed(1, 2);
            flag.store(true, Ordering::Release);
        });
        if changed.load(Ordering::Acquire) {
            assert_eq!(world.consume(10), None, "a stale value");
        }
        writer.join().unwrap();
        world.produce(&mut sidecar.join().unwrap(), 10, 3);
        assert_eq!(world.consume(10), Some(3));
    });
}

#[test]
fn two_consumers_of_one_key_both_get_it() {
    check(|| {
        let (world, mut producer) = (World::new(FEW_HEADERS), Producer::default());
        world.produce(&mut producer, 10, 1);
        let theirs = world.clone();
        let other = thread::spawn(move || theirs.consume(10));
        assert_eq!((world.consume(10), other.join().unwrap()), (Some(1), Some(1)));
        let expired = [20, 30, 40].map(|key| world.produce(&mut producer, key, 1));
        assert_eq!(expired, [0, 0, 1], "only an item that nobody took expires");
    });
}
