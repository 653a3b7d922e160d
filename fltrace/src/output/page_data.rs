//! What the page's scripts draw from: the faults by slice of time, thread, stack and kind.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use super::events::{Totals, events};
use super::{colour, flame};
use crate::analysis::Profile;
use crate::interner::Interner;
use crate::trace::{Kind, kind_name};

/// The numbers of slices to try. The first that gives few enough cells for a quick page is taken.
const SLICES: [u64; 3] = [160, 40, 10];
const MAX_CELLS: usize = 200_000;

/// A `Data` of `assets/selection.js`, as JSON that may stand inside a `<script>`.
pub fn json(profile: &Profile) -> String {
    let mut threads = Interner::default();
    let (mut cells, mut slices, mut slice_ns) = (BTreeMap::<_, Totals>::new(), 0, 0);
    for count in SLICES {
        (slices, slice_ns) = (count, profile.trace.duration_ns() / count + 1);
        cells.clear();
        for event in events(profile) {
            let (fault, thread) = (event.fault, threads.number((event.pid, event.fault.thread)));
            let key = (fault.time_ns / slice_ns, thread, event.stack, fault.kind as usize);
            *cells.entry(key).or_default() += event.totals;
        }
        if cells.len() <= MAX_CELLS {
            break;
        }
    }
    let cells = cells.into_iter().map(|((slice, thread, stack, kind), it)| {
        json!([slice, thread, stack, kind, it.faults, it.trapped, it.stalled_ns])
    });
    let mut hinted = BTreeMap::<_, u64>::new();
    for miss in profile.trace.hint_misses() {
        *hinted.entry(miss.time_ns / slice_ns).or_default() += 1;
    }
    let (mut names, rows) = (Interner::default(), rows(profile));
    let stacks = Value::from_iter(profile.stacks.iter().map(|stack| {
        let frames = Value::from_iter(flame::names(stack).map(|name| names.number(name)));
        // `inside` counts the frames that the site called.
        json!({ "frames": frames, "inside": stack.charged, "row": rows.get(&stack.site) })
    }));
    let data = json!({
        "slices": slices,
        "sliceNs": slice_ns,
        "kinds": Kind::ALL.map(|kind| json!({ "name": kind_name(kind), "colour": colour(kind) })),
        "threads": threads.into_values(),
        "names": names.into_values(),
        "stacks": stacks,
        "cells": Value::from_iter(cells),
        "hinted": Vec::from_iter(hinted),
    });
    data.to_string().replace('<', "\\u003c")
}

/// For the number that stacks know a site by, its place in [`Profile::sites`].
fn rows(profile: &Profile) -> FxHashMap<usize, usize> {
    let by_frame: FxHashMap<_, _> = profile
        .sites
        .iter()
        .enumerate()
        .map(|(row, site)| (Rc::as_ptr(&site.frame), row))
        .collect();
    let row = |stack: &crate::analysis::Resolved| {
        Some((stack.site, *by_frame.get(&Rc::as_ptr(stack.site_frame()))?))
    };
    profile.stacks.iter().filter_map(row).collect()
}
