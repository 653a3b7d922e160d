//! Faults in the proportions 6:3:1, inside iterators and the standard library, after a fill.

use std::hint::black_box;

const PAGES: usize = 16384;
const PER_PAGE: usize = 512;

struct Ledger(Vec<u64>);

impl Ledger {
    #[inline(never)]
    fn total(&self, at: usize) -> u64 {
        self.0[at..at + 5].iter().sum() // site: lookup
    }

    fn copy_out(&self, at: usize, row: &mut [u64]) {
        row.copy_from_slice(&self.0[at..at + row.len()]); // site: copy
    }
}

fn main() {
    let rounds: usize = std::env::args().nth(1).and_then(|text| text.parse().ok()).expect("ROUNDS");
    let mut ledger = Ledger(vec![1; PAGES * PER_PAGE]); // site: fill
    let mut state = 1usize;
    let mut random = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) % PAGES * PER_PAGE
    };
    let (mut sum, mut row) = (0, [0; 32]);
    for _ in 0..rounds {
        sum += (0..6).map(|_| ledger.total(random())).sum::<u64>();
        for _ in 0..3 {
            ledger.copy_out(random(), black_box(&mut row[..]));
        }
        let at = random();
        ledger.0[at] = sum % 7; // site: store
    }
    println!("sum {sum}");
}
