//! `CheckAndReturn` beside a ring under a lock, with 8-byte keys and values as in the paper.
//!
//! Both are filled, and then threads take alternate stretches of the items, in order.

use farmem_bench::{Table, medians, ratio};
use farmem_sidecar::parser::Resp;
use farmem_sidecar::{FarMemory, Options, Sidecar};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, Mutex};
use std::time::{Duration, Instant};

const ITEMS: usize = 1 << 18;
/// The items of one pipeline, which one thread takes.
const STRETCH: usize = 64;
const RUNS: usize = 7;

type Word = [u8; 8];

/// The usual ring: consumers search from one shared head, and remove what they find.
#[derive(Default)]
struct LockedRing(Mutex<VecDeque<(Word, Word)>>);

impl LockedRing {
    fn check_and_return(&self, key: &Word, destination: &mut Word) -> Option<usize> {
        let mut ring = self.0.lock().expect("no thread panics");
        let position = ring.iter().position(|item| item.0 == *key)?;
        *destination = ring.remove(position)?.1;
        Some(destination.len())
    }
}

/// Million calls a second, when `threads` threads take `keys` through what `consumer` makes.
fn rate<C>(keys: &[Word], threads: usize, consumer: impl Fn() -> C + Sync) -> f64
where
    C: FnMut(&Word, &mut Word) -> Option<usize>,
{
    let (next, barrier) = (AtomicUsize::new(0), Barrier::new(threads));
    let consume = || {
        let (mut take, mut value) = (consumer(), Word::default());
        barrier.wait();
        let start = Instant::now();
        while let Some(stretch) = keys.chunks(STRETCH).nth(next.fetch_add(1, Ordering::Relaxed)) {
            stretch
                .iter()
                .for_each(|key| assert!(take(key, &mut value).is_some() && value == *key));
        }
        (start, Instant::now())
    };
    let (starts, ends): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..threads).map(|_| scope.spawn(consume)));
        threads.into_iter().map(|thread| thread.join().expect("every item is there")).unzip()
    });
    let elapsed = *ends.iter().max().expect("threads") - *starts.iter().min().expect("threads");
    keys.len() as f64 / 1e6 / elapsed.as_secs_f64()
}

pub fn run() {
    let sidecar = Sidecar::new(Resp::default).loading_zone(128 << 20);
    let far = FarMemory::with_sidecar(&Options::default(), sidecar).expect("a sidecar");
    let region = far.allocate(8 * ITEMS as u64).expect("far memory");
    let word = |index| Word::try_from(format!("{index:08}").as_bytes()).expect("eight digits");
    let keys = Vec::from_iter((0..ITEMS).map(word));
    let requests = Vec::from_iter(keys.iter().flat_map(|key| [b"GET ", &key[..], b"\n"].concat()));
    let zone = |threads| {
        for (key, offset) in keys.iter().zip((0..).step_by(8)) {
            far.write_item(key, region.at(offset), key).expect("far memory");
        }
        assert!(far.wait_prefetched(far.mirror(0, &requests), Duration::from_secs(60)));
        rate(&keys, threads, || {
            let mut consumer = far.consumer();
            move |key: &Word, value: &mut Word| consumer.check_and_return(key, value)
        })
    };
    let locked = |threads| {
        let ring = LockedRing(Mutex::new(keys.iter().map(|&key| (key, key)).collect()));
        rate(&keys, threads, || |key: &Word, value: &mut Word| ring.check_and_return(key, value))
    };
    let mut table = Table::new(["Threads", "Locked ring", "Loading Zone", "Ratio"]);
    for threads in [1, 2] {
        let ways: [&dyn Fn(usize) -> f64; 2] = [&locked, &zone];
        let rates = medians(RUNS, &ways, |way| way(threads));
        let [locked, zone] = [0, 1].map(|way| format!("{:.1}", rates[way]));
        table.row([threads.to_string(), locked, zone, ratio(rates[1], rates[0])]);
    }
    println!("Million calls a second\n\n{table}");
}
