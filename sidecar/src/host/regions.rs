//! Regions, and their places in the flat address space.

#![forbid(unsafe_code)]

use crate::engine::slabs::FLAT_SLABS;
use crate::link::Span;
use farmem_store::{Error, ErrorKind, Result, SLAB_BYTES};
use hashbrown::HashMap;
use std::collections::BTreeMap;
use std::ops::Range;

/// A stretch of far memory. Its number is never used again, so a stale handle is an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Region(pub(crate) u64);

impl Region {
    /// The address of the byte at `offset`.
    pub fn at(self, offset: u64) -> Address {
        Address { region: self, offset }
    }
}

/// The place of a byte in far memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C)]
pub struct Address {
    /// Its region.
    pub region: Region,
    /// Its distance from the start of the region.
    pub offset: u64,
}

struct Placement {
    slabs: Range<u32>,
    bytes: u64,
}

pub struct Regions {
    placements: HashMap<Region, Placement>,
    /// The start and the end of each run of unused flat slabs.
    gaps: BTreeMap<u32, u32>,
    last: u64,
}

/// The bytes of some flat slabs.
pub fn span_of(slabs: &Range<u32>) -> Span {
    Span { address: u64::from(slabs.start) * SLAB_BYTES as u64, length: slabs.len() * SLAB_BYTES }
}

impl Regions {
    pub fn new() -> Self {
        let end = u32::try_from(FLAT_SLABS).expect("slab numbers fit 32 bits");
        Self { placements: HashMap::new(), gaps: BTreeMap::from([(0, end)]), last: 0 }
    }

    /// Makes a region in the lowest gap that fits, and returns its flat slabs too.
    pub fn insert(&mut self, bytes: u64) -> Result<(Region, Range<u32>)> {
        let count = u32::try_from(bytes.div_ceil(SLAB_BYTES as u64).max(1)).unwrap_or(u32::MAX);
        let Some((&start, &end)) = self.gaps.iter().find(|&(start, end)| end - start >= count)
        else {
            let cause = format!("there is no room for a region of {bytes} bytes");
            return Err(Error::new(ErrorKind::Full, cause, "keep all regions under 8 TiB"));
        };
        let slabs = start..start + count;
        self.gaps.remove(&start);
        if slabs.end < end {
            self.gaps.insert(slabs.end, end);
        }
        self.last += 1;
        self.placements.insert(Region(self.last), Placement { slabs: slabs.clone(), bytes });
        Ok((Region(self.last), slabs))
    }

    /// Forgets a region, and returns its flat slabs.
    pub fn remove(&mut self, region: Region) -> Result<Range<u32>> {
        let slabs = self.placements.remove(&region).ok_or_else(|| unknown(region))?.slabs;
        let before = self.gaps.range(..slabs.start).next_back().filter(|gap| *gap.1 == slabs.start);
        let start = before.map_or(slabs.start, |gap| *gap.0);
        let end = self.gaps.remove(&slabs.end).unwrap_or(slabs.end);
        self.gaps.insert(start, end);
        Ok(slabs)
    }

    /// Checks that `length` bytes at `address` lie within a live region.
    pub fn resolve(&self, Address { region, offset }: Address, length: usize) -> Result<Span> {
        let Placement { slabs, bytes } =
            self.placements.get(&region).ok_or_else(|| unknown(region))?;
        if offset.checked_add(length as u64).is_none_or(|end| end > *bytes) {
            let cause = format!("{length} bytes at offset {offset} overrun a region of {bytes}");
            return Err(Error::new(ErrorKind::Config, cause, "stay within the allocated size"));
        }
        Ok(Span { address: span_of(slabs).address + offset, length })
    }
}

fn unknown(region: Region) -> Error {
    let cause = format!("region {} does not exist", region.0);
    Error::new(ErrorKind::Config, cause, "use a region only between allocate and deallocate")
}
