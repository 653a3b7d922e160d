//! Parallel sort by regular sampling. Each thread sorts a shard; samples of the shards give pivots;
//! each thread then merges one range of values from all the shards.
//!
//! Every pass is a scan, so the hints carry read-ahead. They stand outside the inner loops, one for
//! each block, and cost nothing measurable when memory is local.

use std::mem::MaybeUninit;
use std::process::ExitCode;
use std::thread;

use clap::Parser;
use farmem_examples::{Common, SCAN, conclude, measure, mix, tabulate};
use farmem_hints::hint_fault;

/// Parallel sort by regular sampling
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    common: Common,
    /// Threads, and so shards
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=64))]
    threads: u8,
}

/// Numbers that one hint covers: 32 KiB.
const BLOCK: usize = 8192;
/// A range this short is brought in whole and left to the standard sort.
const SHORT: usize = 8 * BLOCK;

fn number_at<const HINTS: bool>(numbers: &[u32], index: usize) -> u32 {
    if HINTS {
        hint_fault!(&numbers[index]);
    }
    numbers[index]
}

/// Moves the numbers for which `goes_left` holds to the front, and counts them.
fn partition<const HINTS: bool>(numbers: &mut [u32], goes_left: impl Fn(u32) -> bool) -> usize {
    let mut left = 0;
    for start in (0..numbers.len()).step_by(BLOCK) {
        let length = BLOCK.min(numbers.len() - start);
        if HINTS {
            hint_fault!(&numbers[start..][..length], mut = true, rdahead = SCAN);
            hint_fault!(&numbers[left..][..length], mut = true, rdahead = SCAN);
        }
        left = partition_block(&mut numbers[..start + length], start, left, &goes_left);
    }
    left
}

fn partition_block(
    numbers: &mut [u32],
    start: usize,
    mut left: usize,
    goes_left: impl Fn(u32) -> bool,
) -> usize {
    for index in start..numbers.len() {
        let moves = goes_left(numbers[index]);
        numbers.swap(left, index);
        left += usize::from(moves);
    }
    left
}

fn quicksort<const HINTS: bool>(numbers: &mut [u32]) {
    if numbers.len() <= SHORT {
        if HINTS {
            hint_fault!(numbers, mut = true);
        }
        return numbers.sort_unstable();
    }
    let mut sample = [1, 2, 3].map(|part| number_at::<HINTS>(numbers, numbers.len() / 4 * part));
    sample.sort_unstable();
    let pivot = sample[1];
    let smaller = partition::<HINTS>(numbers, |number| number < pivot);
    if smaller == 0 {
        let equal = partition::<HINTS>(numbers, |number| number == pivot);
        return quicksort::<HINTS>(&mut numbers[equal..]);
    }
    // The end of the range was touched last, so it is the likelier to be local.
    quicksort::<HINTS>(&mut numbers[smaller..]);
    quicksort::<HINTS>(&mut numbers[..smaller]);
}

/// One pivot fewer than there are shards, from evenly spaced samples of each.
fn choose_pivots<const HINTS: bool>(shards: &[&[u32]]) -> Vec<u32> {
    let count = shards.len();
    let sample = |shard: &[u32], part| number_at::<HINTS>(shard, shard.len() * part / count);
    let mut samples: Vec<u32> =
        shards.iter().flat_map(|shard| (0..count).map(|part| sample(shard, part))).collect();
    samples.sort_unstable();
    (1..count).map(|part| samples[part * count + count / 2 - 1]).collect()
}

/// Takes the numbers up to `pivot` off the front of a sorted shard.
fn take_up_to<'a, const HINTS: bool>(shard: &mut &'a [u32], pivot: u32) -> &'a [u32] {
    let end = shard.partition_point(|number| {
        if HINTS {
            hint_fault!(number);
        }
        *number <= pivot
    });
    shard.split_off(..end).expect("the point is in the shard")
}

fn merge<const HINTS: bool>(mut runs: Vec<&[u32]>, output: &mut [MaybeUninit<u32>]) {
    for block in output.chunks_mut(BLOCK) {
        if HINTS {
            hint_fault!(block, mut = true, rdahead = SCAN);
            for run in &runs {
                hint_fault!(&run[..run.len().min(BLOCK + 1)], rdahead = SCAN);
            }
        }
        merge_block(&mut runs, block);
    }
}

fn merge_block(runs: &mut [&[u32]], block: &mut [MaybeUninit<u32>]) {
    for place in block {
        let head = |run: &&mut &[u32]| run.first().map_or(u64::MAX, |&number| number.into());
        let least = runs.iter_mut().min_by_key(head).and_then(|run| run.split_off_first());
        place.write(*least.expect("the runs are as long as the output"));
    }
}

fn sort<const HINTS: bool>(numbers: &mut [u32], threads: usize) -> Vec<u32> {
    let (count, shard_length) = (numbers.len(), numbers.len().div_ceil(threads));
    thread::scope(|scope| {
        for shard in numbers.chunks_mut(shard_length) {
            scope.spawn(|| quicksort::<HINTS>(shard));
        }
    });
    let mut shards: Vec<&[u32]> = numbers.chunks(shard_length).collect();
    let pivots = choose_pivots::<HINTS>(&shards);
    let mut sorted = Vec::with_capacity(count);
    let mut room = sorted.spare_capacity_mut();
    thread::scope(|scope| {
        for pivot in pivots.into_iter().chain([u32::MAX]) {
            let runs: Vec<_> =
                shards.iter_mut().map(|shard| take_up_to::<HINTS>(shard, pivot)).collect();
            let length: usize = runs.iter().map(|run| run.len()).sum();
            let output = room.split_off_mut(..length).expect("there is room for every number");
            scope.spawn(|| merge::<HINTS>(runs, output));
        }
    });
    // SAFETY: the last pivot takes every number that is left, and each merge fills its output.
    unsafe { sorted.set_len(count) };
    sorted
}

fn input(index: usize) -> u32 {
    (mix(index as u64) >> 32) as u32
}

/// The output is in order, and its hash, which ignores order, is that of the input.
fn check<const HINTS: bool>(sorted: &[u32]) -> Result<(), String> {
    let (mut previous, mut difference) = (0, 0_u64);
    for (index, number) in sorted.iter().enumerate() {
        if HINTS {
            hint_fault!(number, seq = true, rdahead = SCAN);
        }
        if *number < previous {
            return Err(format!("number {index} is out of order"));
        }
        previous = *number;
        difference = difference.wrapping_add(mix(previous.into()));
        difference = difference.wrapping_sub(mix(input(index).into()));
    }
    if difference == 0 { Ok(()) } else { Err("the numbers are not those of the input".into()) }
}

fn run<const HINTS: bool>(options: &Options) -> Result<(), String> {
    let mut numbers = tabulate::<HINTS, _>(options.common.size / 2 / size_of::<u32>(), 0, input);
    check::<HINTS>(&measure(|| sort::<HINTS>(&mut numbers, options.threads.into())))
}

fn main() -> ExitCode {
    let options = Options::parse();
    conclude(if options.common.no_hints { run::<false>(&options) } else { run::<true>(&options) })
}
