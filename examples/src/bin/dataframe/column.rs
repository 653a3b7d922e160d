//! Columns and their operators. Every hint of the queries is in this file.

use farmem_examples::{SCAN, tabulate};
use farmem_hints::{hint_fault, hinted_chunks};

/// Rows that one hint covers.
const WINDOW: usize = 8192;

/// The values of one field, in row order.
pub struct Column<T, const HINTS: bool>(Vec<T>);

impl<T: Copy, const HINTS: bool> Column<T, HINTS> {
    /// A column of `value(row)`.
    pub fn generate(rows: usize, value: impl FnMut(usize) -> T) -> Self {
        Self(tabulate::<HINTS, _>(rows, 0, value))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The column a window at a time. Windows of different columns line up.
    pub fn windows(&self) -> Box<dyn Iterator<Item = &[T]> + '_> {
        if HINTS {
            Box::new(hinted_chunks(&self.0, WINDOW))
        } else {
            Box::new(self.0.chunks(WINDOW))
        }
    }

    fn append(&mut self, values: impl ExactSizeIterator<Item = T>) {
        if HINTS {
            hint_fault!(&self.0.spare_capacity_mut()[..values.len()], mut = true, rdahead = SCAN);
        }
        self.0.extend(values);
    }

    /// A new column from each value.
    pub fn map<U: Copy>(&self, derive: impl Fn(T) -> U) -> Column<U, HINTS> {
        let mut result = Column(Vec::with_capacity(self.len()));
        self.windows().for_each(|window| result.append(window.iter().map(|&value| derive(value))));
        result
    }

    /// A new column from each row of two.
    pub fn combine<U: Copy, V: Copy>(
        &self,
        other: &Column<U, HINTS>,
        derive: impl Fn(T, U) -> V,
    ) -> Column<V, HINTS> {
        let mut result = Column(Vec::with_capacity(self.len()));
        for (ours, theirs) in self.windows().zip(other.windows()) {
            result.append(ours.iter().zip(theirs).map(|(&ours, &theirs)| derive(ours, theirs)));
        }
        result
    }

    /// Visits each row of two columns.
    pub fn for_each_with<U: Copy>(&self, other: &Column<U, HINTS>, mut visit: impl FnMut(T, U)) {
        for (ours, theirs) in self.windows().zip(other.windows()) {
            ours.iter().zip(theirs).for_each(|(&ours, &theirs)| visit(ours, theirs));
        }
    }

    /// The rows that `mask` keeps.
    pub fn select(&self, mask: &Column<bool, HINTS>) -> Self {
        let count = |window: &[bool]| window.iter().filter(|&&keep| keep).count();
        let mut result = Self(Vec::with_capacity(mask.windows().map(count).sum()));
        let mut kept = Vec::with_capacity(WINDOW);
        for (values, mask) in self.windows().zip(mask.windows()) {
            if HINTS {
                hint_fault!(kept.spare_capacity_mut(), mut = true);
            }
            kept.extend(
                values.iter().zip(mask).filter(|(_, keep)| **keep).map(|(value, _)| *value),
            );
            result.append(kept.drain(..));
        }
        result
    }

    /// Splits the column by `keys`, each of which is below `GROUPS`.
    pub fn group_by<const GROUPS: usize>(&self, keys: &Column<u8, HINTS>) -> [Self; GROUPS] {
        let mut groups = keys.count_values::<GROUPS>().map(Vec::with_capacity);
        for (values, keys) in self.windows().zip(keys.windows()) {
            if HINTS {
                for group in &mut groups {
                    let room = group.spare_capacity_mut();
                    hint_fault!(&room[..room.len().min(WINDOW)], mut = true, rdahead = 16);
                }
            }
            values.iter().zip(keys).for_each(|(&value, &key)| groups[usize::from(key)].push(value));
        }
        groups.map(Self)
    }

    /// The middle value, or the upper of the middle two.
    pub fn median(mut self) -> Option<T>
    where
        T: Ord,
    {
        if HINTS {
            hint_fault!(self.0.as_slice(), mut = true);
        }
        let middle = self.len().checked_sub(1)?.div_ceil(2);
        Some(*self.0.select_nth_unstable(middle).1)
    }
}

impl<const HINTS: bool> Column<u8, HINTS> {
    /// How often each value occurs. All are below `VALUES`.
    pub fn count_values<const VALUES: usize>(&self) -> [usize; VALUES] {
        let mut counts = [0; VALUES];
        self.windows().flatten().for_each(|&value| counts[usize::from(value)] += 1);
        counts
    }
}
