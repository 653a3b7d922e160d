//! Translates between the addresses of this run and the [`Page`]s of a trace or tape.
//!
//! A mapping keeps its addresses until a newer one takes them over, so unmapping needs no report:
//! an unmapped page neither faults nor can be fetched.

use crate::page::MAX_MAPPINGS;
use crate::{MappingName, PAGE_BYTES, Page, Thread};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// The part of a mapping that no newer one has replaced.
#[derive(Clone, Copy, Debug)]
struct Piece {
    end: usize,
    /// The address of the mapping's page 0.
    base: usize,
    name: MappingName,
    /// The mapping's place in the table, if it has one.
    index: Option<u32>,
}

/// The mappings of a running program.
#[derive(Debug, Default)]
pub struct Names {
    made: FxHashMap<(Thread, u64), u32>,
    pieces: BTreeMap<usize, Piece>,
    indices: FxHashMap<MappingName, u32>,
    /// By index: the mapping's first address, once it exists.
    bases: Vec<Option<usize>>,
}

impl Names {
    /// Notes that `thread` has made a mapping.
    pub fn mapped(&mut self, thread: Thread, start: usize, bytes: usize) {
        let pages = bytes.div_ceil(PAGE_BYTES);
        let end = start + pages * PAGE_BYTES;
        let made = self.made.entry((thread, pages as u64)).or_default();
        let name = MappingName { thread, pages: pages as u64, nth: *made };
        *made = made.wrapping_add(1);

        self.split_at(start);
        self.split_at(end);
        while let Some((&covered, _)) = self.pieces.range(start..end).next() {
            self.pieces.remove(&covered);
        }
        let index = self.indices.get(&name).copied();
        if let Some(index) = index {
            self.bases[index as usize] = Some(start);
        }
        self.pieces.insert(start, Piece { end, base: start, name, index });
    }

    fn split_at(&mut self, address: usize) {
        if let Some((_, piece)) = self.pieces.range_mut(..address).next_back()
            && piece.end > address
        {
            let upper = *piece;
            piece.end = address;
            self.pieces.insert(address, upper);
        }
    }

    /// Takes over a tape's table of mappings.
    pub(crate) fn adopt(&mut self, table: &[MappingName]) {
        self.indices = table.iter().copied().zip(0..).collect();
        self.bases = vec![None; table.len()];
        for piece in self.pieces.values_mut() {
            piece.index = self.indices.get(&piece.name).copied();
            if let Some(index) = piece.index {
                self.bases[index as usize] = Some(piece.base);
            }
        }
    }

    /// Gives the mapping at `address` a place in the table. Returns its name if it had none.
    pub(crate) fn enter(&mut self, address: usize) -> Option<MappingName> {
        let (_, piece) = self.pieces.range_mut(..=address).next_back()?;
        if address >= piece.end || piece.index.is_some() || self.bases.len() == MAX_MAPPINGS {
            return None;
        }
        let next = u32::try_from(self.bases.len()).ok()?;
        let index = *self.indices.entry(piece.name).or_insert(next);
        piece.index = Some(index);
        (index == next).then(|| {
            self.bases.push(Some(piece.base));
            piece.name
        })
    }

    /// The page at `address`, if its mapping is in the table.
    pub(crate) fn page(&self, address: usize) -> Option<Page> {
        let (_, piece) = self.pieces.range(..=address).next_back()?;
        let offset = u32::try_from((address - piece.base) / PAGE_BYTES).ok()?;
        piece.index.filter(|_| address < piece.end).map(|index| Page::new(index, offset))
    }

    /// The address of `page`, unless its mapping is yet to be made or has been replaced.
    pub(crate) fn address(&self, page: Page) -> Option<usize> {
        let address = (*self.bases.get(page.mapping())?)? + page.offset() * PAGE_BYTES;
        (self.page(address) == Some(page)).then_some(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAIN: Thread = Thread(0);

    fn at(page: usize) -> usize {
        page * PAGE_BYTES
    }

    #[test]
    fn names_survive_other_addresses_sizes_and_threads() {
        let mut recorded = Names::default();
        recorded.mapped(MAIN, at(100), at(10));
        recorded.mapped(MAIN, at(200), at(10));
        let table = [recorded.enter(at(203)).unwrap()];
        assert_eq!(recorded.enter(at(204)), None);
        let page = recorded.page(at(203) + 17).unwrap();

        let mut replayed = Names::default();
        replayed.mapped(Thread(1), at(900), at(10));
        replayed.mapped(MAIN, at(800), at(10));
        replayed.adopt(&table);
        replayed.mapped(MAIN, at(700), at(3));
        assert_eq!(replayed.address(page), None);
        replayed.mapped(MAIN, at(50), at(10));
        assert_eq!(replayed.address(page), Some(at(53)));
    }

    #[test]
    fn a_newer_mapping_takes_only_the_addresses_that_it_covers() {
        let mut names = Names::default();
        names.mapped(MAIN, at(100), at(10));
        names.enter(at(100));
        let pages = [102, 104, 107].map(|page| names.page(at(page)).unwrap());
        names.mapped(MAIN, at(103), at(4));
        assert_eq!(pages.map(|page| names.address(page)), [Some(at(102)), None, Some(at(107))]);
        assert_eq!(names.page(at(110)), None);
    }
}
