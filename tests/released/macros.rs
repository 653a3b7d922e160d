//! Every released form of the hint macros. It prints how many misses its hints caught.

use farmem_hints::{hint_fault, hint_fault_async, prefetch, statistic};
use std::pin::pin;
use std::task::{Context, Waker};

pub(crate) fn main() {
    let mut table = Vec::from_iter(0..2_usize << 20);
    for row in (0..1000).map(|read| read * 1_000_003 % (2 << 20)) {
        match row % 5 {
            0 => hint_fault!(&table[row]),
            1 => hint_fault!(&table[row], mut = true, block = true),
            2 => {
                hint_fault!(&raw const table[row], size = 8, rdahead = -1, ev_prio = 1, seq = true)
            }
            3 => prefetch([&table[row]]),
            _ => {
                let mut arrival = pin!(hint_fault_async!(&table[row], mut = true));
                while arrival.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
            }
        }
        assert_eq!(std::mem::take(&mut table[row]), row);
    }
    println!("{}", statistic(c"faults_hinted").unwrap_or(0));
}
