//! What to do about each site: the hints that are safe and pay, or why there are none.
//!
//! `syntax` lists the accesses of the site's statement. `matching` finds those that the faults are
//! of, and `options` weighs a hint for each. Advice always weighs the whole run, whatever part of
//! it is selected, since a hint runs in every phase.

mod extent;
mod matching;
mod options;
mod program;
mod python;
mod runs;
mod wording;

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use self::options::Weighed;
pub use self::program::Program;
use super::cost::TRAP_NS;
use super::sites::Site;
use super::stacks::Resolved;
use crate::syntax::edit::{Change, Insertion};
use crate::syntax::{Access, Parsed, Reason, Spot};
use crate::trace::{Fault, Header, Object, Trace};

/// A site with fewer traps, or a smaller share of them, is not worth a line of source.
const LEAST_TRAPS: u64 = 20;
const LEAST_SHARE: f64 = 0.002;
/// With this share of a site's traps spared, a hint has little left to do.
pub const RUNAHEAD_SHARE: f64 = 0.8;
/// Instructions with a smaller share of their site's traps are strays.
const STRAY_SHARE: f64 = 0.02;

#[derive(Debug)]
pub enum Advice {
    Patch(Patch),
    Leave(Reason),
    /// For a language that `fltrace apply` does not edit.
    Words(String),
}

#[derive(Debug)]
pub struct Patch {
    pub file: Rc<Parsed>,
    /// Never empty.
    pub hints: Vec<Hint>,
    /// The stalls that they are predicted to save, less what they cost.
    pub gain_ns: u64,
}

#[derive(Debug)]
pub struct Hint {
    /// A statement with its guard, or an iterator.
    pub text: String,
    pub spot: Spot,
    pub write: bool,
    pub size: Option<String>,
    pub rdahead: i64,
    pub seq: bool,
}

impl Patch {
    pub fn insertions(&self) -> Vec<Insertion<'_>> {
        self.hints.iter().map(|hint| (&hint.spot, hint.text.as_str())).collect()
    }

    pub fn change(&self) -> Option<Change> {
        self.file.change(&self.insertions())
    }

    /// The hints as one line, if it is safe to paste that above `line`.
    pub fn line_above(&self, line: u32) -> Option<String> {
        let texts: Vec<_> = self.hints.iter().map(|hint| hint.text.as_str()).collect();
        self.hints.iter().all(|hint| self.file.is_above(&hint.spot, line)).then(|| texts.join(" "))
    }
}

/// A fault that has a stack, with its place in the trace.
#[derive(Clone, Copy)]
struct Event<'a> {
    fault: &'a Fault,
    absorbed: u16,
    process: usize,
    index: usize,
}

/// The whole of a trace, and what is known of its stacks.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub trace: &'a Trace,
    pub absorbed: &'a [Vec<u16>],
    pub stacks: &'a [Resolved],
}

/// The faults of one instruction, in one direction, on the blocks of one allocation site.
struct Group<'a> {
    stack: &'a Resolved,
    events: Vec<Event<'a>>,
}

impl<'a> Evidence<'a> {
    /// Gives each of `sites` its advice.
    pub fn advise(self, sites: &mut [Site], program: &mut Program) {
        let mut events = self.events();
        let all_traps: u64 = sites.iter().map(|site| site.trapped).sum();
        // By site, the traps that hints further up prevent, and where the last of those is.
        let mut prevented: FxHashMap<usize, (u64, String)> = FxHashMap::default();
        for site in sites {
            let events = events.remove(&site.number).unwrap_or_default();
            let traps = events.len() as u64;
            let stack = &self.stacks[site.stack];
            let python =
                python::advise(stack, site.source(), site.pattern, site.by_kind, site.trapped);
            site.advice = match (python, prevented.get(&site.number)) {
                (Some(words), _) => Advice::Words(words),
                (_, Some((count, place))) if 2 * count > traps => {
                    Advice::Leave(format!("the hint at {place} fetches its pages"))
                }
                _ if site.runahead >= RUNAHEAD_SHARE && !self.is_embedded() => {
                    Advice::Leave("runahead already covers it".into())
                }
                _ if site.trapped < LEAST_TRAPS
                    || (site.trapped as f64) < LEAST_SHARE * all_traps as f64 =>
                {
                    Advice::Leave(
                        if options::is_read_ahead(&events) {
                            options::READ_AHEAD
                        } else {
                            "it traps too seldom to matter"
                        }
                        .into(),
                    )
                }
                _ => match self.patch(site, &events, program) {
                    Ok((patch, spared)) => {
                        for (number, count) in spared {
                            let entry = prevented.entry(number).or_default();
                            *entry = (entry.0 + count, site.frame.location.clone());
                        }
                        Advice::Patch(patch)
                    }
                    Err(_) if options::is_read_ahead(&events) => {
                        Advice::Leave(options::READ_AHEAD.into())
                    }
                    Err(reason) => Advice::Leave(reason),
                },
            };
        }
    }

