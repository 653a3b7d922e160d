//! Adds up the faults of each site.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::advice::{Advice, Patch};
use super::cost::stalled_ns;
use super::data::{self, Data};
use super::pattern::{Pattern, Steps};
use super::stacks::Resolved;
use crate::sources::{Excerpt, Sources};
use crate::symbols::Frame;
use crate::trace::{Fault, Kind, Module, Object};

/// A line, or else an instruction, that faults. Counts are scaled up if the trace is sampled.
#[derive(Debug)]
pub struct Site {
    pub frame: Rc<Frame>,
    /// The number that its stacks know it by, and the one of them with the most faults.
    pub number: usize,
    pub stack: usize,
    /// The library function in which most of its faults happen.
    pub callee: Option<String>,
    /// Those that trapped, and those that read-ahead absorbed.
    pub faults: u64,
    pub trapped: u64,
    /// How long its traps stopped their threads, and the share of that in all stalls.
    pub stalled_ns: u64,
    pub stalled_share: f64,
    /// The share of its traps on far pages that runahead would have spared.
    pub runahead: f64,
    pub by_kind: [u64; 4],
    /// Of all faults.
    pub share: f64,
    /// The share of this site and of those before it.
    pub cumulative: f64,
    pub pattern: Pattern,
    pub excerpt: Excerpt,
    /// Whether enough of the pages that it reads are then written to fetch them writable.
    pub is_written_later: bool,
    pub data: Vec<Data>,
    pub advice: Advice,
}

impl Site {
    /// What to say of runahead, if it spares a fair part of the site's traps.
    pub fn coverage(&self) -> Option<String> {
        (self.runahead >= 0.1).then(|| format!("runahead covers {:.0}%", 100.0 * self.runahead))
    }

    pub fn patch(&self) -> Option<&Patch> {
        let Advice::Patch(patch) = &self.advice else { return None };
        Some(patch)
    }

    /// Its hints, if it is safe to paste them on a line above its own.
    pub fn hint_above(&self) -> Option<String> {
        self.patch()?.line_above(self.frame.line.as_ref()?.number)
    }

    /// Whether its source has changed since its module was built.
    pub fn is_edited(&self, modules: &[Module]) -> bool {
        let built_ns = self.frame.address.module.map_or(0, |module| modules[module].modified_ns);
        built_ns != 0 && self.excerpt.modified_ns > built_ns
    }

    pub fn source(&self) -> Option<&str> {
        self.excerpt.line(self.frame.line.as_ref()?.number)
    }
}

#[derive(Default)]
struct Tally {
    trapped: u64,
    stalled_ns: u64,
    /// Faults by object.
    objects: FxHashMap<usize, u64>,
    /// Traps on far pages, and those of them that runahead foresaw.
    fetched: u64,
    foreseen: u64,
    by_kind: [u64; 4],
    stores: u64,
    /// Reads whose page was written before it left again.
    written_later: u64,
    misses: Steps,
    write_protects: Steps,
    /// The site's stack with the most faults.
    main_stack: Option<usize>,
}

/// Sites by their number.
#[derive(Default)]
pub struct Tallies(BTreeMap<usize, Tally>);

impl Tallies {
    /// Adds the faults of one process, each with the pages that it absorbed.
    pub fn add<'a>(
        &mut self,
        faults: impl Iterator<Item = (&'a Fault, u16)>,
        sample: u32,
        stacks: &mut [Resolved],
    ) {
        let mut readers = FxHashMap::default();
        for (fault, absorbed) in faults {
            if let Some((site, weight)) = readers.remove(&fault.page()).filter(|_| !fault.is_miss())
            {
                self.0.entry(site).or_default().written_later += weight;
            }
            let Some(index) = fault.stack else { continue };
            let (site, weight) = (stacks[index].site, 1 + u64::from(absorbed));
            stacks[index].faults[fault.kind as usize] += weight;
            let tally = self.0.entry(site).or_default();
            tally.add(fault, absorbed, sample);
            let total = |index: usize| stacks[index].faults.iter().sum::<u64>();
            tally.main_stack =
                tally.main_stack.filter(|&main| total(main) >= total(index)).or(Some(index));
            if !fault.write {
                readers.insert(fault.page(), (site, weight));
            }
        }
    }

