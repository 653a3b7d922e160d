//! The reports. Names and source lines come from outside, so each format keeps them inert.

mod advice;
mod charts;
pub mod comparison;
pub mod events;
pub mod flame;
pub mod html;
pub mod json;
mod page_data;
pub mod patch;
pub mod text;

use std::fmt::{self, Write};

use farmem_settings::size;

use crate::analysis::{COVERAGE, Profile, Site};
use crate::trace::Kind;

const NOTHING_FAULTED: &str = "No faults were recorded: the program fitted in its budget, or \
    farmem could not reach its memory.\n  fix: record with a smaller --local";
const IDLE_HINTS: &str =
    "Hints that never missed, because their pages were local or this run did not reach them:";
const NOTHING_LEFT: &str = "What there is of the trace holds no faults.";

/// Text for HTML and XML, in an element or a quoted attribute.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        printable(self.0).chars().try_for_each(|character| match character {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(character)),
            _ => f.write_char(character),
        })
    }
}

/// `text` without what would steer a terminal or is forbidden in XML.
pub fn printable(text: &str) -> String {
    let is_unsafe = |c: char| {
        (c.is_control() && c != '\t' && c != '\n') || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    text.replace(is_unsafe, "\u{fffd}")
}

/// Colours that stay apart for colour-blind readers, and light enough for black text.
fn colour(kind: Kind) -> &'static str {
    match kind {
        Kind::Read => "#7cc4ee",
        Kind::Write => "#f2b13c",
        Kind::WriteProtect => "#dc9cc0",
        Kind::FirstTouch => "#7fd3b4",
    }
}

/// `1,234,567`.
fn count(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// `1.25 s`, `12 ms`.
fn duration(nanoseconds: u64) -> String {
    match nanoseconds as f64 / 1e6 {
        ..10.0 => format!("{:.1} ms", nanoseconds as f64 / 1e6),
        milliseconds @ ..1000.0 => format!("{milliseconds:.0} ms"),
        milliseconds => format!("{:.2} s", milliseconds / 1e3),
    }
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// `1 site`, `2 sites`.
fn plural(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", count(number as u64), if number == 1 { "" } else { "s" })
}

/// The command, and how it was recorded.
pub fn headline(profile: &Profile) -> String {
    let (trace, header) = (&profile.trace, &profile.trace.header);
    let mut line =
        format!("{} with {} local", trace.command.join(" "), size::display(header.local_bytes));
    if header.sample > 1 {
        line += &format!(", one fault in {} sampled", header.sample);
    }
    line
}

/// The totals, a sentence each.
fn summary(profile: &Profile) -> Vec<String> {
    if profile.faults + profile.hinted == 0 && !profile.is_whole {
        return vec!["No fault is in the selection.".into()];
    }
    if profile.faults + profile.hinted == 0 {
        let is_whole = profile.trace.warnings.is_empty();
        return vec![if is_whole { NOTHING_FAULTED } else { NOTHING_LEFT }.to_owned()];
    }
    let seconds = profile.duration_ns as f64 / 1e9;
    let mut totals = format!("{} unhinted faults in {seconds:.2} s", count(profile.faults));
    if profile.trapped < profile.faults {
        totals +=
            &format!(": {} trapped, and read-ahead absorbed the rest", count(profile.trapped));
    }
    let (covering, sites) = (profile.covering_sites(), plural(profile.sites.len(), "site"));
    let verb = if covering == 1 { "covers" } else { "cover" };
    let gain_ns: u64 =
        profile.sites.iter().filter_map(Site::patch).map(|patch| patch.gain_ns).sum();
    let sentences = [
        Some(totals + "."),
        (profile.hinted > 0).then(|| format!("Hints caught {} more.", count(profile.hinted))),
        (profile.trapped > 0)
            .then(|| format!("Traps stalled threads for {}.", duration(profile.stalled_ns))),
        (covering > 0).then(|| {
            format!("{covering} of {sites} {verb} {:.0}% of the unhinted faults.", 100.0 * COVERAGE)
        }),
        (gain_ns > 0).then(|| {
            format!("The hints of `fltrace apply` are predicted to save {}.", duration(gain_ns))
        }),
    ];
    sentences.into_iter().flatten().collect()
}