    /// The embedded store answers too soon for runahead to pay in full.
    fn is_embedded(self) -> bool {
        self.trace.header.flags & Header::EMBEDDED != 0
    }

    /// By site.
    fn events(self) -> FxHashMap<usize, Vec<Event<'a>>> {
        let mut events: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (process, (own, absorbed)) in self.trace.processes.iter().zip(self.absorbed).enumerate()
        {
            for (index, (fault, &absorbed)) in own.faults.iter().zip(absorbed).enumerate() {
                let Some(stack) = fault.stack else { continue };
                events.entry(self.stacks[stack].site).or_default().push(Event {
                    fault,
                    absorbed,
                    process,
                    index,
                });
            }
        }
        events
    }

    fn object(self, event: &Event) -> Option<&'a Object> {
        event.fault.object.map(|index| &self.trace.objects[index])
    }

    /// Most traps first.
    fn groups(self, events: &[Event<'a>]) -> Vec<Group<'a>> {
        let mut groups = BTreeMap::new();
        for event in events {
            let Some(stack) = event.fault.stack.map(|index| &self.stacks[index]) else { continue };
            let allocation =
                self.object(event).and_then(|it| it.stack).map(|it| self.stacks[it].site);
            let address = stack.site_frame().address;
            let key = (address.module, address.offset, event.fault.write, allocation);
            groups
                .entry(key)
                .or_insert_with(|| Group { stack, events: Vec::new() })
                .events
                .push(*event);
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_by_key(|group| std::cmp::Reverse(group.events.len()));
        let least = STRAY_SHARE * groups.first().map_or(0, |group| group.events.len()) as f64;
        groups.retain(|group| group.events.len() as f64 >= least);
        groups
    }

    /// The hints for `site`, and by site the traps of others that they prevent.
    fn patch(
        self,
        site: &Site,
        events: &[Event<'a>],
        program: &mut Program,
    ) -> Result<(Patch, Vec<(usize, u64)>), Reason> {
        let groups = self.groups(events);
        let file = program.file(site, &self.stacks[site.stack])?;
        let found: Vec<Vec<Access>> = groups
            .iter()
            .map(|group| program.accesses(&file, group.stack))
            .collect::<Result<_, _>>()?;
        let (matched, mut reason) = matching::assign(self, &file, &groups, &found);
        let (mut hints, mut gain_ns, mut spared) = (Vec::new(), 0, Vec::new());
        for (access, events) in matched {
            match options::weigh(self, &file, site, access, &events) {
                Ok(Weighed { hint, gain_ns: gain, spared: others }) => {
                    gain_ns += gain + TRAP_NS * others.iter().map(|other| other.1).sum::<u64>();
                    spared.extend(others);
                    hints.push((access.span.start, hint));
                }
                Err(why) => reason = reason.or(Some(why)),
            }
        }
        if hints.is_empty() {
            return Err(reason.unwrap_or_else(|| "its faults have no stack".into()));
        }
        hints.sort_by_key(|hint| hint.0);
        let hints = hints.into_iter().map(|hint| hint.1).collect();
        let left = 100 - u64::from(percent(site.runahead)) / if self.is_embedded() { 2 } else { 1 };
        // To the selection's share of the site's traps, or up from a sample.
        let gain_ns = super::sites::scaled(gain_ns * left / 100, site.trapped, events.len() as u64);
        Ok((Patch { file, hints, gain_ns }, spared))
    }
}

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is from 0 to 100")]
fn percent(share: f64) -> u8 {
    (100.0 * share.clamp(0.0, 1.0)) as u8
}