    /// The sites, longest stalled first and without advice. `all_faults` counts the unsampled ones too.
    pub fn rank(
        self,
        all_faults: u64,
        stacks: &[Resolved],
        objects: &[Object],
        sources: &mut Sources,
    ) -> Vec<Site> {
        let mut tallies: Vec<_> = self.0.into_values().collect();
        tallies.sort_by_key(|tally| std::cmp::Reverse(tally.stalled_ns));
        let all_stalled_ns: u64 = tallies.iter().map(|tally| tally.stalled_ns).sum();
        let sampled: u64 = tallies.iter().map(Tally::faults).sum();
        let scale = |count| scaled(count, all_faults, sampled);
        let mut so_far = 0;
        let site = |tally: Tally| {
            let stack = &stacks[tally.main_stack?];
            let frame = stack.site_frame().clone();
            let excerpt = frame.line.as_ref().map(|line| sources.excerpt(line)).unwrap_or_default();
            so_far += tally.faults();
            Some(Site {
                number: stack.site,
                stack: tally.main_stack?,
                stalled_ns: scale(tally.stalled_ns),
                stalled_share: tally.stalled_ns as f64 / all_stalled_ns as f64,
                callee: stack.callee().map(|callee| as_called(&callee.function)),
                faults: scale(tally.faults()),
                trapped: scale(tally.trapped),
                runahead: tally.foreseen as f64 / tally.fetched.max(1) as f64,
                by_kind: tally.by_kind.map(scale),
                share: tally.faults() as f64 / sampled as f64,
                cumulative: so_far as f64 / sampled as f64,
                pattern: tally.pattern(),
                // A trap to lift the protection costs about four times the write of a clean page.
                is_written_later: 4 * tally.written_later > tally.faults() - tally.stores,
                data: data::summarise(&tally.objects, tally.faults(), objects, stacks),
                advice: Advice::Leave(String::new()),
                frame,
                excerpt,
            })
        };
        tallies.into_iter().filter_map(site).collect()
    }
}

/// `count` out of `sampled` as a number out of `all`.
pub fn scaled(count: u64, all: u64, sampled: u64) -> u64 {
    let product = u128::from(count) * u128::from(all) + u128::from(sampled / 2);
    (product / u128::from(sampled.max(1))).try_into().unwrap_or(u64::MAX)
}

impl Tally {
    fn faults(&self) -> u64 {
        self.by_kind.iter().sum()
    }

    fn add(&mut self, fault: &Fault, absorbed: u16, sample: u32) {
        let weight = 1 + u64::from(absorbed);
        self.trapped += 1;
        self.stalled_ns += stalled_ns(fault);
        if let Some(object) = fault.object {
            *self.objects.entry(object).or_default() += weight;
        }
        self.fetched += u64::from(matches!(fault.kind, Kind::Read | Kind::Write));
        self.foreseen += u64::from(fault.foreseen);
        self.by_kind[fault.kind as usize] += weight;
        self.stores += if fault.write { weight } else { 0 };
        let steps = if fault.kind == Kind::WriteProtect {
            &mut self.write_protects
        } else {
            &mut self.misses
        };
        steps.add(fault, absorbed, sample);
    }

    fn pattern(&self) -> Pattern {
        let is_protected = self.write_protects.pages() > 2 * self.misses.pages();
        if is_protected { &self.write_protects } else { &self.misses }.pattern()
    }
}

/// A library function's name as its caller knows it. farmem's `malloc` family jumps to helpers.
fn as_called(function: &str) -> String {
    let is_ours =
        ["farmem_interpose::malloc::", "_rjem_"].iter().any(|it| function.starts_with(it));
    if is_ours { "the allocator" } else { function }.into()
}
