//! The `name value` lines that a measuring program prints.

use crate::median;
use farmem_tests::Run;
use std::collections::BTreeMap;
use std::ops::Index;

/// Figures by name.
#[derive(Clone, Debug)]
pub struct Figures(BTreeMap<String, f64>);

impl Figures {
    /// Runs a program, which must succeed, and reads its figures.
    pub fn of(run: &Run) -> Self {
        let output = run.output().assert_success().text();
        let pairs = output.lines().filter_map(|line| line.split_once(' '));
        Self(pairs.filter_map(|(name, value)| Some((name.into(), value.parse().ok()?))).collect())
    }

    /// The median of each figure over several runs.
    pub fn median(runs: &[Self]) -> Self {
        let middle = |name: &String| (name.clone(), median(runs.iter().map(|run| run[name])));
        Self(runs[0].0.keys().map(middle).collect())
    }

    /// Adds a figure.
    pub fn insert(&mut self, name: &str, value: f64) {
        self.0.insert(name.into(), value);
    }

    /// A figure that the program may have left out.
    pub fn get(&self, name: &str) -> Option<f64> {
        self.0.get(name).copied()
    }
}

impl Index<&str> for Figures {
    type Output = f64;

    fn index(&self, name: &str) -> &f64 {
        self.0.get(name).unwrap_or_else(|| panic!("no figure {name} in {self:?}"))
    }
}
