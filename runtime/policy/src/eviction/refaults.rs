//! Estimating the misses at other budgets, from how long pages stay away.
//!
//! A page that comes back after `n` others have left would still have been here in a budget `n` pages
//! larger. So a histogram of those distances says what share of the misses each extra page would save.

/// Four buckets to each power of two, up to 2^36 pages.
const BUCKETS: usize = 144;

/// The fetched pages, by how many others left while each was away.
#[derive(Clone)]
pub struct Refaults([u64; BUCKETS]);

impl Default for Refaults {
    fn default() -> Self {
        Self([0; BUCKETS])
    }
}

/// The longest distance in a bucket.
fn end_of(bucket: usize) -> usize {
    if bucket < 4 { bucket } else { ((5 + bucket % 4) << (bucket / 4 - 1)) - 1 }
}

impl Refaults {
    pub(super) fn note(&mut self, distance_pages: usize, pages: usize) {
        let shift = distance_pages.max(4).ilog2() as usize - 2;
        self.0[(shift * 4 + (distance_pages >> shift)).min(BUCKETS - 1)] += pages as u64;
    }

    /// Adds the counts of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(count, more)| *count += more);
    }

    /// How many more resident pages would have saved `percent` of the fetches. Zero if there were none.
    pub fn pages_to_save(&self, percent: u64) -> usize {
        let wanted = (self.0.iter().sum::<u64>() * percent).div_ceil(100);
        let mut saved = 0;
        let enough = self.0.iter().position(|count| {
            saved += count;
            saved >= wanted
        });
        enough.map_or(0, end_of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimates_cover_the_distances_and_exceed_them_by_at_most_a_quarter() {
        assert_eq!(Refaults::default().pages_to_save(50), 0);
        for near in [1, 7, 1000, 65_536, 3 << 28] {
            let mut refaults = Refaults::default();
            refaults.note(near, 60);
            refaults.note(10 * near, 40);
            for (percent, distance) in [(50, near), (99, 10 * near)] {
                let estimate = refaults.pages_to_save(percent);
                assert!(
                    (distance..=distance * 5 / 4).contains(&estimate),
                    "{estimate} for {distance}"
                );
            }
        }
    }
}
