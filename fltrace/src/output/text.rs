//! The report for a terminal.

use std::fmt::{self, Write};

use farmem_settings::size;

use super::{IDLE_HINTS, count, duration, headline, percent, summary};
use crate::analysis::{Profile, Site};
use crate::trace::{Kind, kind_name};

/// Without `--top`, the sites that cover most faults are shown, within these bounds.
const FEWEST_SITES: usize = 10;
const MOST_SITES: usize = 40;
const MAX_NAME_CHARACTERS: usize = 100;
/// Under the column of sites.
const INDENT: usize = 46;

pub fn write(out: &mut String, profile: &Profile, top: Option<usize>) -> fmt::Result {
    writeln!(out, "{}\n{}", headline(profile), summary(profile).join("\n"))?;
    let shown = top.unwrap_or(profile.covering_sites().clamp(FEWEST_SITES, MOST_SITES));
    sites(out, &profile.sites, shown)?;
    hints(out, profile)?;
    curve(out, profile)
}

fn sites(out: &mut String, sites: &[Site], shown: usize) -> fmt::Result {
    if sites.is_empty() {
        return Ok(());
    }
    let (shown, rest) = sites.split_at(shown.min(sites.len()));
    writeln!(
        out,
        "\n{:>3} {:>9} {:>6} {:>11} {:>11}  site",
        "#", "stalled", "share", "faults", "trapped"
    )?;
    for (rank, site) in (1..).zip(shown) {
        let (stalled, share) = (duration(site.stalled_ns), percent(site.stalled_share));
        let (faults, trapped) = (count(site.faults), count(site.trapped));
        writeln!(
            out,
            "{rank:>3} {stalled:>9} {share:>6} {faults:>11} {trapped:>11}  {}",
            place(site)
        )?;
        let details = [site.source().map(|source| source.trim().to_owned()), Some(behaviour(site))];
        for detail in details.into_iter().flatten().chain(site.advice_lines()) {
            writeln!(out, "{:INDENT$}{detail}", "")?;
        }
    }
    if !rest.is_empty() {
        let share = percent(rest.iter().map(|site| site.stalled_share).sum());
        writeln!(out, "... and {} more with {share} of the stalls; see --top", rest.len())?;
    }
    Ok(())
}

fn place(site: &Site) -> String {
    let mut place = site.frame.location.clone();
    if site.frame.line.is_some() {
        place += &format!(" in {}", shortened(&site.frame.function));
    }
    if let Some(callee) = &site.callee {
        place += &format!(", inside {}", shortened(callee));
    }
    place
}

pub(super) fn shortened(name: &str) -> String {
    name.char_indices()
        .nth(MAX_NAME_CHARACTERS)
        .map_or_else(|| name.to_owned(), |(end, _)| format!("{}...", &name[..end]))
}

/// `read 75%, write-protect 25%; random`.
fn behaviour(site: &Site) -> String {
    let share =
        |kind: Kind| (100 * site.by_kind[kind as usize] + site.faults / 2) / site.faults.max(1);
    let kinds = Kind::ALL.into_iter().filter(|&kind| share(kind) > 0);
    let kinds: Vec<_> = kinds.map(|kind| format!("{} {}%", kind_name(kind), share(kind))).collect();
    let coverage = site.coverage().map(|it| format!("; {it}")).unwrap_or_default();
    format!("{}; {}{coverage}", kinds.join(", "), site.pattern)
}

pub(super) fn hints(out: &mut String, profile: &Profile) -> fmt::Result {
    let (useful, idle) =
        profile.hints.split_at(profile.hints.partition_point(|&(_, misses)| misses > 0));
    for (heading, hints) in [("Hints that caught misses:", useful), (IDLE_HINTS, idle)] {
        if !hints.is_empty() {
            writeln!(out, "\n{heading}")?;
        }
        for (line, misses) in hints {
            writeln!(out, "{:>12}  {}:{}", count(*misses), line.file, line.number)?;
        }
    }
    Ok(())
}

fn curve(out: &mut String, profile: &Profile) -> fmt::Result {
    if !profile.curve.is_empty() {
        writeln!(
            out,
            "\nEstimated misses at other budgets:\n{:>12} {:>14} {:>11}",
            "--local", "pages fetched", "miss ratio"
        )?;
    }
    profile.curve.iter().try_for_each(|point| {
        writeln!(
            out,
            "{:>12} {:>14} {:>11}",
            size::display(point.local_bytes),
            count(point.misses),
            percent(point.ratio)
        )
    })
}
