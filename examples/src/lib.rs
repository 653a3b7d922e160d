//! What the examples share: options, load generation and the report.
//!
//! Each example is generic over `const HINTS: bool`, so `--no-hints` runs code with no hint in it.

use std::ffi::CString;
use std::process::ExitCode;
use std::time::Instant;

use farmem_hints::hint_fault;
use farmem_settings::size;
use farmem_settings::stats::Counter;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

/// Read-ahead for a scan, in pages.
pub const SCAN: i32 = 64;

const SIZES: std::ops::RangeInclusive<usize> = 1 << 20..=64 << 30;
const REPORTED: [Counter; 5] = [
    Counter::FaultsHinted,
    Counter::FaultsUnhinted,
    Counter::PagesFetched,
    Counter::PagesEvicted,
    Counter::PagesWritten,
];

/// The options of every example.
#[derive(clap::Args, Debug)]
pub struct Common {
    /// About how much memory to use, from 1M to 64G
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_size)]
    pub size: usize,
    /// Run the same code with its hints compiled out
    #[arg(long)]
    pub no_hints: bool,
}

fn parse_size(text: &str) -> Result<usize, String> {
    let bytes = size::parse(text).map_err(|error| error.to_string())?;
    let bytes = usize::try_from(bytes).ok().filter(|bytes| SIZES.contains(bytes));
    bytes.ok_or_else(|| "give a size from 1M to 64G".into())
}

/// Runs the phase that an example is about, and prints its time and what it cost in paging.
pub fn measure<T>(phase: impl FnOnce() -> T) -> T {
    let names = REPORTED.map(|counter| CString::new(counter.name()).expect("a name has no NUL"));
    let counts = || names.each_ref().map(|name| farmem_hints::statistic(name));
    let (before, start) = (counts(), Instant::now());
    let result = phase();
    let (seconds, after) = (start.elapsed().as_secs_f64(), counts());
    println!("seconds {seconds:.6}");
    for (index, counter) in REPORTED.into_iter().enumerate() {
        if let Some((before, after)) = before[index].zip(after[index]) {
            println!("{} {}", counter.name(), after - before);
        }
    }
    result
}

/// Prints the outcome of an example's check of its own result.
pub fn conclude(check: Result<(), String>) -> ExitCode {
    match check {
        Ok(()) => println!("check ok"),
        Err(ref problem) => eprintln!("wrong result: {problem}"),
    }
    ExitCode::from(u8::from(check.is_err()))
}

/// Scrambles a number, one to one. Data is a function of its position, so checks need no second copy.
#[inline]
pub fn mix(number: u64) -> u64 {
    let spread = (number ^ number >> 31).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let spread = (spread ^ spread >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    spread ^ spread >> 32
}

/// A place from zero to `count`, exclusive, for a well-mixed hash.
#[expect(clippy::cast_possible_truncation, reason = "the result is below `count`")]
#[inline]
pub fn place(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

/// Makes `item(0)` to `item(count - 1)`, hinting the new memory a window at a time.
pub fn tabulate<const HINTS: bool, T>(
    count: usize,
    ev_prio: u8,
    mut item: impl FnMut(usize) -> T,
) -> Vec<T> {
    let window = (64 << 10) / size_of::<T>();
    let mut items = Vec::with_capacity(count);
    for start in (0..count).step_by(window) {
        let length = window.min(count - start);
        if HINTS {
            let room = &items.spare_capacity_mut()[..length];
            hint_fault!(room, mut = true, rdahead = SCAN, ev_prio = ev_prio);
        }
        items.extend((start..start + length).map(&mut item));
    }
    items
}

/// An endless draw of items by a Zipf law. The popular ones are scattered, as in a real cache.
pub struct Popularity {
    ranks: Zipf<f64>,
    random: SmallRng,
    count: usize,
}

impl Popularity {
    /// Draws from `0..count`.
    pub fn new(count: usize, exponent: f64, seed: u64) -> Self {
        let ranks = Zipf::new(count as f64, exponent).expect("there are items");
        Self { ranks, random: SmallRng::seed_from_u64(seed), count }
    }

    /// The next item.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a rank is whole")]
    #[inline]
    pub fn draw(&mut self) -> usize {
        place(mix(self.ranks.sample(&mut self.random) as u64), self.count)
    }
}

/// How the request-serving examples are driven.
#[derive(clap::Args, Debug)]
pub struct Clients {
    /// Green threads that issue requests
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub clients: u16,
    /// OS threads that run them
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    pub workers: u8,
}

impl Clients {
    /// Shares `requests` among green threads that each run `client(seed, its requests)`, and sums
    /// what they return.
    pub fn run(
        &self,
        requests: u64,
        client: impl Fn(u64, u64) -> Result<u64, String> + Sync,
    ) -> Result<u64, String> {
        const STACK_WORDS: usize = 16 << 10;
        let (clients, client) = (u64::from(self.clients), &client);
        let config = may::config();
        config.set_workers(self.workers.into()).set_worker_pin(false);
        config.set_stack_size(STACK_WORDS).set_pool_capacity(self.clients.into());
        may::coroutine::scope(|scope| {
            let spawn = |seed| {
                let share = requests / clients + u64::from(seed < requests % clients);
                // SAFETY: clients use no thread-local storage, and little stack.
                unsafe { scope.spawn(move || client(seed, share)) }
            };
            let running: Vec<_> = (0..clients).map(spawn).collect();
            running.into_iter().map(|client| client.join()).sum()
        })
    }
}
