//! A key-value cache under Zipf load: a chained hash table of 24-byte keys and 512-byte values.
//!
//! Every access is random, so read-ahead cannot help. Hints avoid the trap, and let one client's miss
//! overlap with the others'.

use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use clap::Parser;
use farmem_examples::{Clients, Common, Popularity, SCAN, conclude, measure, mix, place, tabulate};
use farmem_hints::hint_fault;

/// A key-value cache under Zipf load
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    clients: Clients,
    /// How many requests to serve
    #[arg(long, default_value_t = 1_000_000)]
    requests: u64,
    /// The share of requests that also update their item
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=100))]
    write_percent: u64,
}

const END_OF_CHAIN: u32 = u32::MAX;

type Key = [u64; 3];
type Value = [u64; 64];

struct Item {
    next: u32,
    key: Key,
    updates: AtomicU64,
    value: Value,
}

struct Cache<const HINTS: bool> {
    buckets: Vec<AtomicU32>,
    items: Vec<Item>,
}

fn key_of(id: usize) -> Key {
    [mix(id as u64), id as u64, !(id as u64)]
}

fn value_of(key: &Key) -> Value {
    std::array::from_fn(|word| key[0].wrapping_add(word as u64))
}

impl<const HINTS: bool> Cache<HINTS> {
    fn load(count: usize) -> Self {
        let buckets = tabulate::<HINTS, _>(2 * count, 0, |_| AtomicU32::new(END_OF_CHAIN));
        let items = tabulate::<HINTS, _>(count, 0, |id| {
            let key = key_of(id);
            let bucket = &buckets[place(mix(key[0]), buckets.len())];
            if HINTS {
                hint_fault!(bucket, mut = true);
            }
            let next = bucket.swap(id.try_into().expect("64 GiB holds fewer items"), Relaxed);
            Item { next, key, updates: AtomicU64::new(0), value: value_of(&key) }
        });
        Self { buckets, items }
    }

    fn find(&self, key: &Key, update: bool) -> Option<&Item> {
        let bucket = &self.buckets[place(mix(key[0]), self.buckets.len())];
        if HINTS {
            hint_fault!(bucket);
        }
        let mut next = bucket.load(Relaxed);
        while let Some(item) = self.items.get(next as usize) {
            if HINTS {
                hint_fault!(item, mut = update);
            }
            if item.key == *key {
                return Some(item);
            }
            next = item.next;
        }
        None
    }

    /// Checks every value that it reads, and returns how many updates it made.
    fn client(&self, seed: u64, requests: u64, write_percent: u64) -> Result<u64, String> {
        let mut popularity = Popularity::new(self.items.len(), 1.0, seed);
        let mut updates = 0;
        for request in 0..requests {
            let (id, update) = (popularity.draw(), request % 100 < write_percent);
            let key = key_of(id);
            let item = self.find(&key, update).filter(|item| item.value == value_of(&key));
            let item = item.ok_or_else(|| format!("item {id} is lost or changed"))?;
            if update {
                item.updates.fetch_add(1, Relaxed);
                updates += 1;
            }
        }
        Ok(updates)
    }

    fn count_updates(&self) -> u64 {
        let updates_of = |item: &Item| {
            if HINTS {
                hint_fault!(&item.updates, seq = true, rdahead = SCAN);
            }
            item.updates.load(Relaxed)
        };
        self.items.iter().map(updates_of).sum()
    }
}

fn run<const HINTS: bool>(options: &Options) -> Result<(), String> {
    let bytes_per_item = size_of::<Item>() + 2 * size_of::<AtomicU32>();
    let cache = Cache::<HINTS>::load(options.common.size / bytes_per_item);
    let client = |seed, requests| cache.client(seed, requests, options.write_percent);
    let made = measure(|| options.clients.run(options.requests, client))?;
    match cache.count_updates() {
        kept if kept == made => Ok(()),
        kept => Err(format!("{made} updates were made, and {kept} were kept")),
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    conclude(if options.common.no_hints { run::<false>(&options) } else { run::<true>(&options) })
}
