//! The tiers over stores in memory, which can be slow, small or out of room for a write.

mod records;
mod slow;

use super::{Compression, RAM, Shared, Tiers, store};
use crate::conformance::{Churn, Client, Pages, slot};
use crate::{Connection, ErrorKind, LaneKind, Op, PAGE_BYTES, SLAB_BYTES, SLAB_SLOTS, SlabId};
use crate::{Slot, Store};
use slow::Slow;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const MIB: usize = 1 << 20;

struct Rig {
    shared: Arc<Shared>,
    store: Arc<dyn Store>,
    client: Client,
    lower: Vec<Arc<Slow>>,
}

/// A page whose first `noise_bytes` do not shrink, and whose rest is zeros.
fn make_page(page: &mut [u8], slot: Slot, noise_bytes: usize) {
    page.fill(0);
    fastrand::Rng::with_seed(slot.0.into()).fill(&mut page[..noise_bytes]);
}

impl Rig {
    /// Has a lower tier with room for each of so many slabs.
    fn new(tiers: &Tiers, capacities: &[u32]) -> Self {
        let (lower, connections): (Vec<_>, _) =
            capacities.iter().map(|&it| Slow::connect(it)).unzip();
        let shared = Arc::new(Shared::new(tiers, lower.len()));
        let Connection { store, lane } = store::assemble(shared.clone(), connections);
        Self { shared, store, client: Client(lane), lower }
    }

    fn add_slab(&mut self, slab: u32, noise_bytes: usize) -> crate::Result<()> {
        self.client.0.allocate(SlabId(slab))?;
        (0..SLAB_SLOTS).step_by(64).try_for_each(|at| {
            let mut pages = Pages::new(64);
            (0..64).for_each(|index| {
                make_page(pages.page(index), slot(slab, at + index), noise_bytes)
            });
            self.client.transfer(Op::Write, slot(slab, at), pages).map(drop)
        })
    }

    fn add_slabs(&mut self, slabs: std::ops::Range<u32>, noise_bytes: usize) {
        slabs.for_each(|slab| self.add_slab(slab, noise_bytes).unwrap());
    }

    fn expect(&mut self, slots: impl Iterator<Item = u32>, noise_bytes: usize) {
        let mut expected = [0; PAGE_BYTES];
        for slot in slots.map(Slot) {
            make_page(&mut expected, slot, noise_bytes);
            let mut found = self.client.transfer(Op::Read, slot, Pages::new(1)).unwrap();
            assert!(found.page(0) == expected, "{slot:?}");
        }
    }

    fn until(&mut self, what: &str, happened: impl Fn(&Shared, &[Arc<Slow>]) -> bool) {
        self.client.until(what, || happened(&self.shared, &self.lower)).unwrap();
    }

    fn is_far(&self, slot: u32) -> bool {
        self.client.0.takes_round_trip(Slot(slot))
    }
}

fn with(compression: Compression, allowance_bytes: usize) -> Tiers {
    Tiers { compression, ..Tiers::new(allowance_bytes) }
}

#[test]
fn lanes_race_with_every_move_and_leave_nothing_behind() {
    let seeds = std::env::var("FARMEM_SIMULATION_SEEDS").map_or(4, |it| it.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let methods = [Compression::Auto, Compression::Lz4, Compression::Zstd, Compression::Off];
        let mut rig =
            Rig::new(&with(methods[usize::try_from(seed % 4).unwrap()], 2 * MIB), &[2, 64]);
        let store = &*rig.store;
        let work = |lane: u32| {
            let kind = if lane == 0 { LaneKind::Demand } else { LaneKind::Bulk };
            let mut client = Client(store.open_lane(kind)?);
            let mut churn = Churn::new(&mut client, lane, 1, seed * 3 + u64::from(lane))?;
            for step in 0..8 {
                store.set_allowance((1 + step % 3 * 3) * MIB);
                churn.run(store, &mut client, 100)?;
            }
            churn.verify(&mut client).map(|()| client.0.release(SlabId(lane)))
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..3).map(|lane| scope.spawn(move || work(lane))).collect();
            rig.client
                .until("the threads end", || threads.iter().all(|it| it.is_finished()))
                .unwrap();
            threads.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
        });
        assert!(rig.lower.iter().all(|it| it.read_pages.load(SeqCst) > 0), "every tier was read");
        rig.until("all is given back", |shared, lower| {
            shared.local_bytes() == 0 && lower.iter().all(|it| it.slabs() == 0)
        });
    }
}

