//! Packs a list of pages, each with a two-bit tag, into about a byte a page.
//!
//! Programs walk a few arrays at once, so a page is stored as its distance from the nearest of
//! eight recent ones. Every list starts afresh, so any chunk can be decoded alone.

use super::fields::{Fields, put};
use crate::Page;

const STREAMS: usize = 8;
/// A page further than this from its stream starts a new one.
const NEAR_PAGES: u64 = 64;

#[derive(Default)]
struct Streams {
    last: [u64; STREAMS],
    started: usize,
}

impl Streams {
    fn advance(&mut self, mut stream: usize, page: u64) {
        if self.last[stream].abs_diff(page) > NEAR_PAGES {
            stream = self.started % STREAMS;
            self.started += 1;
        }
        self.last[stream] = page;
    }
}

pub fn encode(entries: impl Iterator<Item = (Page, u8)>) -> Vec<u8> {
    let mut streams = Streams::default();
    let mut bytes = Vec::new();
    for (Page(page), tag) in entries {
        let zigzag = |from: u64| page.abs_diff(from) * 2 - u64::from(page < from);
        let stream = (0..STREAMS).min_by_key(|&index| zigzag(streams.last[index])).unwrap_or(0);
        put(&mut bytes, zigzag(streams.last[stream]) << 5 | (stream as u64) << 2 | u64::from(tag));
        streams.advance(stream, page);
    }
    bytes
}

/// Passes each entry to `each`. `None` unless the bytes are exactly `count` entries.
pub fn decode(bytes: &[u8], count: u32, mut each: impl FnMut(Page, u8)) -> Option<()> {
    let mut streams = Streams::default();
    let mut fields = Fields(bytes);
    for _ in 0..count {
        let token = fields.number()?;
        let (zigzag, stream) = (token >> 5, (token >> 2 & 7) as usize);
        let page = match zigzag % 2 {
            0 => streams.last[stream].checked_add(zigzag / 2)?,
            _ => streams.last[stream].checked_sub(zigzag.div_ceil(2))?,
        };
        if Page(page).mapping() >= crate::page::MAX_MAPPINGS {
            return None;
        }
        streams.advance(stream, page);
        each(Page(page), (token & 3) as u8);
    }
    fields.0.is_empty().then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn decoded(bytes: &[u8], count: usize) -> Option<Vec<(Page, u8)>> {
        let mut entries = Vec::new();
        decode(bytes, count.try_into().unwrap(), |page, tag| entries.push((page, tag)))?;
        Some(entries)
    }

    #[test]
    fn interleaved_arrays_take_a_byte_a_page() {
        let walk =
            (0..1000).flat_map(|i| [Page::new(1, i), Page::new(2, i), Page::new(3, 999 - i)]);
        assert!(encode(walk.map(|page| (page, 3))).len() < 3030);
    }

    proptest! {
        #[test]
        fn any_list_comes_back(list in prop::collection::vec(
            (prop_oneof![0..3u32, 0..1u32 << 24], prop_oneof![0..200u32, any::<u32>()], 0..4u8),
            0..200,
        )) {
            let list: Vec<_> = list.iter().map(|&(m, o, tag)| (Page::new(m, o), tag)).collect();
            prop_assert_eq!(decoded(&encode(list.iter().copied()), list.len()), Some(list));
        }

        #[test]
        fn any_bytes_decode_in_full_or_not_at_all(bytes: Vec<u8>, count in 0..64usize) {
            prop_assert!(decoded(&bytes, count).is_none_or(|list| list.len() == count));
        }
    }
}
