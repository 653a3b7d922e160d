//! From a trace to everything that the reports show.

mod absorbed;
mod curve;
mod expression;
mod pattern;
mod sites;
mod stacks;
mod suggest;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

pub use self::curve::Point;
pub use self::pattern::Pattern;
pub use self::sites::Site;
use self::sites::Tallies;
pub use self::stacks::Resolved;
pub use self::suggest::PLACEHOLDER;
use crate::sources::Sources;
use crate::symbols::{self, Symbols};
use crate::trace::{Line, Trace};

/// The share of the faults that is worth hinting.
pub const COVERAGE: f64 = 0.95;
/// A module with a smaller share of the faults is not worth a warning.
const NOTABLE_SHARE: f64 = 0.01;

/// Where to look for what the trace refers to.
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
    /// Most faults first.
    pub sites: Vec<Site>,
    /// Unhinted faults that trapped or that read-ahead absorbed.
    pub faults: u64,
    pub trapped: u64,
    pub hinted: u64,
    /// Every hint in the program with its misses, most first.
    pub hints: Vec<(Line, u64)>,
    pub curve: Vec<Point>,
    pub warnings: Vec<String>,
}

impl Profile {
    pub fn new(trace: Trace, lookup: &Lookup) -> Self {
        let mut symbols = Symbols::new(&trace.modules, &lookup.debug_dir, &lookup.skip);
        let mut stacks = stacks::resolve(&trace.stacks, &mut symbols);
        let absorbed: Vec<_> = trace
            .processes
            .iter()
            .map(|process| absorbed::absorbed_pages(&process.faults))
            .collect();
        let processes = || trace.processes.iter().zip(absorbed.iter().map(Vec::as_slice));
        let mut tallies = Tallies::default();
        for (process, absorbed) in processes() {
            tallies.add(process, absorbed, trace.header.sample.max(1), &mut stacks);
        }
        let trapped = trace.faults().count() as u64;
        let faults = trapped + absorbed.iter().flatten().copied().map(u64::from).sum::<u64>();
        let sampled = stacks.iter().flat_map(|stack| stack.faults).sum();
        let sites = tallies.rank(faults, &stacks, &mut Sources::new(&lookup.source_dir));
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
        let (curve, hints) =
            (curve::estimate(processes(), trace.header.local_bytes), hints(&trace));
        let hinted = trace.hint_misses().count() as u64;
        Self { trace, absorbed, stacks, sites, faults, trapped, hinted, hints, curve, warnings }
    }

    /// How many sites it takes to reach [`COVERAGE`].
    pub fn covering_sites(&self) -> usize {
        self.sites.iter().position(|site| site.cumulative >= COVERAGE).map_or(0, |index| index + 1)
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
        let built_ns = trace.modules[site.frame.address.module?].modified_ns;
        let file = &site.frame.line.as_ref()?.file;
        (built_ns != 0 && site.excerpt.modified_ns > built_ns).then_some(file)
    });
    let warn = |file| {
        format!(
            "{file} is newer than the program, so the lines shown may be the wrong ones\n  fix: rebuild and record again"
        )
    };
    BTreeSet::from_iter(edited).into_iter().map(warn)
}