#[test]
fn a_page_of_one_word_takes_no_room() {
    let mut rig = Rig::new(&Tiers::new(64 * MIB), &[]);
    rig.client.0.allocate(SlabId(0)).unwrap();
    for (at, word) in
        (0..).zip([u64::MAX, 1.5_f64.to_bits(), 0x7f12_3456_7890, 0x5a5a_5a5a_5a5a_5a5a])
    {
        let mut pages = Pages::new(1);
        pages.page(0).as_chunks_mut().0.fill(word.to_ne_bytes());
        let mut written = rig.client.transfer(Op::Write, Slot(at), pages).unwrap();
        let mut read = rig.client.transfer(Op::Read, Slot(at), Pages::new(1)).unwrap();
        assert_eq!(read.page(0), written.page(0));
    }
    let usage = rig.store.usage().compressed;
    assert_eq!((usage.page_bytes, usage.held_bytes), (4 * PAGE_BYTES as u64, 0));
}

#[test]
fn what_shrinks_stays_in_ram_and_the_rest_goes_down() {
    let mut rig = Rig::new(&Tiers::new(16 * MIB), &[64]);
    rig.add_slabs(0..2, 500);
    rig.add_slabs(2..4, PAGE_BYTES);
    assert!(!(0..2048).any(|slot| rig.is_far(slot)));
    assert!((2048..4000).all(|slot| rig.is_far(slot)));
    assert!(rig.store.local_bytes() < 3 * MIB, "{}", rig.store.local_bytes());
    rig.expect(0..2048, 500);
    rig.expect(2048..4096, PAGE_BYTES);
}

#[test]
fn the_oldest_go_down_packed_when_the_allowance_drops_and_come_back_when_read() {
    let mut rig = Rig::new(&Tiers::new(64 * MIB), &[64]);
    rig.add_slabs(0..4, 1000);
    rig.store.set_allowance(2 * MIB);
    rig.until("RAM is within its share", |shared, _| shared.local_bytes() < 3 * MIB / 2);
    assert!((0..2048).all(|slot| rig.is_far(slot)) && !rig.is_far(4000));
    assert!(rig.lower[0].written_pages.load(SeqCst) < 1024);

    let reads = rig.lower[0].reads.load(SeqCst);
    rig.store.set_allowance(64 * MIB);
    rig.expect(0..100, 1000);
    assert_eq!(rig.lower[0].reads.load(SeqCst) - reads, 100, "a miss is one read");
    assert!(!(0..100).any(|slot| rig.is_far(slot)));
}

#[test]
fn room_follows_the_live_pages() {
    for (capacities, noise_bytes) in [(&[][..], 2000), (&[64][..], PAGE_BYTES)] {
        let mut rig = Rig::new(&Tiers::new(256 * MIB), capacities);
        rig.add_slabs(0..16, noise_bytes);
        (0..16 * SLAB_SLOTS).step_by(8).for_each(|at| rig.store.discard(Slot(at + 1), 7));
        rig.until("it is compacted", |shared, lower| match lower {
            [] => shared.ram.bytes() < 5 * MIB + MIB / 2,
            [lower, ..] => lower.slabs() <= 6 && shared.ram.bytes() < MIB,
        });
        rig.expect((0..16 * SLAB_SLOTS).step_by(8), noise_bytes);
    }
}

#[test]
fn a_full_tier_spills_to_the_next_and_passes_on_what_is_cold() {
    let mut rig = Rig::new(&Tiers::new(8 * MIB), &[2, 64]);
    rig.add_slabs(0..3, PAGE_BYTES);
    assert_eq!((rig.lower[0].slabs(), rig.lower[1].slabs()), (2, 1));
    for _ in 0..3 {
        rig.expect(1024..3072, PAGE_BYTES);
    }
    rig.until("the unread slab is on the disk", |shared, _| shared.logs[2].pages() > 1900);
    rig.expect(0..3072, PAGE_BYTES);
}

