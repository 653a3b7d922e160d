//! Statements of Rust that a hint on the line above would break. `common.h` explains the marks.

use std::hint::black_box;
use std::ops::Index;

const WORDS: usize = 1 << 21;

struct Counting(Vec<u64>, std::cell::Cell<u64>);

impl Index<usize> for Counting {
    type Output = u64;

    #[inline(never)]
    fn index(&self, at: usize) -> &u64 {
        self.1.set(self.1.get() + 1);
        &self.0[at]
    }
}

#[inline(never)]
#[rustfmt::skip]
fn checked(counts: &mut [u64], at: usize) {
    if at < counts.len() { counts[at] += 1 } // hint: { farmem_hints::hint_fault!(&counts[at], mut = true); counts
}

#[inline(never)]
fn conjunction(counts: &[u64], at: usize) -> bool {
    at < counts.len() && counts[at] > 1 // hint: if at < counts.len() { farmem_hints::hint_fault!(&counts[at]); }
}

#[inline(never)]
fn arm(counts: &[u64], at: Option<usize>) -> u64 {
    match at {
        Some(at) => counts[at] as u64, // hint: => { farmem_hints::hint_fault!(&counts[at]); counts
        None => 0,
    }
}

#[inline(never)]
fn counted(table: &Counting, at: usize) -> u64 {
    table[at] + 1 // leave: overloaded operator
}

#[inline(never)]
fn total(counts: &[u64]) -> u64 {
    counts.iter().sum() // hint: farmem_hints::hinted_chunks(&counts[..], 8192).flatten().sum()
}

fn main() {
    let mut counts = vec![1_u64; WORDS]; // site: counts
    let table = Counting(vec![2; WORDS], 0.into());
    let (mut state, mut sum) = (1_usize, 0);
    let mut draw = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) % (2 * WORDS)
    };
    for _ in 0..500 {
        checked(&mut counts, draw());
        sum += u64::from(conjunction(&counts, draw()));
        sum += arm(&counts, Some(draw()).filter(|&at| at < WORDS));
        sum += counted(&table, draw() / 2);
    }
    sum += total(black_box(&counts));
    println!("{sum} {}", table.1.get());
}
