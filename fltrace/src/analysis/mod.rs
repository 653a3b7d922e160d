//! From a trace to everything that the reports show.

mod absorbed;
mod advice;
mod cost;
mod curve;
mod data;
mod pattern;
mod selection;
mod sites;
mod stacks;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

pub use self::advice::{Advice, Patch, RUNAHEAD_SHARE};
use self::advice::{Evidence, Program};
pub use self::cost::stalled_ns;
pub use self::curve::Point;
pub use self::data::Data;
pub use self::pattern::Pattern;
use self::selection::Selection;
pub use self::sites::Site;
use self::sites::Tallies;
pub use self::stacks::Resolved;
use crate::sources::Sources;
use crate::symbols::{self, Symbols};
use crate::trace::{Line, Trace};

/// The share of the faults that is worth hinting.
pub const COVERAGE: f64 = 0.95;
/// A module with a smaller share of the faults is not worth a warning.
const NOTABLE_SHARE: f64 = 0.01;

/// Where to look for what the trace refers to, and which part of it to read.
#[derive(Debug, Default, clap::Args)]
pub struct Lookup {
    /// Look here too for debug files, or for the recorded build of a binary
    #[arg(long, value_name = "DIRECTORY")]
    debug_dir: Vec<PathBuf>,
    /// Look here first for source files
    #[arg(long, value_name = "DIRECTORY")]
    source_dir: Vec<PathBuf>,
    /// Charge faults to the caller of any function, file or library whose name has this in it
    #[arg(long, value_name = "TEXT")]
    skip: Vec<String>,
    #[command(flatten)]
    pub selection: Selection,
}

impl Lookup {
    fn warnings(&self) -> impl Iterator<Item = String> {
        let absent = self.debug_dir.iter().chain(&self.source_dir).filter(|path| !path.is_dir());
        absent.map(|path| format!("{} is not a directory\n  fix: check its name", path.display()))
    }
}

#[derive(Debug)]
pub struct Profile {
    pub trace: Trace,
    /// For each fault of each process, the pages whose faults its read-ahead absorbed.
    pub absorbed: Vec<Vec<u16>>,
    /// At the indexes of [`Trace::stacks`].
    pub stacks: Vec<Resolved>,
    /// Longest stalled first.
    pub sites: Vec<Site>,
    /// Unhinted faults that trapped or that read-ahead absorbed.
    pub faults: u64,
    pub trapped: u64,
    pub hinted: u64,
    pub stalled_ns: u64,
    pub pages_fetched: u64,
    pub duration_ns: u64,
    /// Whether `trace` holds the whole run, and not a selection.
    pub is_whole: bool,
    /// Every hint in the program with its misses, most first.
    pub hints: Vec<(Line, u64)>,
    pub curve: Vec<Point>,
    pub warnings: Vec<String>,
}

impl Profile {
    pub fn new(mut trace: Trace, lookup: &Lookup) -> Self {
        let selection = &lookup.selection;
        let mut symbols = Symbols::new(&trace.modules, &lookup.debug_dir, &lookup.skip);
        let mut stacks = stacks::resolve(&trace.stacks, &mut symbols);
        let mut absorbed: Vec<_> = trace
            .processes
            .iter()
            .map(|process| absorbed::absorbed_pages(&process.faults))
            .collect();
        let processes = || trace.processes.iter().zip(absorbed.iter().map(Vec::as_slice));
        let (mut tallies, mut faults) = (Tallies::default(), 0);
        for (process, absorbed) in processes() {
            let all = process.faults.iter().zip(absorbed.iter().copied());
            let selected = all.filter(|(fault, _)| selection.holds(fault));
            faults += selected.clone().map(|(_, absorbed)| 1 + u64::from(absorbed)).sum::<u64>();
            tallies.add(selected, trace.header.sample.max(1), &mut stacks);
        }
        let sampled = stacks.iter().flat_map(|stack| stack.faults).sum();
        let mut sources = Sources::new(&lookup.source_dir);
        let mut sites = tallies.rank(faults, &stacks, &trace.objects, &mut sources);
        Evidence { trace: &trace, absorbed: &absorbed, stacks: &stacks }
            .advise(&mut sites, &mut Program::new(&trace.modules, &lookup.debug_dir));
        for stack in &mut stacks {
            stack.faults = stack.faults.map(|count| sites::scaled(count, faults, sampled));
        }
        let share_in = |module| {
            sites
                .iter()
                .filter(|site| site.frame.address.module == Some(module))
                .map(|site| site.share)
                .sum::<f64>()
        };
        let mut warnings = trace.warnings.clone();
        warnings.extend(lookup.warnings());
        warnings.extend(symbols.warnings(|module| share_in(module) >= NOTABLE_SHARE));
        warnings.extend(edited_sources(&trace, &sites));
        warnings.extend(selection.warning(&trace));
        let curve = curve::estimate(processes(), trace.header.local_bytes);
        let pages_fetched = match trace.header.version {
            1 => curve.first().map_or(0, |point| point.misses),
            _ => selection.pages_fetched(&trace),
        };
        let duration_ns = selection.duration_ns(trace.duration_ns());
        selection.narrow(&mut trace, &mut absorbed);
        let mut hints = hints(&trace);
        // A hint that is idle here may miss in the rest of the run.
        hints.retain(|&(_, misses)| misses > 0 || selection.is_whole());
        Self {
            trapped: trace.faults().count() as u64,
            hinted: trace.hint_misses().count() as u64,
            stalled_ns: trace.faults().map(stalled_ns).sum(),
            is_whole: selection.is_whole(),
            trace,
            absorbed,
            stacks,
            sites,
            faults,
            pages_fetched,
            duration_ns,
            hints,
            curve,
            warnings,
        }
    }

    /// How many sites it takes to reach [`COVERAGE`] of the faults, if those with the most are taken.
    pub fn covering_sites(&self) -> usize {
        let mut shares = Vec::from_iter(self.sites.iter().map(|site| site.share));
        shares.sort_by(|a, b| b.total_cmp(a));
        let mut so_far = 0.0;
        let covers = |share| {
            so_far += share;
            so_far >= COVERAGE
        };
        shares.into_iter().position(covers).map_or(0, |index| index + 1)
    }
}

fn hints(trace: &Trace) -> Vec<(Line, u64)> {
    let mut counts = vec![0; trace.hint_sites.len()];
    trace.hint_misses().filter_map(|miss| miss.site).for_each(|site| counts[site] += 1);
    let compiled = trace.modules.iter().flat_map(symbols::hint_sites).map(|line| (line, 0));
    let mut misses = BTreeMap::from_iter(compiled);
    misses.extend(trace.hint_sites.iter().cloned().zip(counts));
    let mut hints = Vec::from_iter(misses);
    hints.sort_by_key(|&(_, misses)| std::cmp::Reverse(misses));
    hints
}

fn edited_sources(trace: &Trace, sites: &[Site]) -> impl Iterator<Item = String> {
    let edited = sites.iter().filter(|site| site.share >= NOTABLE_SHARE).filter_map(|site| {
        site.is_edited(&trace.modules).then_some(&site.frame.line.as_ref()?.file)
    });
    let warn = |file| {
        format!(
            "{file} is newer than the program, so the lines shown may be the wrong ones\n  fix: rebuild and record again"
        )
    };
    BTreeSet::from_iter(edited).into_iter().map(warn)
}
