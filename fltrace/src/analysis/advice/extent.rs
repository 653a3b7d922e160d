//! Whether a hint should cover the whole object that its access begins on.
//!
//! An object that crosses into another page traps there a little later, often inside a system call
//! where no hint can go. Its size comes from its type, its allocation, or the spacing of the faults.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Event, Evidence};
use crate::syntax::Layout;
use crate::trace::{PAGE_SHIFT, page_of};

/// How many faults after the access the rest of its object is looked for.
const LATER_FAULTS: usize = 256;
const CHECKED_FAULTS: usize = 8192;
/// Of the access's faults, the share that the size must prevent again, and the most that it may waste.
const LEAST_GAIN: f64 = 0.02;
const MOST_WASTE: f64 = 0.1;
/// Fewer addresses in a block can be evenly spaced by chance.
const LEAST_SPACED: usize = 8;
const MAX_BYTES: u64 = 64 << PAGE_SHIFT;

pub struct Extent {
    pub bytes: u64,
    /// By site, the traps that it prevents.
    pub spared: Vec<(usize, u64)>,
}

pub fn find(evidence: Evidence, layout: &Layout, events: &[Event]) -> Option<Extent> {
    let (offset, element_bytes) = (layout.offset?, layout.element_bytes?);
    let sizes =
        [Some(element_bytes), block_bytes(evidence, offset, events), spacing(evidence, events)];
    let sizes =
        sizes.into_iter().flatten().filter(|bytes| (element_bytes..=MAX_BYTES).contains(bytes));
    let extents = sizes.filter_map(|bytes| try_size(evidence, offset, bytes, events));
    // Of equals, the first.
    extents.rev().max_by_key(|extent| extent.spared.iter().map(|it| it.1).sum::<u64>())
}

fn median(mut values: Vec<u64>) -> Option<u64> {
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}

/// The size of the blocks, if each is one object.
fn block_bytes(evidence: Evidence, offset: u64, events: &[Event]) -> Option<u64> {
    let own = events.iter().filter_map(|event| {
        let is_whole = |start| start == 0 || event.fault.address.checked_sub(offset) == Some(start);
        evidence.object(event).filter(|it| is_whole(it.address)).map(|it| it.bytes)
    });
    Some(own.collect::<Vec<_>>()).filter(|own| 2 * own.len() > events.len()).and_then(median)
}

/// The distance between objects, if the program carves them from larger blocks.
fn spacing(evidence: Evidence, events: &[Event]) -> Option<u64> {
    let mut blocks: FxHashMap<_, FxHashSet<u64>> = FxHashMap::default();
    for event in events.iter().filter(|it| evidence.object(it).is_some_and(|it| it.address != 0)) {
        blocks.entry(event.fault.object).or_default().insert(event.fault.address);
    }
    let divisor = |addresses: FxHashSet<u64>| {
        let first = *addresses.iter().next()?;
        let steps = addresses.iter().map(|address| address.abs_diff(first));
        (addresses.len() >= LEAST_SPACED).then(|| steps.fold(0, greatest_common_divisor))
    };
    median(blocks.into_values().filter_map(divisor).collect())
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

fn try_size(evidence: Evidence, offset: u64, bytes: u64, events: &[Event]) -> Option<Extent> {
    let step = events.len().div_ceil(CHECKED_FAULTS);
    let (mut further, mut used, mut spared) = (0, 0, FxHashMap::<usize, u64>::default());
    for event in events.iter().step_by(step) {
        let start = event.fault.address.saturating_sub(offset);
        let (first, last) = (page_of(start), page_of(start.saturating_add(bytes - 1)));
        if first == last {
            continue;
        }
        let faults = &evidence.trace.processes[event.process].faults;
        let later = faults.iter().zip(&evidence.absorbed[event.process]).skip(event.index + 1);
        let inside = later.take(LATER_FAULTS).filter(|(fault, _)| {
            fault.thread == event.fault.thread
                && fault.is_miss()
                && fault.page() != event.fault.page()
                && fault.address.wrapping_sub(start) < bytes
        });
        let mut pages = u64::from(event.absorbed);
        for (fault, &absorbed) in inside {
            pages += 1 + u64::from(absorbed);
            let site = fault.stack.map(|stack| evidence.stacks[stack].site);
            site.into_iter().for_each(|site| *spared.entry(site).or_default() += step as u64);
        }
        further += last.abs_diff(first);
        used += pages.min(last.abs_diff(first));
    }
    let (faults, traps) = (events.len().div_ceil(step) as f64, spared.values().sum::<u64>() as f64);
    let wasted = further as f64 * far_share(evidence, events) - used as f64;
    (traps >= LEAST_GAIN * events.len() as f64 && wasted <= MOST_WASTE * (faults + used as f64))
        .then(|| Extent { bytes, spared: spared.into_iter().collect() })
}

/// The least share of the pages that `events` fault on that can be far at one time.
fn far_share(evidence: Evidence, events: &[Event]) -> f64 {
    let pages = FxHashSet::from_iter(events.iter().map(|event| event.fault.page())).len() as f64;
    let local_pages = (evidence.trace.header.local_bytes >> PAGE_SHIFT) as f64;
    (1.0 - local_pages / pages).max(0.5)
}