#[test]
fn when_every_tier_is_full_nothing_is_lost_and_room_is_found_again() {
    for capacities in [&[][..], &[1, 1]] {
        let mut rig = Rig::new(&Tiers::new(4 * MIB), capacities);
        let (slabs, error) =
            (0..8).find_map(|slab| Some((slab, rig.add_slab(slab, PAGE_BYTES).err()?))).unwrap();
        assert_eq!((error.kind, slabs as usize), (ErrorKind::Full, capacities.len() + 1));
        rig.expect(0..slabs * SLAB_SLOTS, PAGE_BYTES);
        (0..slabs).for_each(|slab| rig.client.0.release(SlabId(slab)));
        rig.add_slab(0, PAGE_BYTES).unwrap();
    }
}

#[test]
fn a_write_that_finds_no_room_loses_nothing() {
    let mut rig = Rig::new(&Tiers::new(4 * MIB), &[64, 64]);
    rig.lower[0].writable_pages.store(300, SeqCst);
    rig.add_slabs(0..2, PAGE_BYTES);
    rig.until("the rest is on the next tier", |shared, _| shared.logs[2].pages() > 1100);
    rig.expect(0..2048, PAGE_BYTES);
}

#[test]
fn the_share_goes_to_whatever_the_reads_favour() {
    let mut rig = Rig::new(&Tiers::new(4 * MIB), &[64]);
    rig.add_slabs(0..4, 1000);
    let at_first = rig.shared.share.bytes();
    assert!(at_first > 2 * MIB, "pages that shrink to a quarter get more than half");
    rig.expect((0..2000).map(|turn| 4000 + turn % 96), 1000);
    let for_few = rig.shared.share.bytes();
    assert!(for_few < at_first * 2 / 3, "only the youngest return: {for_few}");
    rig.expect((0..4000).map(|turn| turn * 1237 % 4096), 1000);
    assert!(rig.shared.share.bytes() > for_few * 3 / 2, "all return");
}

#[test]
fn a_damaged_record_is_an_error_in_every_tier() {
    let mut rig = Rig::new(&Tiers::new(2 * MIB), &[64]);
    rig.add_slabs(0..2, 1000);
    rig.lower[0].flips_bits.store(true, SeqCst);
    let super::Location::Record(place) = rig.shared.locations.get(Slot(2047)) else { panic!() };
    assert!(place.tier == RAM && rig.is_far(0));
    // SAFETY: no other thread uses the store.
    unsafe {
        rig.shared.ram.copy_in(super::Place { offset: place.offset + 100, ..place }, &[0; 8])
    };
    for slot in [Slot(0), Slot(2047)] {
        let error = rig.client.transfer(Op::Read, slot, Pages::new(1)).err().unwrap();
        assert_eq!(error.kind, ErrorKind::Corrupt);
    }
}

#[test]
fn a_frozen_tier_holds_up_only_what_needs_it() {
    let mut rig = Rig::new(&Tiers::new(16 * MIB), &[64]);
    rig.add_slabs(0..1, 500);
    rig.lower[0].is_frozen.store(true, SeqCst);
    rig.client.0.allocate(SlabId(1)).unwrap();
    let mut noise = Pages::new(256);
    (0..256).for_each(|index| make_page(noise.page(index), slot(1, index), PAGE_BYTES));
    // SAFETY: the buffer outlives the wait.
    unsafe { rig.client.0.submit(noise.request(1, Op::Write, slot(1, 0))) };
    rig.expect(0..1024, 500);
    assert!(rig.shared.ram.bytes() < SLAB_BYTES / 4, "the write waits, and takes no more RAM");
    rig.lower[0].is_frozen.store(false, SeqCst);
    rig.client.finish(1).unwrap().remove(0).result.unwrap();
    rig.expect(1024..1280, PAGE_BYTES);
}
