//! Which data a site faults on: its blocks, by the line that allocated them.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::stacks::Resolved;
use crate::symbols::{Frame, Origin};
use crate::trace::Object;

const MOST_SHOWN: usize = 3;
const LEAST_SHARE: f64 = 0.05;

/// The blocks from one allocation site.
#[derive(Debug)]
pub struct Data {
    /// Unless the stack of the allocation was lost.
    pub frame: Option<Rc<Frame>>,
    /// The size that takes most of the faults.
    pub bytes: u64,
    /// Whether the faults are in more than one block.
    pub several: bool,
    /// Of the site's faults.
    pub share: f64,
}

/// `counts` are the site's faults by object, out of `faults` in all. Most faults first.
pub fn summarise(
    counts: &FxHashMap<usize, u64>,
    faults: u64,
    objects: &[Object],
    stacks: &[Resolved],
) -> Vec<Data> {
    let mut by_site: FxHashMap<_, Vec<_>> = FxHashMap::default();
    for (&object, &count) in counts {
        let stack = objects[object].stack.map(|stack| &stacks[stack]);
        // What the allocator maps for its own records is no block of the program's.
        if !stack
            .is_some_and(|it| it.frames.iter().any(|frame| frame.function.starts_with("_rjem_")))
        {
            by_site.entry(stack.map(|it| it.site)).or_default().push((count, object));
        }
    }
    let data = |blocks: Vec<(u64, usize)>| {
        let main = objects[blocks.iter().max()?.1];
        Some(Data {
            frame: main
                .stack
                .map(|stack| stacks[stack].site_frame().clone())
                .filter(|it| it.origin != Origin::Standard),
            bytes: main.bytes,
            several: blocks.len() > 1 || main.address == 0,
            share: blocks.iter().map(|block| block.0).sum::<u64>() as f64 / faults as f64,
        })
    };
    let mut all: Vec<_> =
        by_site.into_values().filter_map(data).filter(|it| it.share >= LEAST_SHARE).collect();
    all.sort_by(|a, b| b.share.total_cmp(&a.share));
    all.truncate(MOST_SHOWN);
    all
}
