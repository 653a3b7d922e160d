//! Packing and unpacking single pages.

use crate::conformance::fill;
use crate::tiers::packer::{Packer, Room};
use crate::tiers::record::{Damaged, Method, Unpacker, unpack_every_way};
use crate::{Compression, PAGE_BYTES, Slot};
use proptest::prelude::*;

fn page(seed: u64) -> [u8; PAGE_BYTES] {
    let mut page = [0; PAGE_BYTES];
    fill(&mut page, seed);
    page
}

/// The kinds of `fill`.
const NOISE: u64 = 1;
const ONLY_FOR_ZSTD: u64 = 3;
const MOSTLY_ONE_WORD: u64 = 100 << 8 | 4;

#[test]
fn the_slower_method_is_used_only_where_it_gains_and_room_is_dear() {
    let method = |seed, room| {
        let (mut packer, page) = (Packer::new(Compression::Auto), page(seed));
        let record = packer.pack(Slot(0), &page, room);
        (record.len() < PAGE_BYTES).then(|| record[0])
    };
    assert_eq!(method(MOSTLY_ONE_WORD, Room::Last), Some(Method::Lz4 as u8));
    assert_eq!(method(ONLY_FOR_ZSTD, Room::Last), Some(Method::Zstd as u8));
    assert_eq!([method(ONLY_FOR_ZSTD, Room::Ample), method(NOISE, Room::Last)], [None, None]);
}

#[test]
fn pages_that_do_not_shrink_are_left_alone_for_a_while() {
    let mut packer = Packer::new(Compression::Auto);
    let mut shrinks = |seed| packer.pack(Slot(0), &page(seed), Room::Last).len() < PAGE_BYTES;
    assert!(!(0..200).any(|_| shrinks(NOISE)));
    let skipped = (0..200).take_while(|_| !shrinks(MOSTLY_ONE_WORD)).count();
    assert!((1..64).contains(&skipped), "{skipped}");
}

proptest! {
    #[test]
    fn a_changed_record_is_refused(seed: u64, zstd: bool, at: usize, flip in 1..=255_u8) {
        let (original, mut unpacked) = (page(seed), [0; PAGE_BYTES]);
        let mut packer = Packer::new(if zstd { Compression::Zstd } else { Compression::Lz4 });
        let mut record = packer.pack(Slot(7), &original, Room::Last).to_vec();
        let mut unpack = |slot, record: &[u8]| {
            Unpacker::default().unpack(Slot(slot), record, &mut unpacked).map(|()| unpacked == original)
        };
        prop_assert_eq!(unpack(7, &record), Ok(true));
        if record.len() < PAGE_BYTES {
            let at = at % record.len();
            prop_assert_eq!(unpack(8, &record), Err(Damaged));
            prop_assert_eq!(unpack(7, &record[..at]), Err(Damaged));
            record[at] ^= flip;
            prop_assert_eq!(unpack(7, &record), Err(Damaged));
            unpack_every_way(&record);
        }
    }
}
