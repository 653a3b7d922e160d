//! Chooses the options of a hint, and predicts whether it pays.

use super::{Event, Evidence, Hint, extent, runs, wording};
use crate::analysis::Site;
use crate::analysis::cost::{TRAP_NS, UNBATCHED_NS, stalled_ns};
use crate::syntax::{Access, Parsed, Reach, Reason, Usage};
use crate::trace::{Kind, PAGE_SHIFT};

pub const READ_AHEAD: &str = "read-ahead already covers it";
/// Read-ahead covers an access that traps for at most one in this many of its faults.
const COVERED_RATIO: u64 = 8;
/// With a shorter window, `seq` saves less than it costs.
const LEAST_SEQ_PAGES: u64 = 7;
/// What recording a fault may take, which is no time of the program's.
const RECORDING_NS: u64 = 40_000;
/// How far back a thread's last trap is looked for.
const OTHER_THREADS_FAULTS: usize = 256;
/// A hint that hits, in a loop that can then no longer be vectorised.
const HIT_NS: u64 = 1;

pub struct Weighed {
    pub hint: Hint,
    pub gain_ns: u64,
    /// By site, the later traps that its size prevents.
    pub spared: Vec<(usize, u64)>,
}

fn pages(events: &[Event]) -> u64 {
    events.iter().map(|event| 1 + u64::from(event.absorbed)).sum()
}

pub fn is_read_ahead(events: &[Event]) -> bool {
    !events.is_empty() && pages(events) >= COVERED_RATIO * events.len() as u64
}

/// The hint for `access`, of which `events` are the faults.
pub fn weigh(
    evidence: Evidence,
    file: &Parsed,
    site: &Site,
    access: &Access,
    events: &[Event],
) -> Result<Weighed, Reason> {
    let mut plan = access.plan.clone()?;
    if [Some(&plan.address), plan.element.as_ref()]
        .into_iter()
        .flatten()
        .any(|it| file.is_hinted(&plan.spot, it))
    {
        return Err(
            "it has this hint already, and its pages leave again before they are used".into()
        );
    }
    let write =
        access.usage != Usage::Read || access.reach == Reach::Value && site.is_written_later;
    let saved_ns = TRAP_NS * events.len() as u64;
    let covers_all = plan.size.is_some()
        || access.reach == Reach::Scan
        || access.reach == Reach::Buffer && plan.address.starts_with('&') && file.is_rust();
    if covers_all {
        let gain_ns = if access.reach == Reach::Scan {
            saved_ns
        } else {
            within_budget(evidence, events, saved_ns)
        };
        if gain_ns < saved_ns && is_read_ahead(events) {
            return Err(READ_AHEAD.into());
        }
        return Ok(Weighed {
            hint: wording::hint(file, plan, write, 0, false),
            gain_ns,
            spared: Vec::new(),
        });
    }
    // The pages of a sample are not adjacent.
    let rdahead = if evidence.trace.header.sample > 1 { 0 } else { runs::rdahead(events) };
    let far = events.iter().filter(|event| event.fault.kind != Kind::FirstTouch);
    let unbatched_ns = if rdahead == 0 {
        UNBATCHED_NS * far.map(|it| u64::from(it.absorbed)).sum::<u64>()
    } else {
        0
    };
    if is_read_ahead(events) {
        return Err(READ_AHEAD.into());
    }
    if unbatched_ns >= saved_ns {
        return Err("it scans in one phase, where a hint would hinder read-ahead, and not in another, where `rdahead` would waste pages".into());
    }
    let hits_ns = if access.in_tight_loop { hits_ns(evidence, access, events, rdahead) } else { 0 };
    if unbatched_ns + hits_ns >= saved_ns {
        return Err(
            "it misses so seldom in a tight loop that a hint would cost more than it saves".into(),
        );
    }
    let extent = plan
        .element
        .as_ref()
        .filter(|_| rdahead == 0)
        .and_then(|_| extent::find(evidence, &access.layout, events));
    let mut spared = Vec::new();
    if let Some((extent, element)) = extent.zip(plan.element.take()) {
        let is_typed = Some(extent.bytes) == access.layout.element_bytes;
        plan.size =
            Some(if is_typed { wording::size_of(&element) } else { extent.bytes.to_string() });
        (plan.address, spared) = (element, extent.spared);
    }
    let seq = access.reach == Reach::Value && rdahead.unsigned_abs() >= LEAST_SEQ_PAGES;
    let hint = wording::hint(file, plan, write, rdahead, seq);
    Ok(Weighed { hint, gain_ns: saved_ns - unbatched_ns - hits_ns, spared })
}

/// The part of `saved_ns` that is left, since a hint brings in at most a quarter of the budget.
fn within_budget(evidence: Evidence, events: &[Event], saved_ns: u64) -> u64 {
    let most_pages = (evidence.trace.header.local_bytes >> PAGE_SHIFT) / 4;
    let block = events.first().and_then(|event| evidence.object(event));
    let pages = runs::mean_pages(events).min(block.map_or(u64::MAX, |it| it.bytes >> PAGE_SHIFT));
    if pages > most_pages { saved_ns / pages * most_pages } else { saved_ns }
}

/// What the hint costs each time that it hits, in all.
fn hits_ns(evidence: Evidence, access: &Access, events: &[Event], rdahead: i64) -> u64 {
    if rdahead != 0 {
        let bytes = access.layout.element_bytes.or(access.layout.width).unwrap_or(8);
        return pages(events) * (1_u64 << PAGE_SHIFT).div_ceil(bytes) * HIT_NS;
    }
    // Hits are not recorded. But the loop ran since the thread's last trap, and a hint may double that.
    let gaps = events.iter().filter_map(|event| {
        let earlier = evidence.trace.processes[event.process].faults[..event.index].iter().rev();
        let last = earlier.take(OTHER_THREADS_FAULTS).find(|it| it.thread == event.fault.thread)?;
        let resumed_ns = last.time_ns.saturating_add(stalled_ns(last) + RECORDING_NS);
        Some(event.fault.time_ns.saturating_sub(resumed_ns))
    });
    let mut gaps: Vec<_> = gaps.collect();
    gaps.sort_unstable();
    // The longer ones may be spent elsewhere, or waiting for a CPU.
    gaps.get(gaps.len() / 4).map_or(0, |gap| gap.saturating_mul(events.len() as u64))
}
