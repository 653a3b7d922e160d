//! Places for values in far memory: best fit, with neighbouring holes merged.

use farmem_sidecar::{Address, FarMemory, Region, Result};
use std::collections::{BTreeMap, BTreeSet};

/// Regions are multiples of a slab.
const REGION_BYTES: u64 = 4 << 20;
const GRAIN_BYTES: u64 = 16;

/// Grows a region at a time, and gives empty regions back.
#[derive(Default)]
pub struct Heap {
    regions: BTreeMap<Region, u64>,
    holes: BTreeMap<Address, u64>,
    holes_by_size: BTreeSet<(u64, Address)>,
}

/// The far bytes that a value of `length` takes.
pub fn footprint(length: usize) -> u64 {
    (length as u64).max(1).next_multiple_of(GRAIN_BYTES)
}

impl Heap {
    pub fn bytes(&self) -> u64 {
        self.regions.values().sum()
    }

    pub fn allocate(&mut self, far: &FarMemory, length: usize) -> Result<Address> {
        let needed = footprint(length);
        let (size, address) = if let Some(hole) = self.best_fit(needed) {
            self.take_hole(hole.1);
            hole
        } else {
            let size = needed.next_multiple_of(REGION_BYTES);
            let region = far.allocate(size)?;
            self.regions.insert(region, size);
            (size, region.at(0))
        };
        if size > needed {
            self.add_hole(address.region.at(address.offset + needed), size - needed);
        }
        Ok(address)
    }

    pub fn free(&mut self, far: &FarMemory, mut address: Address, length: usize) {
        let (region, mut size) = (address.region, footprint(length));
        size += self.take_hole(region.at(address.offset + size));
        if let Some((&before, &its_size)) = self.holes.range(region.at(0)..address).next_back()
            && before.offset + its_size == address.offset
        {
            size += self.take_hole(before);
            address = before;
        }
        // One empty region stays, so that a key which comes and goes costs no round trips.
        let is_spare = size > REGION_BYTES || self.best_fit(REGION_BYTES).is_some();
        if size == self.regions[&region] && is_spare {
            self.regions.remove(&region);
            // If the store has failed, the next read or write says so.
            let _ = far.deallocate(region);
        } else {
            self.add_hole(address, size);
        }
    }

    fn best_fit(&self, size: u64) -> Option<(u64, Address)> {
        let lowest = self.regions.first_key_value()?.0.at(0);
        self.holes_by_size.range((size, lowest)..).next().copied()
    }

    fn add_hole(&mut self, address: Address, size: u64) {
        self.holes.insert(address, size);
        self.holes_by_size.insert((size, address));
    }

    /// Removes the hole at `address` and returns its size, which is 0 if there is none.
    fn take_hole(&mut self, address: Address) -> u64 {
        let Some(size) = self.holes.remove(&address) else { return 0 };
        self.holes_by_size.remove(&(size, address));
        size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_never_overlap_and_empty_regions_go_back() {
        let far = FarMemory::connect(&Default::default()).unwrap();
        let (mut heap, mut random) = (Heap::default(), fastrand::Rng::with_seed(1));
        let mut live = BTreeMap::<Address, usize>::new();
        for _ in 0..3000 {
            let length = random.usize(..1 << random.clone().u32(..20));
            let address = heap.allocate(&far, length).unwrap();
            assert!(live.insert(address, length).is_none());
            if random.bool() {
                let victim = *random.choice(live.keys()).unwrap();
                heap.free(&far, victim, live.remove(&victim).unwrap());
            }
        }
        for ((first, &length), second) in live.iter().zip(live.keys().skip(1)) {
            assert!(first.region.at(first.offset + length as u64) <= *second);
        }
        assert!(heap.bytes() > 2 * REGION_BYTES);
        live.into_iter().for_each(|(address, length)| heap.free(&far, address, length));
        assert_eq!(heap.bytes(), REGION_BYTES);
    }
}
