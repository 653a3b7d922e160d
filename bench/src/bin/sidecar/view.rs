//! Host View beside hashbrown, on random 8-byte keys.

use farmem_bench::{Table, medians, ratio, seconds};
use farmem_sidecar::view::HostView;
use hashbrown::HashSet;
use std::hint::black_box;
use std::thread;

const LOOKUPS: usize = 4 << 20;
const RUNS: usize = 5;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 100_000_000)]
    keys: u64,
    /// Keys in each batched lookup
    #[arg(long, default_value_t = 64)]
    batch: usize,
    /// Wait for a line on standard input between filling and measuring
    #[arg(long)]
    pause: bool,
}

/// A bijection, so that numbers past `keys` give absent keys.
fn key(number: u64) -> u64 {
    let mixed = (number ^ (number >> 31)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed ^ (mixed >> 29)).wrapping_mul(0x94d0_49bb_1331_11eb)
}

fn count_found(keys: &[u64], batch: usize, find: impl Fn(&[u64], &mut [bool])) -> usize {
    let mut found = vec![false; batch];
    let count = |keys: &[u64]| {
        let found = &mut found[..keys.len()];
        find(keys, found);
        found.iter().filter(|&&found| found).count()
    };
    keys.chunks(batch).map(count).sum()
}

pub fn run(&Arguments { keys, batch, pause }: &Arguments) {
    let capacity = usize::try_from(keys).expect("a 64-bit machine");
    let (mut view, mut sharded) = (HostView::new(capacity, 1), HostView::new(capacity, 2));
    let mut set = HashSet::with_capacity(capacity);
    thread::scope(|scope| {
        for view in [&mut view, &mut sharded] {
            scope.spawn(move || (0..keys).for_each(|number| view.insert(key(number))));
        }
        set.extend((0..keys).map(key));
    });
    if pause {
        println!("filled");
        std::io::stdin().read_line(&mut String::new()).expect("standard input");
    }

    let mut table =
        Table::new(["Present", "hashbrown", "Host View", "Ratio", "Two shards, two threads"]);
    let mut random = fastrand::Rng::with_seed(1);
    for percent in [100, 50, 5] {
        let numbers = Vec::from_iter((0..LOOKUPS).map(|_| random.u64(..keys * 100 / percent)));
        let present = numbers.iter().filter(|&&number| number < keys).count();
        let wanted = Vec::from_iter(numbers.into_iter().map(key));
        let (first, second): (Vec<_>, _) =
            wanted.iter().partition(|&&key| sharded.shard_of(key) == 0);
        let shards = &*sharded.shards_mut();
        let in_shard = |index: usize, keys: &[u64]| {
            count_found(keys, batch, |keys, found| shards[index].find_batch(keys, found))
        };
        let ways: [&dyn Fn() -> usize; 3] = [
            &|| wanted.iter().filter(|&key| set.contains(key)).count(),
            &|| count_found(&wanted, batch, |keys, found| view.find_batch(keys, found)),
            &|| {
                thread::scope(|scope| {
                    let other = scope.spawn(|| in_shard(1, &second));
                    in_shard(0, &first) + other.join().expect("the other thread")
                })
            },
        ];
        let rates = medians(RUNS, &ways, |way| {
            LOOKUPS as f64 / 1e6 / seconds(|| assert_eq!(black_box(way()), present))
        });
        let [plain, batched, both] = [0, 1, 2].map(|way| format!("{:.0}", rates[way]));
        table.row([format!("{percent}%"), plain, batched, ratio(rates[1], rates[0]), both]);
    }
    println!("Million lookups a second among {keys} keys, in batches of {batch}\n\n{table}");
}
