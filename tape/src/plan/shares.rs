//! Divides the budget among threads.

use std::ops::RangeInclusive;

/// What a thread would like.
pub struct Demand {
    /// The pages that it touches.
    pub pages: usize,
    /// The numbers of its first and last microsets.
    pub lifetime: RangeInclusive<usize>,
}

/// The largest share such that threads that live at the same time fit in `budget_pages` together.
/// A thread that needs less than the share leaves the rest to the others.
pub fn largest_share(demands: &[Demand], budget_pages: usize) -> usize {
    let mut events: Vec<_> = demands
        .iter()
        .flat_map(|Demand { pages, lifetime }| {
            [(*lifetime.start(), true, *pages), (lifetime.end() + 1, false, *pages)]
        })
        .collect();
    events.sort_unstable();
    let fits = |share: usize| {
        let mut used = 0;
        events.iter().all(|&(_, starts, pages)| {
            used = if starts { used + pages.min(share) } else { used - pages.min(share) };
            used <= budget_pages
        })
    };
    let (mut low, mut high) = (0, budget_pages);
    while low < high {
        let middle = (low + high).div_ceil(2);
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(demands: &[(usize, RangeInclusive<usize>)]) -> usize {
        let demand = |(pages, lifetime)| Demand { pages, lifetime };
        largest_share(&demands.iter().cloned().map(demand).collect::<Vec<_>>(), 1000)
    }

    #[test]
    fn only_large_and_concurrent_threads_split_the_budget() {
        assert_eq!(share(&[(5000, 0..=9), (5000, 3..=4)]), 500);
        assert_eq!(share(&[(5000, 0..=9), (10, 3..=4)]), 990);
        assert_eq!(share(&[(5000, 0..=4), (5000, 5..=9)]), 1000);
    }
}
